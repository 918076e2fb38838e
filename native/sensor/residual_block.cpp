#include "sensor/residual_block.hpp"

#include <cmath>

#include "base/interrupts.hpp"
#include "base/simd.hpp"

namespace qptorch {
namespace {

constexpr int kChannelVectors = kChannelsTogether / kLanes;
constexpr int kShotsTogether = 8 / kChannelVectors;  // eight sums at once hide the latency of each

// The sums of kChannelsTogether channels for kShots shots, in registers. Rows in memory are `width` apart.
template <int kShots>
struct ChannelSums {
  Floats sums[kShots][kChannelVectors];

  ChannelSums(const float* start, int shot_stride) {
    for (int shot = 0; shot < kShots; ++shot)
      for (int v = 0; v < kChannelVectors; ++v) sums[shot][v] = load(start + shot * shot_stride + v * kLanes, kLanes);
  }

  void add_product(const float* inputs, const float* weights, int width) {
    for (int input = 0; input < width; ++input)
      for (int shot = 0; shot < kShots; ++shot)
        for (int v = 0; v < kChannelVectors; ++v)
          sums[shot][v] = fused_multiply_add(inputs[shot * width + input],
                                             load(weights + input * width + v * kLanes, kLanes), sums[shot][v]);
  }

  void add_scaled(float scale, const float* values, int width) {
    for (int shot = 0; shot < kShots; ++shot)
      for (int v = 0; v < kChannelVectors; ++v)
        sums[shot][v] = fused_multiply_add(scale, load(values + shot * width + v * kLanes, kLanes), sums[shot][v]);
  }

  void store_at_least(float least, float* target, int width) const {
    for (int shot = 0; shot < kShots; ++shot)
      for (int v = 0; v < kChannelVectors; ++v)
        store(target + shot * width + v * kLanes, max(splat(least), sums[shot][v]), kLanes);
  }
};

class BlockPass {
 public:
  BlockPass(const ResidualBlock& block, const float* state, int steps, int64_t shots, float* next_state)
      : block_(block), state_(state), next_state_(next_state), steps_(steps), shots_(shots),
        node_size_(shots * block.width), step_size_(block.neighbours.rows() * node_size_),
        means_(kShotsTogether * block.width), hidden_(means_.size()) {}

  // Handles shots from `shot` on, kShots at a time, and returns the first that is left.
  template <int kShots>
  int64_t apply(int step, int node, int64_t shot) {
    for (; shot + kShots <= shots_; shot += kShots) {
      const int64_t in_first_node = step * step_size_ + shot * block_.width, own = in_first_node + node * node_size_;
      average_neighbours<kShots>(node, state_ + in_first_node);
      find_hidden<kShots>(step, state_ + own);
      add_hidden<kShots>(state_ + own, next_state_ + own);
    }
    return shot;
  }

 private:
  template <int kShots>
  void average_neighbours(int node, const float* first_node) {
    constexpr float kZeros[kChannelsTogether] = {};
    const IndexLists& lists = block_.neighbours.columns_of;
    for (int channel = 0; channel < block_.width; channel += kChannelsTogether) {
      ChannelSums<kShots> mean(kZeros, 0);
      for (int entry = lists.starts[node]; entry < lists.starts[node + 1]; ++entry)
        mean.add_scaled(block_.neighbours.values[entry], first_node + lists.items[entry] * node_size_ + channel,
                        block_.width);
      mean.store_at_least(-INFINITY, &means_[channel], block_.width);
    }
  }

  template <int kShots>
  void find_hidden(int step, const float* own) {
    const int width = block_.width, dilation = block_.dilation;
    const float* const inputs[] = {own, step >= dilation ? own - dilation * step_size_ : nullptr,
                                   step + dilation < steps_ ? own + dilation * step_size_ : nullptr, means_.data()};
    for (int channel = 0; channel < width; channel += kChannelsTogether) {
      ChannelSums<kShots> hidden(block_.bias + channel, 0);
      for (int tap = 0; tap < 4; ++tap)
        if (inputs[tap]) hidden.add_product(inputs[tap], block_.taps + tap * width * width + channel, width);
      hidden.store_at_least(0, &hidden_[channel], width);
    }
  }

  template <int kShots>
  void add_hidden(const float* own, float* next) const {
    for (int channel = 0; channel < block_.width; channel += kChannelsTogether) {
      ChannelSums<kShots> sum(own + channel, block_.width);
      sum.add_product(hidden_.data(), block_.out + channel, block_.width);
      sum.store_at_least(-INFINITY, next + channel, block_.width);
    }
  }

  const ResidualBlock& block_;
  const float* const state_;
  float* const next_state_;
  const int steps_;
  const int64_t shots_, node_size_, step_size_;
  std::vector<float> means_, hidden_;  // [shots together, width]
};

}  // namespace

void apply_block(const ResidualBlock& block, const float* state, int steps, int64_t shots, float* next_state) {
  [[maybe_unused]] FlushDenormals flush;
  BlockPass pass(block, state, steps, shots, next_state);
  for (int step = 0; step < steps; ++step, check_interrupt())
    for (int node = 0; node < block.neighbours.rows(); ++node)
      pass.apply<1>(step, node, pass.apply<kShotsTogether>(step, node, 0));
}

}  // namespace qptorch
