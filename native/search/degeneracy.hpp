// How many errors of a class are nearly as likely as its lightest one.
//
// Any one or two of an error's mechanisms can often be exchanged for two others that flip the same. The exchanges are
// taken as independent, so each multiplies the error's probability by one plus its own odds.
#pragma once

#include <unordered_map>

#include "model/lift.hpp"

namespace qptorch {

// The model and the weights must not change between `open` and the last use, as results are cached.
class Degeneracy {
 public:
  void open(const SplitModel& model, const float* weights);

  // The logarithm of that product, over the exchanges that involve a mechanism outside `shared`.
  float entropy(const Error& error, const Error& shared);

 private:
  struct Slot {
    uint64_t effect = 0;
    int32_t mechanism = -1;
  };

  void index();
  int find(uint64_t effect) const;
  float entropy_of(int first, int second);
  double odds_of_exchange(int first, int second);

  const SplitModel* model_ = nullptr;
  const float* weights_ = nullptr;
  bool is_indexed_ = false;  // the tables are built at the first use, as most searches need none
  std::vector<uint64_t> effects_;  // a hash of what each mechanism flips; the XOR of two is that of their sum
  std::vector<Slot> table_;  // mechanisms by effect, with linear probing; at most a third full
  std::vector<uint64_t> filter_;  // a bit for each hash, to turn absent ones away within the cache
  std::unordered_map<uint64_t, float> known_;  // the entropy of each pair that was asked for
  IndexSet rows_;
};

}  // namespace qptorch
