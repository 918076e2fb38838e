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
