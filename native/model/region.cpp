#include "model/region.hpp"

#include <algorithm>
#include <numeric>
#include <utility>

namespace qptorch {
namespace {

constexpr size_t kRadius = 2;        // steps around a check of an ambiguous cluster; four were no more accurate
constexpr float kWidening = 1.1f;    // a shell that outgrows the one before by less has reached across the code
constexpr float kWholeShare = 0.6f;  // of the checks; cutting out a larger region saves nothing

}  // namespace

// The checks that share a mechanism with this one. Each column is walked once.
template <class Visit>
void RegionFinder::for_neighbours(Place place, Visit visit) {
  const Sector& sector = model_->sectors[place.side];
  const int other = 1 - place.side;
  for (int32_t column : sector.graph.variables_of[place.check]) {
    if (std::exchange(is_walked_[place.side][column], true)) continue;
    for (int32_t check : sector.graph.checks_of[column]) visit(Place{place.side, check});
    for (int32_t pair : sector.pairs[column])
      for (int32_t check : model_->sectors[other].graph.checks_of[model_->columns_of[model_->paired[pair]][other]])
        visit(Place{other, check});
  }
}

void RegionFinder::open(const SplitModel& model) {
  model_ = &model;
  const auto extend = [](auto& values, size_t size, int blank) { values.resize(std::max(values.size(), size), blank); };
  for (int side = 0; side < model.sides(); ++side) {
    const Graph& graph = model.sectors[side].graph;
    extend(seed_of_[side], graph.checks, -1), extend(is_inside_[side], graph.checks, false);
    extend(is_walked_[side], graph.variables, false), extend(local_column_[side], graph.variables, -1);
  }
}

std::vector<Region> RegionFinder::find(const SplitModel& model, const std::vector<int32_t>& ambiguous,
                                       bool spans_code) {
  open(model);
  std::vector<Region> regions;
  if (grow(ambiguous, spans_code)) {
    std::vector<std::vector<Place>> places(seeds_.label(region_of_seed_));
    std::sort(near_.begin(), near_.end());
    for (Place place : near_) places[region_of_seed_[seed_of_[place.side][place.check]]].push_back(place);
    for (const std::vector<Place>& own : places) regions.push_back(cut_out(own));
  } else {
    regions.push_back({std::nullopt, std::vector<int32_t>(model.mechanisms())});
    std::iota(regions[0].mechanisms.begin(), regions[0].mechanisms.end(), 0);
  }
  for (const auto [side, check] : near_) {
    seed_of_[side][check] = -1;
    for (int32_t column : model.sectors[side].graph.variables_of[check]) is_walked_[side][column] = false;
  }
  return regions;
}

Region RegionFinder::time_slice(const SplitModel& model, int first, int last) {
  open(model);
  std::vector<Place> places(model.places.begin() + first, model.places.begin() + std::min(last, model.checks));
  std::sort(places.begin(), places.end());
  std::vector<int32_t> cells[2];
  for (const auto [side, check] : places)
    cells[side].push_back((model.sectors[side].rows[check] - first) / model.cell_rows);
  Region region = cut_out(places);
  for (int side = 0; side < model.sides(); ++side) region.model->sectors[side].assign_cells(std::move(cells[side]));
  return region;
}

// Each ambiguous row is a seed, and seeds that reach the same check join. False once they hold most of the model.
bool RegionFinder::grow(const std::vector<int32_t>& ambiguous, bool spans_code) {
  near_.clear();
  seeds_.reset(ambiguous.size());
  const auto add_to_seed = [&](Place place, int seed) {
    int32_t& holder = seed_of_[place.side][place.check];
    if (holder < 0) near_.push_back(place);
    else if (holder != seed) seeds_.join(holder, seed);
    holder = seed;
  };
  for (size_t seed = 0; seed < ambiguous.size(); ++seed) add_to_seed(model_->places[ambiguous[seed]], seed);
  for (size_t step = 0, first = 0, shell = 0; near_.size() <= kWholeShare * model_->checks; ++step) {
    const size_t last = near_.size(), previous_shell = std::exchange(shell, last - first);
    if (step >= kRadius && !(spans_code && shell > kWidening * previous_shell)) return true;
    for (; first < last; ++first) {
      const int seed = seed_of_[near_[first].side][near_[first].check];
      for_neighbours(near_[first], [&](Place place) { add_to_seed(place, seed); });
    }
  }
  return false;
}

// The places are in rising order.
Region RegionFinder::cut_out(const std::vector<Place>& places) {
  for (const auto [side, check] : places) is_inside_[side][check] = true;
  Region region;
  std::vector<Sector> sectors;
  std::vector<int32_t> kept[2];
  int rows = 0;
  for (int side = 0; side < model_->sides(); ++side) {
    const Sector& whole = model_->sectors[side];
    const auto is_inside = [&](int check) { return is_inside_[side][check]; };
    IndexLists columns_of_check;
    std::vector<uint64_t> keys;
    std::vector<WindowRegion> window_regions;
    for (Place place : places) {
      if (place.side != side) continue;
      for (int32_t column : whole.graph.variables_of[place.check]) {
        const IndexSpan checks = whole.graph.checks_of[column];
        if (checks[0] == place.check && std::all_of(checks.begin(), checks.end(), is_inside)) {
          local_column_[side][column] = kept[side].size();
          kept[side].push_back(column);
          keys.push_back(whole.keys[column]);
          // An open column keeps the key that the whole window gave it.
          window_regions.push_back(std::min(whole.window_regions[column], WindowRegion::kBuffer));
        }
        if (local_column_[side][column] >= 0) columns_of_check.items.push_back(local_column_[side][column]);
      }
      columns_of_check.end_list();
    }
    std::vector<int32_t> check_rows(columns_of_check.size());
    for (int32_t& row : check_rows) row = rows++;
    sectors.emplace_back(Graph(std::move(columns_of_check), kept[side].size()), std::move(check_rows), std::move(keys),
                         std::move(window_regions));
  }

  std::vector<ColumnPair> columns_of;
  const auto keep = [&](int mechanism) {
    ColumnPair columns = model_->columns_of[mechanism];
    for (int side : {0, 1})
      if (columns[side] >= 0 && (columns[side] = local_column_[side][columns[side]]) < 0) return;
    region.mechanisms.push_back(mechanism);
    columns_of.push_back(columns);
  };
  for (int side = 0; side < model_->sides(); ++side)
    for (int32_t column : kept[side])
      for (int32_t mechanism : model_->sectors[side].pure[column]) keep(mechanism);
  for (int32_t column : kept[0])
    for (int32_t pair : model_->sectors[0].pairs[column]) keep(model_->paired[pair]);
  for (int side = 0; side < model_->sides(); ++side)
    for (int32_t column : kept[side]) local_column_[side][column] = -1;
  for (const auto [side, check] : places) is_inside_[side][check] = false;
  region.model.emplace(std::move(sectors), std::move(columns_of));
  return region;
}

}  // namespace qptorch
