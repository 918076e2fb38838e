// Callers' arrays with a row for each shot, and their way into vector lanes.
#pragma once

#include <algorithm>

#include "base/simd.hpp"

namespace qptorch {

// A [shots, items] array in any memory layout; a shot stride of zero shares one row among all shots.
template <class T>
struct ShotArray {
  T* data;
  int64_t shot_stride, item_stride;

  T& operator()(int64_t shot, int64_t item) const { return data[shot * shot_stride + item * item_stride]; }
};

// The shots, in rising order, that share a vector.
struct Lanes {
  static Lanes from(int64_t first, int64_t end) {
    Lanes lanes;
    while (lanes.count < kLanes && first < end) lanes.shots[lanes.count++] = first++;
    return lanes;
  }

  int count = 0;
  int64_t shots[kLanes];
};

// Calls take(item, vector) for each item, with zeros in the lanes that hold no shot.
template <class Take>
void gather_lanes(ShotArray<const float> array, const Lanes& lanes, int items, Take take) {
  const bool is_a_run = lanes.shots[lanes.count - 1] - lanes.shots[0] == lanes.count - 1;
  for (int start = 0; start < items; start += kLanes) {
    const int count = std::min(kLanes, items - start);
    Floats tile[kLanes] = {};
    if (array.shot_stride == 0) {
      for (int i = 0; i < count; ++i) tile[i] = splat(array(0, start + i));
    } else if (array.shot_stride == 1 && is_a_run) {
      for (int i = 0; i < count; ++i) tile[i] = load(&array(lanes.shots[0], start + i), lanes.count);
    } else {
      for (int lane = 0; lane < lanes.count; ++lane)
        for (int i = 0; i < count; ++i) tile[lane][i] = array(lanes.shots[lane], start + i);
      transpose(tile);
    }
    for (int i = 0; i < count; ++i) take(start + i, tile[i]);
  }
}

}  // namespace qptorch
