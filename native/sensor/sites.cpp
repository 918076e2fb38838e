#include "sensor/sites.hpp"

#include <stdexcept>

namespace qptorch {

SiteModel::SiteModel(SplitModel its_sectors, SparseMatrix its_sensitivity, SparseMatrix its_pools,
                     std::vector<float> its_background, std::vector<float> its_context, std::vector<float> its_settled,
                     std::vector<float> its_memories, int its_iterations)
    : sectors(std::move(its_sectors)), sensitivity(std::move(its_sensitivity)), pools(std::move(its_pools)),
      background(std::move(its_background)), context(std::move(its_context)), settled(std::move(its_settled)),
      memories(std::move(its_memories)), iterations(its_iterations), qubits(pools.columns) {
  const int places = settled.size(), columns = background.size();
  const bool fits = qubits && places && places % qubits == 0 && sensitivity.columns % places == 0 && iterations > 0 &&
                    pools.rows() % qubits == 0 && context.size() % places == 0 && sensitivity.rows() == columns &&
                    sectors.sides() == 1 && sectors.mechanisms() == columns &&
                    sectors.sectors[0].graph.variables == columns;
  if (!fits) throw std::invalid_argument("the arrays do not describe sites");
  blocks = places / qubits, kinds = sensitivity.columns / places;
  widths = pools.rows() / qubits, contexts = context.size() / places;
}

std::vector<LaneBits> Seen::take(const SiteModel& model, int64_t shots, int64_t first,
                                 HugeVector<Floats>& exposures) const {
  const int lanes = std::min<int64_t>(kLanes, shots - first), checks = model.sectors.checks;
  exposures.resize(model.background.size());
  for (size_t column = 0; column < exposures.size(); ++column)
    exposures[column] = background ? load(background + column * shots + first, lanes) : splat(model.background[column]);
  std::vector<LaneBits> fired(checks);
  for (int lane = 0; lane < lanes; ++lane)
    for (int row = 0; row < checks; ++row) fired[row] |= detections[(first + lane) * checks + row] << lane;
  return fired;
}

}  // namespace qptorch
