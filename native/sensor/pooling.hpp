// Each site's score and level, pooled over the qubits around it and filtered in time.
#pragma once

#include "base/memory.hpp"
#include "base/simd.hpp"
#include "sensor/sites.hpp"

namespace qptorch {

class Pooling {
 public:
  static constexpr int kTileQubits = 12;  // neighbours that are pooled together, while their inputs are in the cache

  struct Channels {
    Floats score, level;
  };

  void open(const SiteModel& model);

  // The kinds of one place, to be filled before `pool`.
  Channels* channels(int qubit, int block) { return &channels_[(size_t{1} * block * model_->qubits + qubit) * kinds_]; }

  // Up to kTileQubits of them.
  void pool(const std::vector<int32_t>& qubits);

  // Turns to one of the qubits that were pooled, by its place among them.
  // The forward filters start from `carried` [memories, series], unless it is null.
  void filter(int index, const Floats* carried);

  // Writes what they hold after a block, in that form.
  void carry(int block, Floats* carried) const;

  // Writes that qubit's features in one block, and returns their end.
  Floats* write_features(int block, Floats* features) const;

 private:
  template <int kStrip>
  int pool_kinds(int row, const Channels* channels, int first, Channels* pooled) const;

  const SiteModel* model_ = nullptr;
  int kinds_ = 0, series_ = 0;     // a series is a kind at a width
  HugeVector<Channels> channels_;  // [blocks, qubits, kinds]
  HugeVector<Channels> tile_;      // [tile's qubits, blocks, series]
  const Channels* pooled_ = nullptr;
  HugeVector<Floats> filtered_;  // [blocks, filters, series]
};

}  // namespace qptorch
