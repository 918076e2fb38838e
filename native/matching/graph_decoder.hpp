// The lightest error of a graphlike sector, and a sound complementary gap: never more than another class really adds.
#pragma once

#include "matching/slack_loops.hpp"
#include "model/index_set.hpp"

namespace qptorch {

struct EdgeWeights {
  // A column of negative weight is taken as present, and may be removed at the opposite weight.
  void assign(const float* weights, int columns);

  std::vector<Ticks> ticks;  // by column; even and positive
  IndexSet present;          // the columns of negative weight
};

// What a gap up to some limit needs of the weights alone. Shots that share the weights can share this.
struct Survey {
  std::vector<ProbeDistances> boundaries;  // for each probe
  Ticks girth = 0;  // with inner loops: no logical error is lighter, whatever the shot; zero if unknown
};

// After `solve`, `chosen` fires just the given checks, and no search for complements changes it. A complement fires
// the same checks. The sector and the weights must live until the next `solve`.
class GraphDecoder {
 public:
  static constexpr int kNearestOnly = -1;

  // `fired` are the sector's checks. False if no error gives them.
  bool solve(const Sector& sector, const EdgeWeights& weights, const IndexSet& fired);
  const IndexSet& chosen() const { return chosen_; }

  // Where every logical error joins two boundaries, the gap is exact.
  // Past the limit it is infinite, with no complement.
  // Without a survey, this makes one. In a sector with cells it goes on to the other ambiguous clusters: finely, until
  // `fine_cells` are ambiguous, and then only to those far from every earlier one.
  float complementary_gap(float limit, const Survey* survey = nullptr, int fine_cells = kNearestOnly);

  // Differs from the answer by the nearest complement's logical error, and by one for each other ambiguous cluster.
  const IndexSet& complement() const { return complement_; }
  const IndexSet& ambiguous_cells() const { return ambiguous_cells_; }  // in no order, and with repeats

  Survey survey(const Sector& sector, const EdgeWeights& weights, float limit);

 private:
  bool match(const Probe* probe, const IndexSet& fired);
  void gather(IndexSet& columns);
  void match_for(const Probe& probe);
  Ticks gap_of_probe(const Probe& probe, const ProbeDistances& boundaries, Ticks limit);
  bool seal_around(const IndexSet& path);

  const Sector* sector_ = nullptr;
  const EdgeWeights* weights_ = nullptr;
  Matcher matcher_;
  const Probe* matched_for_ = nullptr;  // the probe whose exits the last matching closed
  bool is_matched_ = false;             // the matcher holds the answer, and no complementary search has changed it
  SlackLoops loops_;
  EventQueue queue_;
  ProbeDistances boundaries_;
  IndexSet fired_;   // with the checks of the present columns toggled
  IndexSet probed_;  // the answer or the complement of the probe at hand
  IndexSet chosen_, complement_, path_, scratch_;
  int fine_cells_ = kNearestOnly;
  IndexSet ambiguous_cells_;
  std::vector<uint8_t> is_sealed_;  // by cell
};

}  // namespace qptorch
