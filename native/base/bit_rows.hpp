// Bit vectors that remember which of their blocks can be non-zero. Elimination on a graph that is
// local in time keeps that range short, so cost and memory follow the band and not the run.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <vector>

#include "base/simd.hpp"

namespace qptorch {

constexpr int kBlockWords = 8, kBlockBits = 64 * kBlockWords;

// In parts of the target's own width, as GCC would take a wider vector through memory in small pieces.
union alignas(64) Block {
  static constexpr int kParts = 2 * kBlockWords / kLanes;
  Ints parts[kParts];
  uint64_t words[kBlockWords];

  void flip(int bit) { words[bit / 64] ^= uint64_t{1} << bit % 64; }
  bool test(int bit) const { return words[bit / 64] >> bit % 64 & 1; }

  void operator^=(const Block& other) {
    for (int part = 0; part < kParts; ++part) parts[part] ^= other.parts[part];
  }

  Block operator&(const Block& other) const {
    Block result;
    for (int part = 0; part < kParts; ++part) result.parts[part] = parts[part] & other.parts[part];
    return result;
  }

  Block operator~() const {
    Block result;
    for (int part = 0; part < kParts; ++part) result.parts[part] = ~parts[part];
    return result;
  }

  int count() const {
    int bits = 0;
    for (int word = 0; word < kBlockWords; ++word) bits += __builtin_popcountll(words[word]);
    return bits;
  }

  Block rotated(int by_words) const {
    Block result;
    for (int word = 0; word < kBlockWords; ++word) result.words[word] = words[(word + by_words) % kBlockWords];
    return result;
  }
};

// Bit i is set where word i is not zero.
inline unsigned nonzero_words(const Block& block) {
#if defined(__AVX512F__)
  return _mm512_test_epi64_mask((__m512i)block.parts[0], (__m512i)block.parts[0]);
#elif defined(__AVX2__)
  const auto zeros = [&](int half) {
    return _mm256_movemask_pd((__m256d)_mm256_cmpeq_epi64((__m256i)block.parts[half], _mm256_setzero_si256()));
  };
  return (zeros(0) | zeros(1) << 4) ^ 0xff;
#else
  unsigned words = 0;
  for (int word = 0; word < kBlockWords; ++word) words |= (block.words[word] != 0) << word;
  return words;
#endif
}

template <class Visit>
void for_bits(const Block& block, int block_index, Visit visit) {
  for (unsigned words = nonzero_words(block); words; words &= words - 1) {
    const int word = __builtin_ctz(words);
    for (uint64_t bits = block.words[word]; bits; bits &= bits - 1)
      visit(block_index * kBlockBits + word * 64 + __builtin_ctzll(bits));
  }
}

struct BlockRange {
  int32_t first = INT32_MAX, last = 0;  // half open; empty at first

  bool overlaps(BlockRange other) const { return first < other.last && other.first < last; }
  void include(BlockRange other) { first = std::min(first, other.first), last = std::max(last, other.last); }
};

// Blocks outside `range` hold no meaning.
struct BitVector {
  std::vector<Block> blocks;
  BlockRange range;

  void assign_zeros(int bits) {
    blocks.assign((bits + kBlockBits - 1) / kBlockBits, Block{});
    range = {0, static_cast<int32_t>(blocks.size())};
  }
  void flip(int bit) { blocks[bit / kBlockBits].flip(bit % kBlockBits); }
  bool test(int bit) const { return blocks[bit / kBlockBits].test(bit % kBlockBits); }

  void operator^=(const BitVector& other) {
    for (int b = other.range.first; b < other.range.last; ++b) blocks[b] ^= other.blocks[b];
  }

  void clear() {
    for (int b = range.first; b < range.last; ++b) blocks[b] = Block{};
    range = {};
  }

  void trim() {
    while (range.first < range.last && !nonzero_words(blocks[range.first])) ++range.first;
    while (range.first < range.last && !nonzero_words(blocks[range.last - 1])) --range.last;
    if (range.first >= range.last) range = {};
  }

  template <class Visit>
  void for_each(Visit visit) const {
    for (int b = range.first; b < range.last; ++b) for_bits(blocks[b], b, visit);
  }

  template <class Visit>
  void for_each_shared_with(const BitVector& mask, Visit visit) const {
    for (int b = range.first; b < range.last; ++b) for_bits(blocks[b] & mask.blocks[b], b, visit);
  }
};

// The blocks of a vector's range, kept elsewhere.
struct BitSpan {
  const Block* blocks;
  BlockRange range;

