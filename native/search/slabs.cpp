#include "search/slabs.hpp"

#include <memory>

namespace qptorch {
namespace {

constexpr float kLargestShare = 0.5f;  // of the run; slabs match a second time, and fill BP's vectors less well
constexpr int kTogether = 128;         // shots whose syndromes and priors are held at a time

// A better error seldom strays from a rival by more than half the distance. Slabs also end at multiples of this, so
// that many shots have the same.
int margin_of(const SplitModel& model) { return (model.distance + 1) / 2; }

int most_slab_cells(const SplitModel& model) { return kLargestShare * model.sectors[0].checks_in_cell.size(); }

bool is_less_sure(const Evidence& ours, const Evidence& theirs) {
  const auto rank = [](const Evidence& evidence) {
    if (!std::isnan(evidence.margin)) return std::pair(0, evidence.margin);
    return std::isnan(evidence.second_gap) ? std::pair(2, evidence.first_gap) : std::pair(1, evidence.second_gap);
  };
  return rank(ours) < rank(theirs);
}

}  // namespace

// A slab has no distance, and so is not cut again. A lone place in doubt is about a third of its slab.
int most_cells_in_doubt(const SplitModel& model) {
  return model.distance && most_slab_cells(model) >= 4 * margin_of(model) ? most_slab_cells(model) / 3 : 0;
}

std::vector<CellRange> slabs_around(const SplitModel& model, IndexSet cells_in_doubt) {
  std::vector<CellRange> slabs;
  const int margin = margin_of(model);
  std::sort(cells_in_doubt.begin(), cells_in_doubt.end());
  for (int32_t cell : cells_in_doubt) {
    const int first = std::max(cell - margin + 1, 0) / margin * margin;
    if (slabs.empty() || slabs.back().second < first) slabs.emplace_back(first, 0);
    slabs.back().second = (cell + 2 * margin - 1) / margin * margin;
  }
  int covered = 0;
  for (const auto& [first, last] : slabs) covered += last - first;
  if (covered > most_slab_cells(model)) slabs.clear();
  return slabs;
}

void SlabQueue::add(int64_t shot, const Error& error, const std::vector<CellRange>& slabs) {
  for (const CellRange& slab : slabs) members_[slab].push_back(entries_.size());
  entries_.push_back({shot, error});
}

void SlabQueue::decide(const SplitModel& model, const Shots& shots, float settled_gap, const Solve& solve) {
  for (const auto& [cells, members] : members_) {
    const Region slab = finder_.slab(model, cells.first, cells.second);
    local_of_.resize(std::max<size_t>(local_of_.size(), model.mechanisms()), -1);
    for (size_t local = 0; local < slab.mechanisms.size(); ++local) local_of_[slab.mechanisms[local]] = local;
    for (const int32_t *first = members.data(), *end = first + members.size(), *last; first < end; first = last)
      decide_together(slab, shots, {first, last = first + std::min<int64_t>(kTogether, end - first)}, solve);
    for (int32_t mechanism : slab.mechanisms) local_of_[mechanism] = -1;
  }
  for (Entry& entry : entries_) {
    Evidence& evidence = shots.evidence[entry.shot];
    for (float* gap : {&evidence.first_gap, &evidence.second_gap})
      if (*gap > settled_gap) *gap = settled_gap;
    std::sort(entry.error.begin(), entry.error.end());
    shots.answer(model, entry.shot, entry.error);
  }
  entries_.clear(), members_.clear();
}

void SlabQueue::decide_together(const Region& slab, const Shots& shots, IndexSpan members, const Solve& solve) {
  const int64_t count = members.size(), checks = slab.model->checks;
  const bool shares_priors = !shots.priors.shot_stride;
  std::vector<uint8_t> syndromes(count * checks);
  std::vector<float> priors;
  for (int i = 0; i < count; ++i) {
    Entry& entry = entries_[members[i]];
    const auto inside = std::partition(entry.error.begin(), entry.error.end(), [&](int m) { return local_of_[m] < 0; });
    for (auto mechanism = inside; mechanism != entry.error.end(); ++mechanism)
      slab.model->for_rows(local_of_[*mechanism], [&](int row) { syndromes[i * checks + row] ^= 1; });
    entry.error.erase(inside, entry.error.end());
    if (i && shares_priors) continue;
    for (int32_t mechanism : slab.mechanisms) priors.push_back(shots.priors(entry.shot, mechanism));
  }

  std::vector<Error> answers(count);
  std::vector<Evidence> evidence(count);
  const auto converged = std::make_unique<bool[]>(count), solved = std::make_unique<bool[]>(count);
  const ShotArray<const float> chances{priors.data(), shares_priors ? 0 : slab.model->mechanisms(), 1};
  solve(*slab.model, {count, {syndromes.data(), checks}, chances, nullptr, nullptr, answers.data(), converged.get(),
                      solved.get(), evidence.data()});

  for (int i = 0; i < count; ++i) {
    Entry& entry = entries_[members[i]];
    for (int32_t local : answers[i]) entry.error.push_back(slab.mechanisms[local]);
    shots.converged[entry.shot] &= converged[i];
    Evidence& kept = shots.evidence[entry.shot];
    const float rival_cost = std::min(kept.rival_cost, evidence[i].rival_cost);
    if (!std::exchange(entry.has_evidence, true) || is_less_sure(evidence[i], kept)) kept = evidence[i];
    kept.rival_cost = rival_cost;
  }
}

}  // namespace qptorch
