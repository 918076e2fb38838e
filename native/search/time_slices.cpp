#include "search/time_slices.hpp"

#include <iterator>
#include <memory>

namespace qptorch {
namespace {

constexpr float kLargestShare = 0.5f;  // of the run; slices match a second time, and fill BP's vectors less well
constexpr int kTogether = 128;         // slices whose syndromes and priors are held at a time

// A better error seldom strays from a complement by more than half the distance.
int margin_of(const SplitModel& model) { return (model.distance + 1) / 2; }

// Slices end at multiples of so many rows, so that many have the same model.
int grid_of(const SplitModel& model) {
  const int rows = margin_of(model) * model.cell_rows, period = model.period ? model.period->rows : 1;
  return std::max((rows + period / 2) / period, 1) * period;
}

int most_slice_cells(const SplitModel& model) { return kLargestShare * model.sectors[0].checks_in_cell.size(); }

bool is_less_sure(const Evidence& ours, const Evidence& theirs) {
  const auto rank = [](const Evidence& evidence) {
    if (!std::isnan(evidence.margin)) return std::pair(0, evidence.margin);
    return std::isnan(evidence.second_gap) ? std::pair(2, evidence.first_gap) : std::pair(1, evidence.second_gap);
  };
  return rank(ours) < rank(theirs);
}

}  // namespace

// A slice has no distance, and so is not cut again. A lone ambiguous cluster is about a third of its slice.
int most_ambiguous_cells(const SplitModel& model) {
  if (!model.distance || most_slice_cells(model) < 4 * margin_of(model)) return 0;
  // Each probe lists a cluster anew. A long window has several clusters, and would pass a single share by that alone.
  const int lists = model.period ? model.sectors[0].edges->probes.size() : 1;
  return lists * (most_slice_cells(model) / 3);
}

std::vector<RowRange> slices_around(const SplitModel& model, IndexSet ambiguous_cells) {
  std::vector<RowRange> slices;
  const int margin = margin_of(model), grid = grid_of(model);
  std::sort(ambiguous_cells.begin(), ambiguous_cells.end());
  for (int32_t cell : ambiguous_cells) {
    const int first = std::max(cell - margin + 1, 0) * model.cell_rows / grid * grid;
    if (slices.empty() || slices.back().second < first) slices.emplace_back(first, 0);
    slices.back().second = ((cell + margin) * model.cell_rows + grid - 1) / grid * grid;
  }
  int covered = 0;
  for (const auto& [first, last] : slices) covered += last - first;
  if (covered > most_slice_cells(model) * model.cell_rows) slices.clear();
  return slices;
}

void TimeSliceQueue::add(const SplitModel& model, int64_t shot, const Error& error,
                         const std::vector<RowRange>& slices) {
  for (const auto& [first, last] : slices) {
    int rows = 0, mechanisms = 0;
    if (const auto& period = model.period; period && first >= period->first_row && last <= period->last_row) {
      const int periods = (first - period->first_row) / period->rows;
      rows = periods * period->rows, mechanisms = periods * period->mechanisms;
    }
    uses_[{first - rows, last - rows}].push_back({static_cast<int32_t>(entries_.size()), mechanisms});
  }
  entries_.push_back({shot, error});
}

void TimeSliceQueue::decide(const SplitModel& model, const Shots& shots, bool priors_repeat, float settled_gap,
                            const Solve& solve) {
  for (const auto& [rows, uses] : uses_) {
    const Region slice = finder_.time_slice(model, rows.first, rows.second);
    index_mechanisms(slice.mechanisms);
    for (const Use *first = uses.data(), *end = first + uses.size(), *last; first < end; first = last) {
      last = first + std::min<int64_t>(kTogether, end - first);
      decide_together(slice, shots, priors_repeat, {first, last}, solve);
    }
  }
  for (Entry& entry : entries_) {
    Evidence& evidence = shots.evidence[entry.shot];
    for (float* gap : {&evidence.first_gap, &evidence.second_gap})
      if (*gap > settled_gap) *gap = settled_gap;
    cancel_pairs(entry.changes);
    Error error;
    std::set_symmetric_difference(entry.error.begin(), entry.error.end(), entry.changes.begin(), entry.changes.end(),
                                  std::back_inserter(error));
    shots.answer(model, entry.shot, error);
  }
  entries_.clear(), uses_.clear();
}

void TimeSliceQueue::index_mechanisms(const std::vector<int32_t>& mechanisms) {
  local_of_.clear();
  if (mechanisms.empty()) return;
  const auto [first, last] = std::minmax_element(mechanisms.begin(), mechanisms.end());
  first_mechanism_ = *first;
  local_of_.resize(*last - *first + 1, -1);
  for (size_t local = 0; local < mechanisms.size(); ++local) local_of_[mechanisms[local] - *first] = local;
}

void TimeSliceQueue::decide_together(const Region& slice, const Shots& shots, bool priors_repeat, Span<Use> uses,
                                     const Solve& solve) {
  const int64_t count = uses.size(), checks = slice.model->checks;
  const auto is_at_first = [&](Use use) { return use.shift == uses[0].shift; };
  const bool shares_priors =
      priors_repeat || (!shots.priors.shot_stride && std::all_of(uses.begin(), uses.end(), is_at_first));
  std::vector<uint8_t> syndromes(count * checks);
  std::vector<float> priors;
  for (int i = 0; i < count; ++i) {
    Entry& entry = entries_[uses[i].entry];
    const int first = first_mechanism_ + uses[i].shift, last = first + local_of_.size();
    auto mechanism = std::lower_bound(entry.error.begin(), entry.error.end(), first);
    for (; mechanism != entry.error.end() && *mechanism < last; ++mechanism) {
      const int local = local_of_[*mechanism - first];
      if (local < 0) continue;
      slice.model->for_rows(local, [&](int row) { syndromes[i * checks + row] ^= 1; });
      entry.changes.push_back(*mechanism);
    }
    if (i && shares_priors) continue;
    for (int32_t shared : slice.mechanisms) priors.push_back(shots.priors(entry.shot, shared + uses[i].shift));
  }

  std::vector<Error> answers(count);
  std::vector<Evidence> evidence(count);
  const auto converged = std::make_unique<bool[]>(count), solved = std::make_unique<bool[]>(count);
  const ShotArray<const float> probabilities{priors.data(), shares_priors ? 0 : slice.model->mechanisms(), 1};
  solve(*slice.model, {count, {syndromes.data(), checks}, probabilities, nullptr, nullptr, answers.data(),
                       converged.get(), solved.get(), evidence.data()});

  for (int i = 0; i < count; ++i) {
    Entry& entry = entries_[uses[i].entry];
    for (int32_t local : answers[i]) entry.changes.push_back(slice.mechanisms[local] + uses[i].shift);
    shots.converged[entry.shot] &= converged[i];
    Evidence& kept = shots.evidence[entry.shot];
    const float complement_weight = std::min(kept.complement_weight, evidence[i].complement_weight);
    if (!std::exchange(entry.has_evidence, true) || is_less_sure(evidence[i], kept)) kept = evidence[i];
    kept.complement_weight = complement_weight;
  }
}

}  // namespace qptorch
