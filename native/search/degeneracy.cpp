#include "search/degeneracy.hpp"

#include "base/hash.hpp"

namespace qptorch {

void Degeneracy::open(const SplitModel& model, const float* weights) {
  model_ = &model, weights_ = weights, is_indexed_ = false;
}

void Degeneracy::index() {
  size_t slots = 4;
  while (slots < 3u * model_->mechanisms()) slots *= 2;
  table_.assign(slots, {});
  effects_.resize(model_->mechanisms());
  filter_.assign(slots / 4, 0);
  known_.clear();
  for (int mechanism = 0; mechanism < model_->mechanisms(); ++mechanism) {
    uint64_t& effect = effects_[mechanism] = model_->key_of_mechanism(mechanism);
    model_->for_rows(mechanism, [&](int row) { effect ^= key_of(row); });
    size_t slot = effect & (slots - 1);
    while (table_[slot].mechanism >= 0) slot = (slot + 1) & (slots - 1);
    table_[slot] = {effect, mechanism};
    filter_[effect >> 32 & (filter_.size() - 1)] |= uint64_t{1} << (effect >> 58);
  }
  is_indexed_ = true;
}

int Degeneracy::find(uint64_t effect) const {
  if (!(filter_[effect >> 32 & (filter_.size() - 1)] >> (effect >> 58) & 1)) return -1;
  size_t slot = effect & (table_.size() - 1);
  while (table_[slot].mechanism >= 0 && table_[slot].effect != effect) slot = (slot + 1) & (table_.size() - 1);
  return table_[slot].mechanism;
}

float Degeneracy::entropy(const Error& error, const Error& shared) {
  if (!is_indexed_) index();
  const auto is_shared = [&](int mechanism) { return std::binary_search(shared.begin(), shared.end(), mechanism); };
  float total = 0;
  for (int32_t first : error) {
    if (is_shared(first)) continue;
    total += entropy_of(first, -1);
    for (int32_t second : error)
      if (second > first || is_shared(second)) total += entropy_of(first, second);
  }
  return total;
}

float Degeneracy::entropy_of(int first, int second) {
  const auto [entry, is_new] = known_.try_emplace(uint64_t(first) << 32 | uint32_t(second));
  if (is_new) entry->second = std::log1p(odds_of_exchange(first, second));
  return entry->second;
}

// Exactly one of the replacements flips any given check of their sum, so the mechanisms of one check reach them all.
double Degeneracy::odds_of_exchange(int first, int second) {
  rows_.clear();
  uint64_t effect = 0;
  float weight = 0;
  for (int mechanism : {first, second}) {
    if (mechanism < 0) continue;
    model_->for_rows(mechanism, [&](int row) { rows_.push_back(row); });
    effect ^= effects_[mechanism], weight += weights_[mechanism];
  }
  cancel_pairs(rows_);
  if (rows_.empty()) return 0;
  double odds = 0;
  const auto offer = [&](int mechanism) {
    if (mechanism == first || mechanism == second) return;
    if (effects_[mechanism] == effect) odds += std::exp(double{weight} - weights_[mechanism]);
    else if (const int other = find(effect ^ effects_[mechanism]); other >= 0)
      odds += std::exp(double{weight} - weights_[mechanism] - weights_[other]);
  };
  const auto [side, check] = model_->places[rows_[0]];
  const Sector& sector = model_->sectors[side];
  for (int32_t column : sector.graph.variables_of[check]) {
    for (int32_t mechanism : sector.pure[column]) offer(mechanism);
    for (int32_t pair : sector.pairs[column]) offer(model_->paired[pair]);
  }
  return odds;
}

}  // namespace qptorch
