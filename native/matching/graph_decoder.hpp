// The cheapest error of a sector that is a graph, and a sound gap: never more than another class really costs.
#pragma once

#include "matching/slack_loops.hpp"
#include "model/index_set.hpp"

namespace qptorch {

struct Weights {
  // A column of negative cost is taken as present, and may be removed at the opposite cost.
  void assign(const float* costs, int columns);

  std::vector<Ticks> ticks;
  IndexSet present;
};

// What a gap up to some limit needs of the weights alone. Shots that share the weights can share this.
struct Survey {
  std::vector<Shores> shores;  // for each probe
  Ticks girth = 0;            // with inner loops: no logical error is lighter, whatever the shot; zero if unknown
};

class GraphDecoder {
 public:
  static constexpr int kNearestOnly = -1;

  // `fired` are the sector's checks. False if no error gives them.
  bool solve(const Sector& sector, const Weights& weights, const IndexSet& fired);
  const IndexSet& chosen() const { return chosen_; }

  // Where every logical error joins two boundaries, the gap is exact. Past the limit it is infinite, with no rival.
  // Without a survey, this makes one. In a sector with cells it goes on to the other places in doubt: finely, until
  // `fine_cells` are in doubt, and then only to those far from every earlier one.
  float challenge(float limit, const Survey* survey = nullptr, int fine_cells = kNearestOnly);

  // Differs from the answer by the nearest rival's logical error, and by one more for each other place in doubt.
  const IndexSet& rival() const { return rival_; }
  const IndexSet& cells_in_doubt() const { return cells_in_doubt_; }  // in no order, and with repeats

  Survey survey(const Sector& sector, const Weights& weights, float limit);

 private:
  bool match(const Probe* probe, const IndexSet& fired);
  void gather(IndexSet& columns);
  void match_for(const Probe& probe);
  Ticks ask(const Probe& probe, const Shores& shores, Ticks limit);
  bool seal_around(const IndexSet& path);

  const Sector* sector_ = nullptr;
  const Weights* weights_ = nullptr;
  Matcher matcher_;
  const Probe* matched_for_ = nullptr;
  bool is_matched_ = false;  // the matcher holds the answer, and no challenge has changed it
  SlackLoops loops_;
  Agenda agenda_;
  Shores shores_;
  IndexSet fired_, chosen_, rival_, probed_, path_, scratch_;
  int fine_cells_ = kNearestOnly;
  IndexSet cells_in_doubt_;
  std::vector<uint8_t> is_sealed_;  // by cell
};

}  // namespace qptorch
