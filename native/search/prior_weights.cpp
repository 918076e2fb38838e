#include "search/prior_weights.hpp"

#include "model/lift.hpp"

namespace qptorch {

void ColumnWeights::compute(const SplitModel& model, ShotArray<const float> priors, const Lanes& lanes, int sides) {
  [[maybe_unused]] FlushDenormals flush;
  for (int side = 0; side < sides; ++side) probabilities_[side].assign(model.sectors[side].graph.variables, Floats{});
  gather_lanes(priors, lanes, model.mechanisms(), [&](int mechanism, Floats probability) {
    for (int side = 0; side < sides; ++side)
      if (const int column = model.columns_of[mechanism][side]; column >= 0)
        probabilities_[side][column] = either(probabilities_[side][column], probability);
  });
  for (int side = 0; side < sides; ++side) {
    const int columns = columns_[side] = probabilities_[side].size();
    grow(weights_[side], size_t{1} * lanes.count * columns);
    for (int start = 0; start < columns; start += kLanes) {
      const int count = std::min(kLanes, columns - start);
      Floats tile[kLanes] = {};
      for (int i = 0; i < count; ++i) tile[i] = weight_of(probabilities_[side][start + i]);
      transpose(tile);
      for (int lane = 0; lane < lanes.count; ++lane)
        store(&weights_[side][size_t{1} * lane * columns + start], tile[lane], count);
    }
  }
}

SharedWeights::SharedWeights(const SplitModel& model, std::vector<float> shared_priors, float near_limit,
                             float far_limit)
    : priors(std::move(shared_priors)), threshold(near_limit), horizon(far_limit) {
  if (!model.starts_with_matching()) return;
  if (const std::optional<Period>& period = model.period) {
    const float* const first = priors.data() + period->first_mechanism;
    priors_repeat = std::equal(first, first + (period->last_mechanism - period->first_mechanism),
                               first + period->mechanisms);
  }
  ColumnWeights column_weights;
  column_weights.compute(model, {priors.data(), 0, 1}, Lanes::from(0, 1), model.sides());
  const auto decoder = std::make_unique<GraphDecoder>();
  for (int side = 0; side < model.sides(); ++side) {
    const Sector& sector = model.sectors[side];
    weights[side].assign(column_weights.of(side, 0), column_weights.of(side, 1));
    edge_weights[side].assign(weights[side].data(), sector.graph.variables);
    if (side >= model.deciding) continue;
    near[side] = decoder->survey(sector, edge_weights[side], threshold);
    if (horizon > threshold) far[side] = decoder->survey(sector, edge_weights[side], horizon);
  }
  if (model.observables) table = DistanceTable::of(model, edge_weights[0].ticks);
}

}  // namespace qptorch
