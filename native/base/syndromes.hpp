// Callers' detections, a row for each shot: packed as Stim does it, or a byte for each bit.
#pragma once

#include <cstdint>
#include <cstring>

namespace qptorch {

struct Syndromes {
  const void* data;
  int64_t stride;  // in bytes
  bool is_packed = false;

  // Calls visit(row) for each of the shot's first `rows` that fired, in rising order.
  template <class Visit>
  void for_fired(int64_t shot, int rows, Visit visit) const {
    const uint8_t* const bytes = static_cast<const uint8_t*>(data) + shot * stride;
    const int64_t size = is_packed ? (rows + 7) / 8 : rows;
    const auto scan = [&](int64_t first, uint64_t word) {
      for (; word; word &= word - 1) {
        const int64_t row = (8 * first + __builtin_ctzll(word)) >> (is_packed ? 0 : 3);
        if (row < rows) visit(static_cast<int>(row));
      }
    };
    int64_t first = 0;
    for (uint64_t word; first + 8 <= size; first += 8) std::memcpy(&word, bytes + first, 8), scan(first, word);
    uint64_t rest = 0;
    for (int64_t i = first; i < size; ++i) rest |= uint64_t{bytes[i]} << 8 * (i - first);
    scan(first, rest);
  }
};

}  // namespace qptorch
