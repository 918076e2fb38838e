// The stretches of a long run that are in doubt, each as a shot of its own.
#pragma once

#include "model/region.hpp"
#include "search/shots.hpp"

namespace qptorch {

struct CellRange {
  int first, last;  // half open
};

// With more than so many, a run is seldom cut into slabs; with zero, never.
int most_cells_in_doubt(const SplitModel& model);

// The cells in doubt and those near them, in rising order. Empty if BP on the whole run is likely to cost less.
std::vector<CellRange> slabs_around(const SplitModel& model, IndexSet cells_in_doubt);

bool is_less_sure(const Evidence& ours, const Evidence& theirs);

// Its syndrome is that of the part of an error that lies inside, so any answer to it can take that part's place.
class SlabShot {
 public:
  // Takes that part out of the error.
  SlabShot(const Region& slab, const Shots& whole, int64_t shot, Error& error);
  const Shots& shots() const { return shots_; }
  void put_back(Error& error) const;

  bool converged = false;
  Evidence evidence;

 private:
  const Region& slab_;
  std::vector<uint8_t> syndrome_;
  std::vector<float> priors_;
  Error answer_;
  bool solved_ = false;
  Shots shots_;
};

}  // namespace qptorch
