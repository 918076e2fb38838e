// Threads, and the scratch memory that they reuse from call to call.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <future>
#include <memory>
#include <mutex>
#include <utility>
#include <vector>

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

}  // namespace qptorch
