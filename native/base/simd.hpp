// One float for each of several shots, in the widest vector the target has. Every operation rounds as IEEE 754 says,
// so that all targets give the same bits. The processors' rough reciprocals differ, even from maker to maker.
#pragma once

#include <cstdint>
#include <cstring>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

namespace qptorch {

#if defined(__AVX512F__)
constexpr int kLanes = 16;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

using Floats = float __attribute__((vector_size(4 * kLanes)));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));
using LaneBits = uint16_t;  // bit i belongs to lane i

inline Floats splat(float value) { return value - Floats{}; }
inline Floats min(Floats a, Floats b) { return a < b ? a : b; }
inline Floats max(Floats a, Floats b) { return a > b ? a : b; }
inline Floats clamp(Floats x, float low, float high) { return min(max(x, splat(low)), splat(high)); }

// The probability that exactly one of two independent things happens. Below 1/2 all its terms are positive.
inline Floats either(Floats a, Floats b) { return a * (1.0f - 2.0f * b) + b; }

// Rounded to 12 significant bits, so that the product of two such numbers is exact.
inline Floats shortened(Floats x) { return (Floats)(((Ints)x + 0x800) & ~0xfff); }

// For shortened factors, with which it makes no difference whether the processor fuses the two steps.
inline Floats multiply_add(float a, Floats b, Floats c) {
#if defined(__AVX512F__)
  return _mm512_fmadd_ps(splat(a), b, c);
#elif defined(__AVX2__)
  return _mm256_fmadd_ps(splat(a), b, c);
#else
  return a * b + c;
#endif
}

// With one rounding, for any factors. Doubles round twice, which changes about one result in a billion.
inline Floats fused_multiply_add(float a, Floats b, Floats c) {
#if defined(__AVX2__)
  return multiply_add(a, b, c);
#elif defined(__FP_FAST_FMAF)
  for (int lane = 0; lane < kLanes; ++lane) c[lane] = __builtin_fmaf(a, b[lane], c[lane]);
  return c;
#else
  using Doubles = double __attribute__((vector_size(8 * kLanes)));
  const Doubles sum = double{a} * __builtin_convertvector(b, Doubles) + __builtin_convertvector(c, Doubles);
  return __builtin_convertvector(sum, Floats);
#endif
}

// The first `count` lanes from memory of any alignment; the others are zero.
inline Floats load(const float* source, int count) {
  Floats x{};
  if (count == kLanes) std::memcpy(&x, source, sizeof x);
  else std::memcpy(&x, source, count * sizeof(float));
  return x;
}

inline void store(float* target, Floats x, int count) {
  if (count == kLanes) std::memcpy(target, &x, sizeof x);
  else std::memcpy(target, &x, count * sizeof(float));
}

inline LaneBits lanes_above(Floats x, float threshold) {
#if defined(__AVX512F__)
  return _mm512_cmp_ps_mask(x, splat(threshold), _CMP_GT_OQ);
#elif defined(__AVX2__)
  return _mm256_movemask_ps((Floats)(x > threshold));
#else
  LaneBits bits = 0;
  for (int lane = 0; lane < kLanes; ++lane) bits |= (x[lane] > threshold) << lane;
  return bits;
#endif
}

inline Ints lane_mask(LaneBits bits) {
  Ints lane_bit{};
  for (int lane = 0; lane < kLanes; ++lane) lane_bit[lane] = 1 << lane;
  return (lane_bit & bits) != 0;
}

// Lanes whose bit is clear are zero.
inline Floats load_where(unsigned bits, const float* source) {
#if defined(__AVX512F__)
  return _mm512_maskz_loadu_ps(bits, source);
#else
  return (Floats)(lane_mask(bits) & (Ints)load(source, kLanes));
#endif
}

// Sixteen sums side by side, which add up in the same order for any width of vector.
struct WideSum {
  static constexpr int kWidth = 16;
  Floats parts[kWidth / kLanes] = {};

