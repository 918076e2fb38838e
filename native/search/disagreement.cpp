#include "search/disagreement.hpp"

#include <cmath>

namespace qptorch {
namespace {

// On colour and bicycle circuits near their thresholds, nine in ten right answers overrule less than this, and most
// wrong ones without a near complement overrule more.
constexpr float kUsualForAFault = 0.5f, kLeastUsual = 8, kMostUsual = 30;

}  // namespace

float Disagreement::score() const { return overruled / std::clamp(kUsualForAFault * faults, kLeastUsual, kMostUsual); }

const std::vector<Disagreement>& DisagreementFinder::find(const Graph& graph, const float* llrs,
                                                          const IndexSet& departures, const IndexSet& chosen) {
  if (static_cast<int>(holders_.size()) < graph.checks) holders_.assign(graph.checks, -1);
  groups_.reset(departures.size());
  for (int i = 0; i < static_cast<int>(departures.size()); ++i) {
    for (int32_t own : graph.checks_of[departures[i]]) {
      for (int32_t neighbour : graph.variables_of[own]) {
        for (int32_t check : graph.checks_of[neighbour]) {
          if (holders_[check] < 0) held_.push_back(check);
          else if (holders_[check] != i) groups_.join(holders_[check], i);
          holders_[check] = i;
        }
      }
    }
  }
  disagreements_.assign(groups_.label(labels_), {});
  for (size_t i = 0; i < departures.size(); ++i) {
    disagreements_[labels_[i]].overruled += std::abs(llrs[departures[i]]);
    disagreements_[labels_[i]].columns.push_back(departures[i]);
  }
  for (int32_t column : chosen) {
    const IndexSpan checks = graph.checks_of[column];
    const auto held = std::find_if(checks.begin(), checks.end(), [&](int check) { return holders_[check] >= 0; });
    if (held != checks.end()) ++disagreements_[labels_[holders_[*held]]].faults;
  }
  for (int32_t check : held_) holders_[check] = -1;
  held_.clear();
  return disagreements_;
}

}  // namespace qptorch
