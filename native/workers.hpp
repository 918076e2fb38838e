// Threads, and the scratch memory that they reuse from call to call.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <future>
#include <memory>
#include <mutex>
#include <new>
#include <utility>
#include <vector>

#include <sys/mman.h>

#include "simd.hpp"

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

// Calls work(scratch, shot) for every shot. Each thread has its own scratch.
template <class Scratch, class Work>
void for_each_shot(int64_t shots, int threads, const Work& work) {
  std::atomic<int64_t> next_shot{0};
  run_on_threads(std::min<int64_t>(threads, shots), [&] {
    Borrowed<Scratch> scratch;
    for (int64_t shot; (shot = next_shot++) < shots;) work(*scratch, shot);
  });
}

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

// A [shots, items] array in any memory layout; a shot stride of zero shares one row among all shots.
template <class T>
struct ShotArray {
  T* data;
  int64_t shot_stride, item_stride;

  T& operator()(int64_t shot, int64_t item) const { return data[shot * shot_stride + item * item_stride]; }
};

// Calls take(item, vector) for each item, with `lanes` shots from `first` in the lanes, and zeros in the rest.
template <class Take>
void gather_lanes(ShotArray<const float> array, int64_t first, int lanes, int items, Take take) {
  for (int start = 0; start < items; start += kLanes) {
    const int count = std::min(kLanes, items - start);
    Floats tile[kLanes] = {};
    if (array.shot_stride == 0) {
      for (int i = 0; i < count; ++i) tile[i] = splat(array(0, start + i));
    } else if (array.shot_stride == 1) {
      for (int i = 0; i < count; ++i) tile[i] = load(&array(first, start + i), lanes);
    } else {
      for (int lane = 0; lane < lanes; ++lane)
        for (int i = 0; i < count; ++i) tile[lane][i] = array(first + lane, start + i);
      transpose(tile);
    }
    for (int i = 0; i < count; ++i) take(start + i, tile[i]);
  }
}

}  // namespace qptorch
