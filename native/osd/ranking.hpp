// Columns in order of rising log-likelihood ratio: likeliest error first, ties by index.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <numeric>
#include <utility>
#include <vector>

#include "base/simd.hpp"

namespace qptorch {

// Keeps the columns that pass the test, and hands the others to `drop`. A batch is tested before any is stored, so
// that no test waits for the one before it, or ends in a branch.
template <class Test, class Drop>
void keep_columns(std::vector<int32_t>& columns, Test test, Drop drop) {
  int32_t *kept = columns.data(), *const end = kept + columns.size();
  for (int32_t* batch = kept; batch < end; batch += std::min<ptrdiff_t>(64, end - batch)) {
    const int count = std::min<ptrdiff_t>(64, end - batch);
    uint64_t passed = 0;
    for (int i = 0; i < count; ++i) passed |= uint64_t{test(batch[i])} << i;
    for (uint64_t bits = ~passed & ~uint64_t{0} >> (64 - count); bits; bits &= bits - 1)
      drop(batch[__builtin_ctzll(bits)]);
    for (; passed; passed &= passed - 1) *kept++ = batch[__builtin_ctzll(passed)];
  }
  columns.resize(kept - columns.data());
}

template <class Test>
void keep_columns(std::vector<int32_t>& columns, Test test) {
  keep_columns(columns, test, [](int) {});
}

class Ranking {
 public:
  // Ranks the columns whose LLR is in [low, high).
  void sort(const float* llrs, int columns, float low, float high) {
    entries_.resize(columns + 1);
    size_t kept = 0;
    for (int column = 0; column < columns; ++column) {
      entries_[kept] = entry_of(llrs, column);
      kept += (llrs[column] >= low) & (llrs[column] < high);
    }
    sort_first(kept);
  }

  // Ranks about so many of the likeliest candidates, and takes them out of the list.
  void sort_likeliest(const float* llrs, std::vector<int32_t>& candidates, size_t count) {
    const float bound = candidates.size() < 2 * count ? INFINITY : sampled_bound(llrs, candidates, count);
    entries_.clear();
    keep_columns(
        candidates, [&](int column) { return llrs[column] > bound; },
        [&](int column) { entries_.push_back(entry_of(llrs, column)); });
    sort_first(entries_.size());
  }

  // The same, but LLRs within a small step of each other count as ties. One counting pass then sorts them.
  void sort_coarsely(const float* llrs, int columns, float low, float high) {
    if (high == INFINITY) return sort(llrs, columns, low, high);
    spare_.resize(std::max<size_t>(spare_.size(), columns));
    uint32_t starts[kSteps + 1] = {};
    size_t kept = 0;
    for (int first = 0; first < columns; first += kLanes) {
      const int count = std::min(kLanes, columns - first);
      const Floats own = load(llrs + first, count);
      const Ints steps =
          __builtin_convertvector(clamp((own - high) * kStepsInUnit + 1.0f * kSteps, 0, kSteps - 1), Ints);
      unsigned lanes = lanes_above(-own, -high) & ~lanes_above(-own, -low) & ((1u << count) - 1);
      for (; lanes; lanes &= lanes - 1) {
        const int lane = __builtin_ctz(lanes);
        spare_[kept++] = uint64_t(steps[lane]) << 32 | (first + lane);
        ++starts[steps[lane] + 1];
      }
    }
    std::partial_sum(starts, starts + kSteps, starts);
    entries_.resize(kept);
    for (size_t i = 0; i < kept; ++i) entries_[starts[spare_[i] >> 32]++] = spare_[i];
  }

  int size() const { return static_cast<int>(entries_.size()); }
  int operator[](int rank) const { return static_cast<uint32_t>(entries_[rank]); }

 private:
  // Steps far finer than BP's own error, over the 16 nats below a band's top. All that is likelier still is tied.
  static constexpr int kSteps = 256;
  static constexpr float kStepsInUnit = 16;
  // Fewer entries than this do not repay clearing the buckets. Three digits cover a float, and stay in the first cache.
  static constexpr size_t kRadixThreshold = 200;
  static constexpr int kDigitBits = 11, kDigits = 3, kBuckets = 1 << kDigitBits;

  // Unsigned integers that compare as the floats do.
  static uint32_t ordered_bits(float value) {
    uint32_t bits;
    value += 0.0f;  // minus zero becomes zero
    std::memcpy(&bits, &value, sizeof bits);
    return bits >> 31 ? ~bits : bits | 0x80000000u;
  }

  static uint64_t entry_of(const float* llrs, int column) {
    return uint64_t{ordered_bits(llrs[column])} << 32 | column;
  }

  static float sampled_bound(const float* llrs, const std::vector<int32_t>& candidates, size_t count) {
    std::array<uint64_t, 127> sample;
    for (size_t i = 0; i < sample.size(); ++i)
      sample[i] = entry_of(llrs, candidates[i * candidates.size() / sample.size()]);
    const auto place = sample.begin() + sample.size() * count / candidates.size();
    std::nth_element(sample.begin(), place, sample.end());
    return llrs[static_cast<uint32_t>(*place)];
  }

  void sort_first(size_t count) {
    entries_.resize(count);
    if (count < kRadixThreshold) std::sort(entries_.begin(), entries_.end());
    else radix_sort();
  }

  static int digit(uint64_t entry, int place) { return entry >> (32 + place * kDigitBits) & (kBuckets - 1); }

  void radix_sort() {
    uint32_t starts[kDigits][kBuckets] = {};
    for (uint64_t entry : entries_)
      for (int place = 0; place < kDigits; ++place) ++starts[place][digit(entry, place)];
    spare_.resize(entries_.size());
    for (int place = 0; place < kDigits; ++place) {
      uint32_t total = 0;
      for (uint32_t& start : starts[place]) total += std::exchange(start, total);
      for (uint64_t entry : entries_) spare_[starts[place][digit(entry, place)]++] = entry;
      entries_.swap(spare_);
    }
  }

  std::vector<uint64_t> entries_, spare_;
};

}  // namespace qptorch
