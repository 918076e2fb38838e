// Pseudo-random keys that are the same on every machine.
#pragma once

#include <cstdint>

namespace qptorch {

// A well-mixed 64-bit key for each index (the SplitMix64 finaliser).
inline uint64_t key_of(uint64_t index) {
  uint64_t x = (index + 1) * 0x9e3779b97f4a7c15;
  x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9;
  x = (x ^ x >> 27) * 0x94d049bb133111eb;
  return x ^ x >> 31;
}

}  // namespace qptorch
