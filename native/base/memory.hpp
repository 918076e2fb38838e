// Vectors for scratch memory.
#pragma once

#include <new>
#include <vector>

#if __has_include(<sys/mman.h>)
#include <sys/mman.h>
#endif

namespace qptorch {

// Makes room in scratch memory. What it held may be lost.
template <class Vector>
void grow(Vector& vector, size_t size) {
  if (vector.size() < size) vector = Vector(size);
}

// Asks for huge pages under a large array that is streamed again and again.
template <class T>
struct HugePageAllocator {
  using value_type = T;
  static constexpr size_t kHugePage = 2 << 20;

  HugePageAllocator() = default;
  template <class U>
  HugePageAllocator(const HugePageAllocator<U>&) {}

  static std::align_val_t alignment(size_t count) {
    return std::align_val_t{count * sizeof(T) < kHugePage ? 64 : kHugePage};
  }

  T* allocate(size_t count) {
    void* memory = ::operator new(count * sizeof(T), alignment(count));
#ifdef MADV_HUGEPAGE
    if (count * sizeof(T) >= kHugePage) madvise(memory, count * sizeof(T), MADV_HUGEPAGE);
#endif
    return static_cast<T*>(memory);
  }
  void deallocate(T* memory, size_t count) { ::operator delete(memory, alignment(count)); }
  bool operator==(const HugePageAllocator&) const { return true; }
  bool operator!=(const HugePageAllocator&) const { return false; }
};

template <class T>
using HugeVector = std::vector<T, HugePageAllocator<T>>;

}  // namespace qptorch
