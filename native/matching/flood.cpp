// How regions spread. A shrinking region is not followed: a node that it has left has a negative depth.
#include "matching/matcher.hpp"

namespace qptorch {

void Matcher::wake(int32_t node, Ticks wait) {
  const Ticks time = agenda_.now() + wait;
  if (time < std::min(nodes_[node].alarm, end_)) agenda_.push(nodes_[node].alarm = time, node);
}

// Does what is due along the node's edges, and sets its alarm for the next thing.
void Matcher::visit(int32_t at) {
  const Node node = nodes_[at];
  const Cover own = cover(node);
  if (own.depth < 0 || own.slope < 0) return;
  const auto touch = [&](int32_t other, int32_t path) {
    wake(at, 0);
    meet({node.source, other, path});
  };
  Ticks least = kNever;
  const Ticks* own_shore = nullptr;  // if the node's region holds one: the distances from it
  for (int side = 0; shores_ && side < 2; ++side) {
    if (own.clock == defects_[shore_defect_ + side].clock) own_shore = shores_->sides[side].distances.data();
    else if (!(least = std::min(least, wait_for_shore(side, at, own))))
      return touch(shore_defect_ + side, add_step(kFromShore + side, node.step, kNone, at));
  }

  // Whether a neighbour was ever claimed cannot be predicted, so the free ones are sorted out without a branch.
  const Span<Arc> all = graph_->arcs_of(at);
  for (const Arc* arcs = all.begin(); arcs < all.end(); arcs += 32) {
    uint32_t eventful = 0;
    Ticks lightest = kNever;
    for (int i = 0, count = std::min<int>(all.end() - arcs, 32); i < count; ++i) {
      const Ticks weight = weights_[arcs[i].column];
      const bool is_plain = is_free(arcs[i].to) & (weight > own.depth);
      eventful |= uint32_t{!is_plain} << i;
      lightest = std::min(lightest, weight | (is_plain ? 0 : kNever));
    }
    if (own.slope && lightest < kNever) least = std::min(least, lightest - own.depth);
    for (; eventful; eventful &= eventful - 1) {
      const Arc arc = arcs[__builtin_ctz(eventful)];
      Ticks wait = weights_[arc.column] - own.depth;
      if (arc.to == kBoundary) {
        if (!own.slope || shores_ || (probe_ && probe_->roles[arc.column] == Role::kClosed)) continue;
        if (!wait) return touch(kBoundary, add_step(arc.column, node.step, kNone));
      } else if (const Cover other = cover(nodes_[arc.to]); other.depth >= 0 && other.slope >= 0) {
        if (other.clock == own.clock || !(own.slope | other.slope)) continue;
        wait = (wait - other.depth) >> (own.slope & other.slope);
        if (!wait) return touch(nodes_[arc.to].source, add_step(arc.column, node.step, nodes_[arc.to].step));
      } else {
        // A defect keeps its own node. It shrinks to nothing just when that could be taken, and then grows again.
        if (!own.slope || (other.clock != kNone && !nodes_[arc.to].distance)) continue;
        if (own_shore && own_shore[arc.to] - agenda_.now() <= wait) continue;
        if (!wait) {
          claim(node, arc);
          continue;
        }
      }
      least = std::min(least, wait);
    }
  }
  if (least < kNever) wake(at, least);
}

void Matcher::claim(const Node& from, Arc arc) {
  Node& node = nodes_[arc.to];
  int32_t& last_step = defects_[from.source].last_step;
  node.source = from.source, node.distance = from.distance + weights_[arc.column];
  node.step = last_step = add_step(arc.column, from.step, kNone, arc.to, last_step);
  wake(arc.to, 0);
}

// A shore's region is never drawn: it covers the nodes whose distance from the shore is below the time.
Ticks Matcher::wait_for_shore(int side, int32_t node, Cover own) const {
  const Ticks distance = shores_->sides[side].distances[node];
  return distance == kNever ? kNever : (distance - agenda_.now() - own.depth) >> own.slope;
}

void Matcher::set_slope(int32_t index, int slope) {
  Region& region = regions_[index];
  Clock& clock = clocks_[region.clock];
  const Ticks now = agenda_.now(), reading = clock.at(now);
  const bool is_faster = slope > clock.slope;
  clock.intercept = reading - slope * now, clock.slope = slope;
  region.alarm = kNever;
  if (slope < 0) agenda_.push(region.alarm = now + reading - region.birth, ~index);
  if (is_faster) wake_nodes(index);
}

// Also lets go of the nodes that the region has left, which it would otherwise seem to cover as it grows again.
void Matcher::wake_nodes(int32_t region) {
  for (int32_t left = regions_[region].size, index = regions_[region].first_defect; left--;) {
    Defect& defect = defects_[index];
    const Ticks radius = defect.offset + clocks_[defect.clock].at(agenda_.now());
    for (int32_t* step = &defect.last_step; *step != kNone;) {
      Node& node = nodes_[steps_[*step].node];
      if (node.step == *step && node.distance <= radius) {
        wake(steps_[*step].node, 0);
        step = &steps_[*step].next;
        continue;
      }
      if (node.step == *step) node.source = node.step = kNone;
      *step = steps_[*step].next;
    }
    index = defect.next;
  }
}

Ticks Matcher::slack(int32_t node, Arc arc) const {
  const Ticks weight = weights_[arc.column];
  const Cover own = cover(nodes_[node]), other = arc.to == kBoundary ? cover({}) : cover(nodes_[arc.to]);
  if (own.depth < 0 || other.depth < 0 || own.clock != other.clock)
    return weight - std::max(own.depth, 0) - std::max(other.depth, 0);
  if (nodes_[node].source == nodes_[arc.to].source) return std::max(weight - std::abs(own.depth - other.depth), 0);
  return std::max(weight - own.depth - other.depth, 0);
}

}  // namespace qptorch
