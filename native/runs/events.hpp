// Faults dealt out among packed shots. qptorch/circuits/shots/drawing.py deals the same on any device.
#pragma once

#include "base/index_lists.hpp"
#include "base/shot_array.hpp"

namespace qptorch {

// An event is a mechanism, and a hash of its number and the seed chooses its shot.
inline void deal_events(const IndexLists& bits_of, Span<int64_t> events, uint64_t seed, uint64_t shots,
                        ShotArray<uint8_t> packed) {
  for (int64_t mechanism : events) {
    uint64_t hash = seed++ * 0x9e3779b97f4a7c15;
    hash = (hash ^ hash >> 30) * 0xbf58476d1ce4e5b9;
    hash = (hash ^ hash >> 27) * 0x94d049bb133111eb;
    uint8_t* const row = &packed((hash >> 11) % shots, 0);
    for (int32_t bit : bits_of[mechanism]) row[bit >> 3] ^= 1 << (bit & 7);
  }
}

}  // namespace qptorch
