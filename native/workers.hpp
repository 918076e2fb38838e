// Threads, and the scratch memory that they reuse from call to call.
#pragma once

#include <algorithm>
#include <cstdint>
#include <future>
#include <memory>
#include <mutex>
#include <new>
#include <vector>

#include <sys/mman.h>

namespace qptorch {

// Runs `work` on `threads` threads, the caller's included, and passes on any exception.
template <class Work>
void run_on_threads(int64_t threads, const Work& work) {
  std::vector<std::future<void>> others;
  for (int64_t i = 1; i < threads; ++i) others.push_back(std::async(std::launch::async, work));
  work();
  for (auto& other : others) other.get();
}

// Borrows a Scratch from a shared pool: faulting in fresh pages costs as much as a BP iteration or two.
template <class Scratch>
class Borrowed {
 public:
  Borrowed() {
    std::lock_guard<std::mutex> lock(mutex_);
    if (idle_.empty()) idle_.push_back(std::make_unique<Scratch>());
    scratch_ = std::move(idle_.back());
    idle_.pop_back();
  }
  ~Borrowed() {
    std::lock_guard<std::mutex> lock(mutex_);
    idle_.push_back(std::move(scratch_));
  }
  Scratch& operator*() { return *scratch_; }
  Scratch* operator->() { return scratch_.get(); }

 private:
  static inline std::mutex mutex_;
  static inline std::vector<std::unique_ptr<Scratch>> idle_;
  std::unique_ptr<Scratch> scratch_;
};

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

// A [shots, items] array in any memory layout; a shot stride of zero shares one row among all shots.
template <class T>
struct ShotArray {
  T* data;
  int64_t shot_stride, item_stride;

  T& operator()(int64_t shot, int64_t item) const { return data[shot * shot_stride + item * item_stride]; }
};

}  // namespace qptorch
