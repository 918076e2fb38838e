#include "sensor/pooling.hpp"

#include <cmath>

namespace qptorch {

void Pooling::open(const SiteModel& model) {
  model_ = &model, kinds_ = model.kinds, series_ = model.widths * model.kinds;
  grow(channels_, model.sensitivity.columns);
  grow(tile_, size_t{kTileQubits} * model.blocks * series_);
  grow(filtered_, size_t{1} * model.blocks * model.filters() * series_);
}

void Pooling::pool(const std::vector<int32_t>& qubits) {
  for (int block = 0; block < model_->blocks; ++block) {
    for (size_t index = 0; index < qubits.size(); ++index) {
      for (int width = 0; width < model_->widths; ++width) {
        Channels* const sums = &tile_[(index * model_->blocks + block) * series_ + width * kinds_];
        const int row = width * model_->qubits + qubits[index];
        const int done = pool_kinds<4>(row, channels(0, block), 0, sums);
        pool_kinds<1>(row, channels(0, block), done, sums);
      }
    }
  }
}

// Sums whole strips of kinds from `first` on, in registers, and returns the first kind that is left.
template <int kStrip>
int Pooling::pool_kinds(int row, const Channels* channels, int first, Channels* pooled) const {
  const IndexSpan neighbours = model_->pools.columns_of[row];
  const float* const weights = model_->pools.values.data() + model_->pools.columns_of.starts[row];
  for (; first + kStrip <= kinds_; first += kStrip) {
    Floats scores[kStrip] = {}, levels[kStrip] = {};
    for (int entry = 0; entry < neighbours.size(); ++entry) {
      const Channels* const source = channels + neighbours[entry] * kinds_ + first;
#pragma GCC unroll 4
      for (int i = 0; i < kStrip; ++i) {
        scores[i] += weights[entry] * source[i].score;
        levels[i] += weights[entry] * source[i].level;
      }
    }
#pragma GCC unroll 4
    for (int i = 0; i < kStrip; ++i) pooled[first + i] = {scores[i], levels[i]};
  }
  return first;
}

void Pooling::filter(int index, const Floats* carried) {
  const int blocks = model_->blocks, stride = model_->filters() * series_;
  pooled_ = &tile_[size_t{1} * index * blocks * series_];
  for (int filter = 0; filter < model_->filters(); ++filter) {
    const float memory = model_->memories[filter / 2], gain = std::sqrt(1 - memory * memory);
    const int step = filter % 2 ? -1 : 1;
    const Floats* const start = carried && step > 0 ? carried + filter / 2 * series_ : nullptr;
    for (int done = 0, block = filter % 2 ? blocks - 1 : 0; done < blocks; ++done, block += step) {
      Floats* const sums = &filtered_[size_t{1} * block * stride + filter * series_];
      const Floats* const before = done ? sums - step * stride : start;
      for (int i = 0; i < series_; ++i) {
        const Floats score = gain * pooled_[block * series_ + i].score;
        sums[i] = before ? memory * before[i] + score : score;
      }
    }
  }
}

void Pooling::carry(int block, Floats* carried) const {
  for (int filter = 0; filter < model_->filters(); filter += 2)
    carried = std::copy_n(&filtered_[(size_t{1} * block * model_->filters() + filter) * series_], series_, carried);
}

Floats* Pooling::write_features(int block, Floats* features) const {
  const auto add = [&](Floats x) { *features++ = x / sqrt(1.0f + max(x, -x)); };
  const int stride = model_->filters() * series_;
  for (int i = 0; i < series_; ++i) add(pooled_[block * series_ + i].score);
  for (int i = 0; i < series_; ++i) add(pooled_[block * series_ + i].level);
  for (int i = 0; i < stride; ++i) add(filtered_[size_t{1} * block * stride + i]);
  return features;
}

}  // namespace qptorch
