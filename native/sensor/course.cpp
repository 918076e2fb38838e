#include "sensor/course.hpp"

namespace qptorch {
namespace {

constexpr float kLeastOfAState = 1e-12f;  // keeps every course possible, and products of two in range

// Returns the sum that they had.
Floats normalise(Floats* values, int count) {
  Floats sum{};
  for (int i = 0; i < count; ++i) sum += values[i];
  const Floats scale = 1.0f / sum;
  for (int i = 0; i < count; ++i) values[i] *= scale;
  return sum;
}

template <class Visit>
void for_transitions(const SparseMatrix& next, Visit visit) {
  for (int from = 0; from < next.rows(); ++from)
    for (int entry = next.columns_of.starts[from]; entry < next.columns_of.starts[from + 1]; ++entry)
      visit(from, next.columns_of.items[entry], next.values[entry]);
}

}  // namespace

Floats CoursePosterior::infer(const Courses& courses, const std::vector<ByFade>& gains,
                              std::vector<ByFade>& probabilities) {
  const int blocks = gains.size(), states = courses.states();
  likelihoods_.resize(blocks * states), filtered_.resize(blocks * states), message_.resize(states);
  for (int state = 0; state < states; ++state) message_[state] = splat(courses.first[state]);
  Floats evidence{};
  for (int block = 0; block < blocks; ++block) {
    Floats top{}, *const likelihoods = &likelihoods_[block * states], *const filtered = &filtered_[block * states];
    for (Floats gain : gains[block]) top = max(top, gain);
    for (int state = 0; state < states; ++state) {
      const int fade = courses.fades[state];
      likelihoods[state] = exp(fade < 0 ? -top : gains[block][fade] - top) + kLeastOfAState;
      filtered[state] = message_[state] * likelihoods[state];
    }
    evidence += top + log(normalise(filtered, states));
    message_.assign(states, Floats{});
    for_transitions(courses.next,
                    [&](int from, int to, float probability) { message_[to] += probability * filtered[from]; });
  }
  message_.assign(states, splat(1));
  for (int block = blocks - 1; block >= 0; --block) {
    Floats *const likelihoods = &likelihoods_[block * states], *const smoothed = &filtered_[block * states];
    for (int state = 0; state < states; ++state) smoothed[state] *= message_[state];
    normalise(smoothed, states);
    probabilities[block] = {};
    for (int state = 0; state < states; ++state)
      if (courses.fades[state] >= 0) probabilities[block][courses.fades[state]] += smoothed[state];
    next_message_.assign(states, Floats{});
    for_transitions(courses.next, [&](int from, int to, float probability) {
      next_message_[from] += probability * likelihoods[to] * message_[to];
    });
    normalise(next_message_.data(), states);
    message_.swap(next_message_);
  }
  return evidence;
}

}  // namespace qptorch
