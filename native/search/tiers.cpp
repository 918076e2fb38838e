#include "search/tiers.hpp"

namespace qptorch {

void Tiers::open(const Task& task, const Shots& shots) {
  task_ = &task, shots_ = &shots, has_priors_ = false;
  matching_.open(task.model, task.options, shots, task.prices);
  waiting.clear();
}

void Tiers::start(const Lanes& lanes) {
  check_interrupt();
  if (!task_->model.starts_with_matching()) {
    for (int lane = 0; lane < lanes.count; ++lane) waiting.push_back({lanes.shots[lane], {}});
    return;
  }
  matching_.price(lanes);
  for (int lane = 0; lane < lanes.count; ++lane) {
    if (matching_.match(lane)) continue;
    const std::vector<RowRange> slabs = slabs_around(task_->model, matching_.cells_in_doubt());
    if (slabs.empty()) waiting.push_back(matching_.opinion());
    else slabs_.add(task_->model, lanes.shots[lane], matching_.error(), slabs);
  }
}

void Tiers::decide_slabs() {
  const bool priors_repeat = task_->prices && task_->prices->priors_repeat;
  slabs_.decide(task_->model, *shots_, priors_repeat, task_->options.matching_doubt,
                [this](const SplitModel& slab, const Shots& shots) { solve_slab(slab, shots); });
}

void Tiers::solve_slab(const SplitModel& slab, const Shots& shots) {
  const TierOptions& options = task_->options;
  std::optional<Prices> prices;
  if (!shots.priors.shot_stride && shots.count > 1)
    prices.emplace(slab, std::vector(shots.priors.data, shots.priors.data + slab.mechanisms()), options.matching_doubt,
                   options.horizon);
  if (!inner_) inner_ = std::make_unique<Tiers>();
  inner_->solve({slab, options, prices ? &*prices : nullptr}, shots);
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
      for (auto* values : {ratios_, costs_}) grow(values[side], size_t{kLanes} * model.sectors[side].graph.variables);
      bp_.report(side, lanes.count, ratios_[side].data(), costs_[side].data());
      beliefs.ratios[side] = ratios_[side].data(), beliefs.costs[side] = costs_[side].data();
    }
    for (int lane = 0; lane < lanes.count; ++lane)
      arbiter_.decide(model, task_->options, *shots_, waiting[lane], beliefs.row(model, lane));
    waiting.erase(waiting.begin(), waiting.begin() + lanes.count);
  }
}

void Tiers::solve(const Task& task, const Shots& shots) {
  open(task, shots);
  for (int64_t first = 0; first < shots.count; first += kLanes) {
    start(Lanes::from(first, shots.count));
    finish(first + kLanes >= shots.count);
  }
  decide_slabs();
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
    tiers->decide_slabs();
    work(*tiers, true);
  });
}

}  // namespace

void solve_shots(const Task& task, const Shots& shots, int threads) {
  start_on_threads(task, shots, threads, [](Tiers& tiers, bool is_last) { tiers.finish(is_last); });
}

std::vector<Opinion> start_shots(const Task& task, const Shots& shots, int threads) {
  std::vector<Opinion> opinions;
  std::mutex mutex;
  start_on_threads(task, shots, threads, [&](Tiers& tiers, bool is_last) {
    if (!is_last) return;
    std::lock_guard<std::mutex> lock(mutex);
    std::move(tiers.waiting.begin(), tiers.waiting.end(), std::back_inserter(opinions));
  });
  std::sort(opinions.begin(), opinions.end(), [](const Opinion& a, const Opinion& b) { return a.shot < b.shot; });
  return opinions;
}

void finish_shots(const Task& task, const Shots& shots, const std::vector<Opinion>& opinions,
                  const Beliefs& first_beliefs, int threads) {
  for_each_shot<Arbiter>(opinions.size(), threads, [&](Arbiter& arbiter, int64_t row) {
    arbiter.decide(task.model, task.options, shots, opinions[row], first_beliefs.row(task.model, row));
  });
}

}  // namespace qptorch
