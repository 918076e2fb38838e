// The parts of a shot around its ambiguous clusters, each as a model of its own.
#pragma once

#include <optional>

#include "base/disjoint_sets.hpp"
#include "model/sectors.hpp"

namespace qptorch {

struct Region {
  std::optional<SplitModel> model;  // empty where the region is most of the shot, which then stands for it
  std::vector<int32_t> mechanisms;  // of the whole model, for each of the region's
};

class RegionFinder {
 public:
  // The connected sets of checks near an ambiguous row, with the mechanisms that stay inside. Where the complements are
  // not known, a region must hold whole logical errors: with `spans_code` it grows until it only gets longer.
  std::vector<Region> find(const SplitModel& model, const std::vector<int32_t>& ambiguous, bool spans_code);

  // The rows from `first` up to `last` of a long run.
  Region time_slice(const SplitModel& model, int first, int last);

 private:
  void open(const SplitModel& model);
  template <class Visit>
  void for_neighbours(Place place, Visit visit);
  bool grow(const std::vector<int32_t>& ambiguous, bool spans_code);
  Region cut_out(const std::vector<Place>& places);

  const SplitModel* model_ = nullptr;
  std::vector<Place> near_;
  DisjointSets seeds_;
  std::vector<int32_t> region_of_seed_;
  // These are as long as the model, and are left blank after each use, so that a use costs only what it touches.
  std::vector<int32_t> seed_of_[2];
  std::vector<uint8_t> is_walked_[2], is_inside_[2];
  std::vector<int32_t> local_column_[2];
};

}  // namespace qptorch
