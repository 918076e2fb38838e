// Matching counts weights, radii and time in whole ticks, so that ties are exact.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>

#include "base/simd.hpp"

namespace qptorch {

using Ticks = int32_t;

constexpr Ticks kNever = 1 << 30;
constexpr float kTicksInANat = 128;  // rounding moves an edge's odds by under 1%
constexpr float kHeaviestEdge = 70;  // a probability of 1e-30; a path of 100,000 such edges still ends before kNever

// Even, so that two growing regions meet at a whole tick, and never zero, so that a path always leads away.
inline Ints round_weights(Floats weights) {
  const Floats halves = clamp(max(weights, -weights) * (kTicksInANat / 2) + 0.5f, 1, kHeaviestEdge * kTicksInANat / 2);
  return 2 * __builtin_convertvector(halves, Ints);
}

inline Ticks ticks_of(float nats) { return std::min(nats * kTicksInANat, kNever / 2.0f); }
inline Ticks half_of(Ticks limit) { return (limit + 1) / 2; }  // twice a time is below the limit if it is below this
inline float nats_of(Ticks ticks) { return ticks / kTicksInANat; }

}  // namespace qptorch
