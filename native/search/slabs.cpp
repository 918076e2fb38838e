#include "search/slabs.hpp"

namespace qptorch {
namespace {

// A slab has BP's vector to itself, where whole runs share one, so slabs must be a small share of the run. A longer
// run comes with fewer others, and may have a larger share: so much for each of its cells, and so much at most.
constexpr float kShareForACell = 0.001f, kLargestShare = 1.0f / 3;

// A slab's ends keep matching's answer. A better error seldom strays from a rival by more than half the distance.
int margin_of(const SplitModel& model) { return model.distance / 2 + 1; }

int most_slab_cells(const SplitModel& model) {
  const int cells = model.sectors[0].checks_in_cell.size();
  return cells * std::min(kShareForACell * cells, kLargestShare);
}

}  // namespace

// A slab has no distance, and so is not cut again. A lone place in doubt is about a third of its slab.
int most_cells_in_doubt(const SplitModel& model) {
  return model.distance && most_slab_cells(model) > 3 * margin_of(model) ? most_slab_cells(model) / 3 : 0;
}

std::vector<CellRange> slabs_around(const SplitModel& model, IndexSet cells_in_doubt) {
  std::vector<CellRange> slabs;
  if (!most_cells_in_doubt(model)) return slabs;
  const int margin = margin_of(model);
  std::sort(cells_in_doubt.begin(), cells_in_doubt.end());
  for (int32_t cell : cells_in_doubt) {
    if (slabs.empty() || slabs.back().last < cell - margin) slabs.push_back({std::max(cell - margin, 0), 0});
    slabs.back().last = cell + margin + 1;
  }
  int covered = 0;
  for (const CellRange& slab : slabs) covered += slab.last - slab.first;
  if (covered > most_slab_cells(model)) slabs.clear();
  return slabs;
}

bool is_less_sure(const Evidence& ours, const Evidence& theirs) {
  const auto rank = [](const Evidence& evidence) {
    if (!std::isnan(evidence.margin)) return std::pair(0, evidence.margin);
    return std::isnan(evidence.second_gap) ? std::pair(2, evidence.first_gap) : std::pair(1, evidence.second_gap);
  };
  return rank(ours) < rank(theirs);
}

SlabShot::SlabShot(const Region& slab, const Shots& whole, int64_t shot, Error& error)
    : slab_(slab), syndrome_(slab.model->checks) {
  const auto [lowest, highest] = std::minmax_element(slab.mechanisms.begin(), slab.mechanisms.end());
  const auto first = std::lower_bound(error.begin(), error.end(), *lowest);
  const auto last = std::upper_bound(first, error.end(), *highest);
  const Error near(first, last);
  for (int32_t mechanism : slab.mechanisms) {
    if (const auto found = std::lower_bound(near.begin(), near.end(), mechanism);
        found != near.end() && *found == mechanism) {
      slab.model->for_rows(priors_.size(), [&](int row) { syndrome_[row] ^= 1; });
      first[found - near.begin()] = -1;
    }
    priors_.push_back(whole.priors(shot, mechanism));
  }
  error.erase(std::remove(first, last, -1), last);
  shots_ = {1, {syndrome_.data(), 0}, {priors_.data(), 0, 1}, nullptr, nullptr, &answer_, &converged, &solved_,
            &evidence};
}

void SlabShot::put_back(Error& error) const {
  const size_t kept = error.size();
  for (int32_t local : answer_) error.push_back(slab_.mechanisms[local]);
  std::sort(error.begin() + kept, error.end());
  std::inplace_merge(error.begin(), error.begin() + kept, error.end());
}

}  // namespace qptorch
