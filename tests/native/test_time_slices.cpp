#include "models.hpp"
#include "search/tiers.hpp"

namespace qptorch::test {

// In a strip of width 4 a cycle is a cell, with 4 rows and 9 mechanisms. The margin is 3 cells.
TEST(only_a_very_long_run_that_repeats_has_a_period) {
  const std::optional<Period> period = strip(200, 4).period;
  CHECK(period && period->rows == 4 && period->mechanisms == 9 && period->last_row - period->first_row > 760);
  CHECK(!strip(150, 4).period);
  std::vector<Fault> faults = strip_faults(200, 4);
  faults.insert(faults.begin() + 9 * 30, Fault{{120, 125}});
  CHECK(model_of(800, faults).period->first_row > 125);
  faults.insert(faults.begin() + 9 * 110, Fault{{440, 445}});
  CHECK(!model_of(800, faults).period);
}

TEST(slices_hold_a_margin_and_join_where_they_touch) {
  const SplitModel model = strip(100, 4);
  CHECK(slices_around(model, {60, 1, 11, 60}) == std::vector<RowRange>{{0, 24}, {36, 60}, {228, 252}});
  CHECK(slices_around(model, {11, 17}) == std::vector<RowRange>{{36, 84}});
  CHECK(slices_around(model, {5, 15, 25, 35, 45, 55, 65, 75, 85}).empty());
  CHECK(most_ambiguous_cells(model) > 0 && most_ambiguous_cells(strip(20, 4)) == 0);
}

TEST(slices_whole_periods_apart_share_a_model_and_keep_their_own_priors) {
  const SplitModel model = strip(200, 4);
  std::vector<float> priors(model.mechanisms(), 0.01f);
  priors[9 * 122] = 0.25f;
  TestShots held(model, {{}, {}}, priors);
  TimeSliceQueue queue;
  queue.add(model, 0, {9 * 31, 9 * 70, 9 * 122}, {{120, 144}, {480, 504}});
  queue.add(model, 1, {9 * 63 + 4}, {{240, 264}});
  int calls = 0;
  // Each slice gets the other class: the remaining data errors of the cycle that fired.
  queue.decide(model, held.view(), false, 5, [&](const SplitModel& slice, const Shots& shots) {
    CHECK(++calls == 1 && shots.count == 3 && slice.checks == 24);
    for (int shot = 0; shot < 3; ++shot) {
      IndexSet fired[2];
      slice.read_syndrome(shots.syndromes, shot, fired);
      CHECK(fired[0].size() == 1);
      float largest = 0;
      for (int mechanism = 0; mechanism < slice.mechanisms(); ++mechanism) {
        const IndexSet ends = syndrome_of(slice, {mechanism});
        if (ends != fired[0] && ends[0] / 4 == fired[0][0] / 4 && ends.back() / 4 == fired[0][0] / 4)
          shots.errors[shot].push_back(mechanism);
        largest = std::max(largest, shots.priors(shot, mechanism));
      }
      CHECK(largest == (shot == 1 ? 0.25f : 0.01f));
      shots.evidence[shot] = {shot == 1 ? 2.0f : 9.0f};
    }
  });
  CHECK(held.errors[0] == Error{280, 281, 282, 283, 9 * 70, 1099, 1100, 1101, 1102});
  CHECK(held.errors[1] == Error{567, 568, 569, 570});
  CHECK(held.evidence[0].first_gap == 2 && held.evidence[1].first_gap == 5);
}

TEST(a_long_run_gets_the_same_answer_alone_and_in_a_batch) {
  const SplitModel model = strip(300, 4);
  const TierOptions options{6, 3, 8, 4, 1, 20, {8, 2, 1, 6, 7}};
  for (int cycle_of_priors : {9, 1000}) {
    std::vector<float> priors(model.mechanisms());
    for (size_t i = 0; i < priors.size(); ++i) priors[i] = 0.01f + 0.003f * (i % cycle_of_priors % 7);
    const SharedWeights shared(model, priors, options.matching_threshold, options.horizon);
    CHECK(shared.priors_repeat == (cycle_of_priors == 9));
    std::vector<Error> truths(6);
    for (Error& truth : truths) {
      truth = random_error(model, 200);
      for (int cycle : {below(300), below(300), below(300)}) toggle({9 * cycle, 9 * cycle + 1}, truth);
    }
    TestShots batch(model, truths, priors);
    solve_shots({model, options, &shared}, batch.view(), 1);
    int sliced = 0;
    for (int shot = 0; shot < 6; ++shot) {
      TestShots alone(model, {truths[shot]}, priors);
      CHECK(start_shots({model, options, nullptr}, alone.view(), 1).empty());
      CHECK(syndrome_of(model, alone.errors[0]) == syndrome_of(model, truths[shot]));
      CHECK(alone.errors[0] == batch.errors[shot]);
      CHECK(!std::memcmp(&alone.evidence[0], &batch.evidence[shot], sizeof(Evidence)));
      sliced += !std::isnan(alone.evidence[0].second_gap);
    }
    CHECK(sliced > 3);
  }
}

}  // namespace qptorch::test
