#include "search/prices.hpp"

#include "model/lift.hpp"

namespace qptorch {

void ColumnCosts::compute(const SplitModel& model, ShotArray<const float> priors, const Lanes& lanes, int sides) {
  [[maybe_unused]] FlushDenormals flush;
  for (int side = 0; side < sides; ++side) chances_[side].assign(model.sectors[side].graph.variables, Floats{});
  gather_lanes(priors, lanes, model.mechanisms(), [&](int mechanism, Floats chance) {
    for (int side = 0; side < sides; ++side)
      if (const int column = model.columns_of[mechanism][side]; column >= 0)
        chances_[side][column] = either(chances_[side][column], chance);
  });
  for (int side = 0; side < sides; ++side) {
    const int columns = columns_[side] = chances_[side].size();
    grow(costs_[side], size_t{1} * lanes.count * columns);
    for (int start = 0; start < columns; start += kLanes) {
      const int count = std::min(kLanes, columns - start);
      Floats tile[kLanes] = {};
      for (int i = 0; i < count; ++i) tile[i] = cost_of(chances_[side][start + i]);
      transpose(tile);
      for (int lane = 0; lane < lanes.count; ++lane)
        store(&costs_[side][size_t{1} * lane * columns + start], tile[lane], count);
    }
  }
}

Prices::Prices(const SplitModel& model, std::vector<float> shared_priors, float near_limit, float far_limit)
    : priors(std::move(shared_priors)), doubt(near_limit), horizon(far_limit) {
  if (!model.starts_with_matching()) return;
  if (const std::optional<Period>& period = model.period) {
    const float* const first = priors.data() + period->first_mechanism;
    priors_repeat = std::equal(first, first + (period->last_mechanism - period->first_mechanism),
                               first + period->mechanisms);
  }
  ColumnCosts column_costs;
  column_costs.compute(model, {priors.data(), 0, 1}, Lanes::from(0, 1), model.sides());
  const auto decoder = std::make_unique<GraphDecoder>();
  for (int side = 0; side < model.sides(); ++side) {
    const Sector& sector = model.sectors[side];
    costs[side].assign(column_costs.of(side, 0), column_costs.of(side, 1));
    weights[side].assign(costs[side].data(), sector.graph.variables);
    if (side >= model.deciding) continue;
    near[side] = decoder->survey(sector, weights[side], doubt);
    if (horizon > doubt) far[side] = decoder->survey(sector, weights[side], horizon);
  }
  if (model.observables) table = DistanceTable::of(model, weights[0].ticks);
}

}  // namespace qptorch
