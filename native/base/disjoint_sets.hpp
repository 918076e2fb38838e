// Union-find over the numbers from zero.
#pragma once

#include <cstdint>
#include <numeric>
#include <vector>

namespace qptorch {

class DisjointSets {
 public:
  void reset(int size) {
    parents_.resize(size);
    std::iota(parents_.begin(), parents_.end(), 0);
  }

  int root(int item) {
    while (parents_[item] != item) item = parents_[item] = parents_[parents_[item]];
    return item;
  }

  void join(int first, int second) {
    const int kept = root(second);
    parents_[root(first)] = kept;
  }

  // Numbers the sets from zero, gives each item its set's number, and returns how many there are.
  int label(std::vector<int32_t>& labels) {
    const int size = parents_.size();
    labels.resize(size);
    int count = 0;
    for (int item = 0; item < size; ++item)
      if (parents_[item] == item) labels[item] = count++;
    for (int item = 0; item < size; ++item) labels[item] = labels[root(item)];
    return count;
  }

 private:
  std::vector<int32_t> parents_;
};

}  // namespace qptorch
