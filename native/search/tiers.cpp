#include "search/tiers.hpp"

namespace qptorch {

void Tiers::open(const Task& task, const Shots& shots) {
  task_ = &task, shots_ = &shots, has_priors_ = false;
  matching_.open(task.model, task.options, shots, task.shared_weights);
  waiting.clear();
}

void Tiers::start(const Lanes& lanes) {
  check_interrupt();
  if (task_->options.by_weight || !task_->model.starts_with_matching()) {
    for (int lane = 0; lane < lanes.count; ++lane) waiting.push_back({lanes.shots[lane], {}});
    return;
  }
  matching_.weigh(lanes);
  for (int lane = 0; lane < lanes.count; ++lane) {
    if (matching_.match(lane)) continue;
    const std::vector<RowRange> slices = slices_around(task_->model, matching_.ambiguous_cells());
    if (slices.empty()) waiting.push_back(matching_.first_pass());
    else slices_.add(task_->model, lanes.shots[lane], matching_.error(), slices);
  }
}

void Tiers::decide_slices() {
  const bool priors_repeat = task_->shared_weights && task_->shared_weights->priors_repeat;
  slices_.decide(task_->model, *shots_, priors_repeat, task_->options.matching_threshold,
                 [this](const SplitModel& slice, const Shots& shots) { solve_slice(slice, shots); });
}

void Tiers::solve_slice(const SplitModel& slice, const Shots& shots) {
  const TierOptions& options = task_->options;
  std::optional<SharedWeights> shared_weights;
  if (!shots.priors.shot_stride && shots.count > 1)
    shared_weights.emplace(slice, std::vector(shots.priors.data, shots.priors.data + slice.mechanisms()),
                           options.matching_threshold, options.horizon);
  if (!inner_) inner_ = std::make_unique<Tiers>();
  inner_->solve({slice, options, shared_weights ? &*shared_weights : nullptr}, shots);
}

void Tiers::finish(bool all) {
  const SplitModel& model = task_->model;
  while (waiting.size() >= (all ? 1 : kLanes)) {
    Lanes lanes;
    for (; lanes.count < std::min<int>(kLanes, waiting.size()); ++lanes.count)
      lanes.shots[lanes.count] = waiting[lanes.count].shot;
    if (!std::exchange(has_priors_, !shots_->priors.shot_stride)) bp_.take_priors(model, shots_->priors, lanes);
    bp_.run(shots_->syndromes, lanes, task_->options.iterations);
    Beliefs beliefs{};
    for (int side = 0; side < model.sides(); ++side) {
      for (auto* values : {llrs_, weights_}) grow(values[side], size_t{kLanes} * model.sectors[side].graph.variables);
      bp_.report(side, lanes.count, llrs_[side].data(), weights_[side].data());
      beliefs.llrs[side] = llrs_[side].data(), beliefs.weights[side] = weights_[side].data();
    }
    for (int lane = 0; lane < lanes.count; ++lane)
      post_processor_.decide(model, task_->options, *shots_, waiting[lane], beliefs.row(model, lane));
    waiting.erase(waiting.begin(), waiting.begin() + lanes.count);
  }
}

void Tiers::solve(const Task& task, const Shots& shots) {
  open(task, shots);
  for (int64_t first = 0; first < shots.count; first += kLanes) {
    start(Lanes::from(first, shots.count));
    finish(first + kLanes >= shots.count);
  }
  decide_slices();
}

namespace {

// Each thread calls work(tiers, is_last) after each vector that it starts, and once more when none is left.
template <class Work>
void start_on_threads(const Task& task, const Shots& shots, int threads, Work work) {
  std::atomic<int64_t> next_shot{0};
  run_on_threads(std::min<int64_t>(threads, (shots.count + kLanes - 1) / kLanes), [&] {
    Borrowed<Tiers> tiers;
    tiers->open(task, shots);
    for (int64_t first; (first = next_shot.fetch_add(kLanes, std::memory_order_relaxed)) < shots.count;) {
      tiers->start(Lanes::from(first, shots.count));
      work(*tiers, false);
    }
    tiers->decide_slices();
    work(*tiers, true);
  });
}

}  // namespace

void solve_shots(const Task& task, const Shots& shots, int threads) {
  start_on_threads(task, shots, threads, [](Tiers& tiers, bool is_last) { tiers.finish(is_last); });
}

std::vector<FirstPass> start_shots(const Task& task, const Shots& shots, int threads) {
  std::vector<FirstPass> first_passes;
  std::mutex mutex;
  start_on_threads(task, shots, threads, [&](Tiers& tiers, bool is_last) {
    if (!is_last) return;
    std::lock_guard<std::mutex> lock(mutex);
    std::move(tiers.waiting.begin(), tiers.waiting.end(), std::back_inserter(first_passes));
  });
  std::sort(first_passes.begin(), first_passes.end(),
            [](const FirstPass& a, const FirstPass& b) { return a.shot < b.shot; });
  return first_passes;
}

void finish_shots(const Task& task, const Shots& shots, const std::vector<FirstPass>& first_passes,
                  const Beliefs& first_beliefs, int threads) {
  for_each_shot<PostProcessor>(first_passes.size(), threads, [&](PostProcessor& post_processor, int64_t row) {
    post_processor.decide(task.model, task.options, shots, first_passes[row], first_beliefs.row(task.model, row));
  });
}

}  // namespace qptorch