  const Block& operator[](int b) const { return blocks[b - range.first]; }

  bool meets(const BitVector& mask) const {
    for (int b = range.first; b < range.last; ++b)
      if (nonzero_words((*this)[b] & mask.blocks[b])) return true;
    return false;
  }

  // The sum of the weights at the set bits. There must be a weight for every bit of every block.
  float weighted_sum(const float* weights) const {
    WideSum sum;
    for (int b = range.first; b < range.last; ++b) {
      for (unsigned words = nonzero_words((*this)[b]); words; words &= words - 1) {
        const int word = __builtin_ctz(words);
        const uint64_t bits = (*this)[b].words[word];
        const float* const own = weights + b * kBlockBits + word * 64;
        for (int first = 0; first < WideSum::kWidth; first += kLanes) {
          const auto at = [&](int bit) { return load_where(bits >> (first + bit), own + first + bit); };
          sum.parts[first / kLanes] += (at(0) + at(16)) + (at(32) + at(48));
        }
      }
    }
    return sum.total();
  }

  template <class Visit>
  void for_each(Visit visit) const {
    for (int b = range.first; b < range.last; ++b) for_bits((*this)[b], b, visit);
  }

  template <class Visit>
  void for_each_shared_with(const BitVector& mask, Visit visit) const {
    for (int b = range.first; b < range.last; ++b) for_bits((*this)[b] & mask.blocks[b], b, visit);
  }
};

// A square bit matrix, in square tiles. Only those that are written to take memory, so a band takes linear memory.
class BitRows {
 public:
  void assign_zeros(int size) {
    for (size_t row = 0; row < ranges_.size(); ++row)
      for (int b = ranges_[row].first; b < ranges_[row].last; ++b) block(row, b) = Block{};
    ranges_.assign(size, {});
    width_ = (size + kBlockBits - 1) / kBlockBits, used_tiles_ = 1;
    if (tiles_.empty()) tiles_.push_back(std::make_unique<Tile>());
    tile_at_.assign(width_ * width_, tiles_[0].get());
  }

  void flip(int row, int bit) {
    widen(row, {bit / kBlockBits, bit / kBlockBits + 1});
    block(row, bit / kBlockBits).flip(bit % kBlockBits);
  }

  bool test(int row, int bit) const { return block(row, bit / kBlockBits).test(bit % kBlockBits); }

  void add_to_row(size_t row, const BitVector& vector) {
    const BlockRange range = vector.range;
    if (range.first < ranges_[row].first || range.last > ranges_[row].last) widen(row, range);
    Tile* const* const tiles = &tile_at_[row / kBlockBits * width_];
    const Block* const source = vector.blocks.data();
    for (int b = range.first; b < range.last; ++b) tiles[b]->rows[row % kBlockBits] ^= source[b];
  }

  // sum = the XOR of the given rows.
  template <class Rows>
  void sum_rows(const Rows& rows, BitVector& sum) const {
    BlockRange range;
    for (int row : rows) range.include(ranges_[row]);
    for (int b = range.first; b < range.last; ++b) {
      Block total{};
      for (int row : rows) total ^= block(row, b);
      sum.blocks[b] = total;
    }
    sum.range = range;
  }

 private:
  struct Tile {
    Block rows[kBlockBits + 1] = {};  // odd, to spread a row's blocks over the cache's sets
  };

  Block& block(size_t row, int b) const { return tile_at_[row / kBlockBits * width_ + b]->rows[row % kBlockBits]; }

  void widen(size_t row, BlockRange range) {
    ranges_[row].include(range);
    for (int b = ranges_[row].first; b < ranges_[row].last; ++b) {
      Tile*& tile = tile_at_[row / kBlockBits * width_ + b];
      if (tile != tiles_[0].get()) continue;
      if (used_tiles_ == tiles_.size()) tiles_.push_back(std::make_unique<Tile>());
      tile = tiles_[used_tiles_++].get();
    }
  }

  std::vector<std::unique_ptr<Tile>> tiles_;  // the first stays zero, and stands for all that were never written to
  std::vector<Tile*> tile_at_;
  size_t width_ = 0, used_tiles_ = 0;
  std::vector<BlockRange> ranges_;
};

}  // namespace qptorch
