#include "model/period.hpp"

#include "model/sectors.hpp"

namespace qptorch {
namespace {

// No period is longer. A shift that holds for so many cells is one in time, and not across the code.
constexpr int kLongestPeriodInCells = 8;
// Left out at each end, where the mechanisms repeat but their priors, which the run's ends add to, seldom do.
constexpr int kEndPeriods = 2;

int first_row_of(const SplitModel& model, int mechanism) {
  int first = model.checks;
  model.for_rows(mechanism, [&](int row) { first = std::min(first, row); });
  return first;
}

bool repeats(const SplitModel& model, int mechanism, const Period& period) {
  if (mechanism < 0 || mechanism + period.mechanisms >= model.mechanisms()) return false;
  for (int side = 0; side < model.sides(); ++side) {
    const Sector& sector = model.sectors[side];
    const int early = model.columns_of[mechanism][side], late = model.columns_of[mechanism + period.mechanisms][side];
    if ((early < 0) != (late < 0)) return false;
    if (early < 0) continue;
    const IndexSpan from = sector.graph.checks_of[early], to = sector.graph.checks_of[late];
    const auto is_moved = [&](int check) {
      const int row = sector.rows[check] + period.rows;
      return std::any_of(to.begin(), to.end(), [&](int other) { return sector.rows[other] == row; });
    };
    if (sector.keys[early] != sector.keys[late] || sector.window_regions[early] != sector.window_regions[late] ||
        from.size() != to.size() || !std::all_of(from.begin(), from.end(), is_moved))
      return false;
  }
  return true;
}

void bound_rows(const SplitModel& model, Period& period) {
  for (int mechanism = 0; mechanism < period.first_mechanism; ++mechanism)
    model.for_rows(mechanism, [&](int row) { period.first_row = std::max(period.first_row, row + 1); });
  for (int mechanism = period.last_mechanism; mechanism < model.mechanisms(); ++mechanism)
    period.last_row = std::min(period.last_row, first_row_of(model, mechanism));
}

}  // namespace

std::optional<Period> find_period(const SplitModel& model) {
  const int middle = model.mechanisms() / 2;
  const int longest = int64_t{kLongestPeriodInCells} * model.mechanisms() * model.cell_rows / model.checks;
  for (int shift = 1; shift <= longest && middle + shift < model.mechanisms(); ++shift) {
    const int rows = first_row_of(model, middle + shift) - first_row_of(model, middle);
    Period period{rows, shift, middle, middle, 0, model.checks};
    while (rows > 0 && repeats(model, period.last_mechanism, period)) ++period.last_mechanism;
    if (period.last_mechanism - middle < longest) continue;
    while (repeats(model, period.first_mechanism - 1, period)) --period.first_mechanism;
    if (period.last_mechanism - period.first_mechanism < middle) break;
    period.first_mechanism += kEndPeriods * shift, period.last_mechanism -= kEndPeriods * shift;
    bound_rows(model, period);
    return period;
  }
  return std::nullopt;
}

}  // namespace qptorch
