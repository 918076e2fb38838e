// Columns in order of rising log-likelihood ratio: likeliest error first, ties by index.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <utility>
#include <vector>

namespace qptorch {

class Ranking {
 public:
  // Ranks the columns whose ratio is in [low, high).
  void sort(const float* llrs, int columns, float low, float high) {
    entries_.resize(columns + 1);
    size_t kept = 0;
    for (int column = 0; column < columns; ++column) {
      entries_[kept] = uint64_t{ordered_bits(llrs[column])} << 32 | column;
      kept += llrs[column] >= low && llrs[column] < high;
    }
    entries_.resize(kept);
    if (kept < kRadixThreshold) std::sort(entries_.begin(), entries_.end());
    else radix_sort();
  }

  int size() const { return static_cast<int>(entries_.size()); }
  int operator[](int rank) const { return static_cast<uint32_t>(entries_[rank]); }

 private:
  static constexpr size_t kRadixThreshold = 200;
  static constexpr int kDigitBits = 11, kDigits = 3, kBuckets = 1 << kDigitBits;

  // Unsigned integers that compare as the floats do.
  static uint32_t ordered_bits(float value) {
    uint32_t bits;
    value += 0.0f;  // minus zero becomes zero
    std::memcpy(&bits, &value, sizeof bits);
    return bits >> 31 ? ~bits : bits | 0x80000000u;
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
