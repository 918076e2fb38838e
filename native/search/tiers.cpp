#include "search/tiers.hpp"

#include "search/slabs.hpp"

namespace qptorch {

void Tiers::open(const Task& task, const Shots& shots) {
  task_ = &task, shots_ = &shots, has_priors_ = false;
  matching_.open(task.model, task.options, shots, task.prices);
  waiting.clear();
}

void Tiers::start(const Lanes& lanes) {
  if (!task_->model.starts_with_matching()) {
    for (int lane = 0; lane < lanes.count; ++lane) waiting.push_back({lanes.shots[lane], {}});
    return;
  }
  matching_.price(lanes);
  for (int lane = 0; lane < lanes.count; ++lane)
    if (!matching_.match(lane) && !decide_in_slabs(lanes.shots[lane])) waiting.push_back(matching_.opinion());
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
}

// Where little of a long run is in doubt, matching's answer stands outside the slabs around it.
bool Tiers::decide_in_slabs(int64_t shot) {
  const SplitModel& model = task_->model;
  const std::vector<CellRange> slabs = slabs_around(model, matching_.cells_in_doubt());
  if (slabs.empty()) return false;
  Error& error = matching_.error();
  for (const CellRange& cells : slabs)
    decide_slab(finder_.slab(model, cells.first, cells.last), shot, error, &cells == &slabs[0]);
  // Of the rest of the run, no more is known than that matching settled it.
  Evidence& evidence = shots_->evidence[shot];
  for (float* gap : {&evidence.first_gap, &evidence.second_gap})
    if (*gap > task_->options.matching_doubt) *gap = task_->options.matching_doubt;
  shots_->answer(model, shot, error);
  return true;
}

void Tiers::decide_slab(const Region& slab, int64_t shot, Error& error, bool is_first) {
  SlabShot part(slab, *shots_, shot, error);
  if (!inner_) inner_ = std::make_unique<Tiers>();
  inner_->solve({*slab.model, task_->options, nullptr}, part.shots());
  part.put_back(error);
  shots_->converged[shot] &= part.converged;
  if (is_first || is_less_sure(part.evidence, shots_->evidence[shot])) shots_->evidence[shot] = part.evidence;
}

namespace {

// Each thread calls work(tiers, is_last) after each vector that it starts, and once more when none is left.
template <class Work>
void start_on_threads(const Task& task, const Shots& shots, const bool* skipped, int threads, Work work) {
  std::atomic<int64_t> next_shot{0};
  run_on_threads(std::min<int64_t>(threads, (shots.count + kLanes - 1) / kLanes), [&] {
    Borrowed<Tiers> tiers;
    tiers->open(task, shots);
    for (int64_t first; (first = next_shot.fetch_add(kLanes, std::memory_order_relaxed)) < shots.count;) {
      Lanes lanes;
      for (int64_t shot = first; shot < std::min(first + kLanes, shots.count); ++shot)
        if (!skipped || !skipped[shot]) lanes.shots[lanes.count++] = shot;
      if (lanes.count) tiers->start(lanes);
      work(*tiers, false);
    }
    work(*tiers, true);
  });
}

}  // namespace

void solve_shots(const Task& task, const Shots& shots, const bool* skipped, int threads) {
  start_on_threads(task, shots, skipped, threads, [](Tiers& tiers, bool is_last) { tiers.finish(is_last); });
}

std::vector<Opinion> start_shots(const Task& task, const Shots& shots, int threads) {
  std::vector<Opinion> opinions;
  std::mutex mutex;
  start_on_threads(task, shots, nullptr, threads, [&](Tiers& tiers, bool is_last) {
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
