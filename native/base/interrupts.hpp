// Long loops look for a request to stop, such as Ctrl-C, and leave by an exception.
#pragma once

#include <atomic>
#include <chrono>
#include <ctime>
#include <exception>

namespace qptorch {

// Each look takes Python's lock, for which it may have to wait.
constexpr std::chrono::milliseconds kInterruptInterval{200};

// Throws if the caller wants to stop. It only runs on threads that Python has called us from.
inline void (*interrupt_listener)() = nullptr;

// In a thread that `run_on_threads` started: whether the thread that started it has stopped. Null in any other.
inline thread_local const std::atomic<bool>* is_abandoned = nullptr;

struct Abandoned : std::exception {};

inline std::chrono::nanoseconds coarse_time() {
#ifdef CLOCK_MONOTONIC_COARSE  // a fifth of the exact clock's cost
  timespec now;
  clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
  return std::chrono::seconds(now.tv_sec) + std::chrono::nanoseconds(now.tv_nsec);
#else
  return std::chrono::steady_clock::now().time_since_epoch();
#endif
}

// Takes a few nanoseconds.
inline void check_interrupt() {
  static thread_local std::chrono::nanoseconds next_look{};
  if (is_abandoned) {
    if (is_abandoned->load(std::memory_order_relaxed)) throw Abandoned();
  } else if (const auto now = coarse_time(); now >= next_look && interrupt_listener) {
    next_look = now + kInterruptInterval;
    interrupt_listener();
  }
}

// For loops whose steps take no longer than that.
inline void check_interrupt_at(unsigned step) {
  if (step % 1024 == 0) check_interrupt();
}

}  // namespace qptorch
