#include "search/tiers.hpp"

#include "model/region.hpp"

namespace qptorch {
namespace {

constexpr int kRegionRadius = 2;

class Arbiter {
 public:
  void lift(const SplitModel& model, const SearchBatch& batch, int64_t shot) {
    priors_ = batch.priors + shot * batch.prior_stride;
    correction_ = batch.corrections + shot * model.mechanisms();
    for (int side = 0; side < model.sides(); ++side) {
      const int columns = model.sectors[side].graph.variables;
      lifter_.chosen[side].clear();
      for (int column = 0; column < columns; ++column)
        if (batch.chosen[side][shot * columns + column]) lifter_.chosen[side].push_back(column);
    }
    lifter_.lift(model, [&](int mechanism) { return cost_of(priors_[mechanism]); }, error_);
    std::fill_n(correction_, model.mechanisms(), false);
    for (int32_t mechanism : error_) correction_[mechanism] = true;
  }

  // Returns the margin of all the regions together.
  float settle(const SplitModel& model, const SearchOptions& options, const bool* disputed) {
    if (std::find(disputed, disputed + model.checks, true) == disputed + model.checks) return INFINITY;
    double odds_against = 0;
    for (const Region& region : finder_.find(model, disputed, kRegionRadius)) {
      error_.clear();
      chances_.clear();
      for (int32_t mechanism : region.mechanisms) {
        if (std::exchange(correction_[mechanism], false)) error_.push_back(chances_.size());
        chances_.push_back(priors_[mechanism]);
      }
      const Verdict verdict = search_.run(region.model ? *region.model : model, options, chances_, error_);
      for (int32_t local : *verdict.error) correction_[region.mechanisms[local]] = true;
      odds_against += std::exp(-double{verdict.margin});
    }
    return -std::log(odds_against);
  }

 private:
  const float* priors_ = nullptr;
  bool* correction_ = nullptr;
  Lifter lifter_;
  RegionFinder finder_;
  Search search_;
  Error error_;
  std::vector<float> chances_;
};

}  // namespace

void solve_sector(const SplitModel& model, int side, const FirstTierOptions& options, const FirstTierBatch& batch,
                  int threads) {
  const Sector& sector = model.sectors[side];
  const int columns = sector.graph.variables;
  const bool has_keys = std::any_of(sector.keys.begin(), sector.keys.end(), [](uint64_t key) { return key; });
  for_each_shot<GreedyOsd>(batch.shots, threads, [&](GreedyOsd& osd, int64_t shot) {
    const bool* const syndrome = batch.syndromes + shot * model.checks;
    const float* const ratios = batch.ratios + shot * columns;
    bool* const chosen = batch.chosen + shot * columns;
    std::fill_n(chosen, columns, false);
    batch.gaps[shot] = INFINITY, batch.converged[shot] = false;
    batch.solved[shot] = model.is_explicable(syndrome) &&
                         osd.solve(sector, syndrome, ratios, batch.costs + shot * columns, options.reach);
    if (!batch.solved[shot]) return;

    if (has_keys)
      batch.gaps[shot] = osd.challenge(options.doubt, options.committed, batch.disputed + shot * model.checks);
    osd.for_chosen([&](int column) { chosen[column] = true; });
    int changed = 0;
    for (int column = 0; column < columns; ++column) changed += chosen[column] != (ratios[column] < 0);
    batch.converged[shot] = !changed;
  });
}

void search_disputes(const SplitModel& model, const SearchOptions& options, const SearchBatch& batch, int threads) {
  for_each_shot<Arbiter>(batch.shots, threads, [&](Arbiter& arbiter, int64_t shot) {
    arbiter.lift(model, batch, shot);
    batch.margins[shot] = arbiter.settle(model, options, batch.disputed + shot * model.checks);
  });
}

}  // namespace qptorch