  float total() const {
    using Four = float __attribute__((vector_size(16)));
    Four fours[4];
    std::memcpy(fours, parts, sizeof parts);
    const Four sum = (fours[0] + fours[2]) + (fours[1] + fours[3]);
    return (sum[0] + sum[2]) + (sum[1] + sum[3]);
  }
};

// Interleaving the two halves of a square, once for each bit of an index, transposes it.
inline void transpose(Floats (&square)[kLanes]) {
#if defined(__clang__)
  for (int row = 0; row < kLanes; ++row)
    for (int lane = 0; lane < row; ++lane) {
      const float upper = square[lane][row];
      square[lane][row] = square[row][lane], square[row][lane] = upper;
    }
#else
  Ints low{};
  for (int lane = 0; lane < kLanes; ++lane) low[lane] = lane / 2 + lane % 2 * kLanes;
  for (int bit = 1; bit < kLanes; bit *= 2) {
    Floats next[kLanes];
    for (int row = 0; row < kLanes / 2; ++row) {
      next[2 * row] = __builtin_shuffle(square[row], square[row + kLanes / 2], low);
      next[2 * row + 1] = __builtin_shuffle(square[row], square[row + kLanes / 2], low + kLanes / 2);
    }
    for (int row = 0; row < kLanes; ++row) square[row] = next[row];
  }
#endif
}

inline Floats sqrt(Floats x) {
  for (int lane = 0; lane < kLanes; ++lane) x[lane] = __builtin_sqrtf(x[lane]);
  return x;
}

constexpr float kLn2 = 0.69314718056f;

// For positive normal x: split off the exponent, then sum the series of 2 atanh((m - 1) / (m + 1)).
inline Floats log(Floats x) {
  constexpr int32_t kSqrtHalfBits = 0x3f3504f3;
  const Ints exponent = ((Ints)x - kSqrtHalfBits) >> 23;
  const Floats mantissa = (Floats)((Ints)x - exponent * (1 << 23));
  const Floats s = (mantissa - 1.0f) / (mantissa + 1.0f), s2 = s * s;
  const Floats series = 2.0f + s2 * (2.0f / 3 + s2 * (2.0f / 5 + s2 * (2.0f / 7 + s2 * (2.0f / 9))));
  return __builtin_convertvector(exponent, Floats) * kLn2 + s * series;
}

// For |r| up to ln(2) / 2.
inline Floats expm1_series(Floats r) {
  const Floats tail = 1.0f / 24 + r * (1.0f / 120 + r * (1.0f / 720 + r * (1.0f / 5040)));
  return r + r * r * (0.5f + r * (1.0f / 6 + r * tail));
}

// exp(x) = power * (1 + excess), with a power of two and a small excess.
struct SplitExp {
  Floats power, excess;

  explicit SplitExp(Floats x) {
    constexpr float kLn2High = 0.693359375f, kLn2Low = -2.12194440e-4f;
    x = clamp(x, -87.0f, 87.0f);
    const Ints biased = __builtin_convertvector(x * (1 / kLn2) + 127.5f, Ints);
    const Floats n = __builtin_convertvector(biased - 127, Floats);
    const Floats r = x - n * kLn2High - n * kLn2Low;
    power = (Floats)(biased << 23);
    excess = expm1_series(r);
  }
};

inline Floats exp(Floats x) {
  const SplitExp e(x);
  return e.power + e.power * e.excess;
}

inline Floats expm1(Floats x) {
  const SplitExp e(x);
  return (e.power - 1.0f) + e.power * e.excess;
}

// The same bits, for an x that is not positive and mostly near zero.
inline Floats expm1_of_small(Floats x) { return lanes_above(-x, 0.3f) ? expm1(x) : expm1_series(x); }

inline Floats sigmoid(Floats x) { return 1.0f / (1.0f + exp(-x)); }

// Denormal numbers are a hundred times slower on x86, and too small to matter here.
class FlushDenormals {
#if defined(__SSE2__)
  unsigned saved_ = _mm_getcsr();

 public:
  FlushDenormals() { _mm_setcsr(saved_ | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved_); }
#endif
};

}  // namespace qptorch
