// Threads, and the scratch memory that they reuse from call to call.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <future>
#include <map>
#include <memory>
#include <mutex>
#include <typeindex>
#include <utility>
#include <vector>

#include "base/interrupts.hpp"

namespace qptorch {

// Runs `work` on `threads` threads, the caller's included, and passes on any exception.
template <class Work>
void run_on_threads(int64_t threads, const Work& work) {
  std::atomic<bool> has_stopped{false};
  std::vector<std::future<void>> others;  // which wait for their threads as they are destroyed
  try {
    for (int64_t i = 1; i < threads; ++i)
      others.push_back(std::async(std::launch::async, [&] { is_abandoned = &has_stopped, work(); }));
    work();
    for (auto& other : others) {
      while (other.wait_for(kInterruptInterval) != std::future_status::ready) check_interrupt();
      other.get();
    }
  } catch (...) {
    has_stopped = true;
    throw;
  }
}

// Scratch that no thread is using. It is kept, as faulting in fresh pages costs as much as a BP iteration or two.
class IdleScratch {
 public:
  template <class Scratch>
  static std::shared_ptr<Scratch> take() {
    std::lock_guard<std::mutex> lock(mutex_);
    auto& idle = by_type_[typeid(Scratch)];
    if (idle.empty()) return std::make_shared<Scratch>();
    auto scratch = std::static_pointer_cast<Scratch>(idle.back());
    idle.pop_back();
    return scratch;
  }

  template <class Scratch>
  static void give(std::shared_ptr<Scratch> scratch) {
    std::lock_guard<std::mutex> lock(mutex_);
    by_type_[typeid(Scratch)].push_back(std::move(scratch));
  }

  static void release() {
    std::lock_guard<std::mutex> lock(mutex_);
    by_type_.clear();
  }

 private:
  static inline std::mutex mutex_;
  static inline std::map<std::type_index, std::vector<std::shared_ptr<void>>> by_type_;
};

template <class Scratch>
class Borrowed {
 public:
  // Scratch whose work an exception cut short may not be as its next user expects.
  ~Borrowed() {
    if (!std::uncaught_exceptions()) IdleScratch::give(std::move(scratch_));
  }
  Scratch& operator*() { return *scratch_; }
  Scratch* operator->() { return scratch_.get(); }

 private:
  std::shared_ptr<Scratch> scratch_ = IdleScratch::take<Scratch>();
};

// Calls work(scratch, shot) for every shot. Each thread has its own scratch.
template <class Scratch, class Work>
void for_each_shot(int64_t shots, int threads, const Work& work) {
  std::atomic<int64_t> next_shot{0};
  run_on_threads(std::min<int64_t>(threads, shots), [&] {
    Borrowed<Scratch> scratch;
    for (int64_t shot; (shot = next_shot++) < shots; check_interrupt()) work(*scratch, shot);
  });
}

}  // namespace qptorch
