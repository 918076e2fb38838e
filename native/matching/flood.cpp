// How regions spread. A shrinking region is not followed: a node that it has left has a negative local radius.
#include "matching/matcher.hpp"

namespace qptorch {

void Matcher::schedule_node(int32_t node, Ticks wait) {
  const Ticks time = queue_.now() + wait;
  if (time < std::min(nodes_[node].next_event, end_)) queue_.push(nodes_[node].next_event = time, node);
}

// Does what is due along the node's edges, and schedules its next event.
void Matcher::look_at_node(int32_t at) {
  const Node node = nodes_[at];
  const LocalRadius own = local_radius(node);
  if (own.radius < 0 || own.slope < 0) return;
  const auto collide = [&](int32_t other, int32_t path) {
    schedule_node(at, 0);
    handle_collision({node.source, other, path});
  };
  Ticks least = kNever;
  const Ticks* own_boundary = nullptr;  // if the node's region holds one: the distances from it
  for (int side = 0; boundaries_ && side < 2; ++side) {
    if (own.clock == defects_[boundary_defect_ + side].clock) own_boundary = boundaries_->sides[side].distances.data();
    else if (!(least = std::min(least, time_to_boundary(side, at, own))))
      return collide(boundary_defect_ + side, add_step(kFromBoundary + side, node.step, kNone, at));
  }

  // Whether a neighbour was ever reached cannot be predicted, so the free ones are sorted out without a branch.
  const Span<Arc> all = graph_->arcs_of(at);
  for (const Arc* arcs = all.begin(); arcs < all.end(); arcs += 32) {
    uint32_t eventful = 0;
    Ticks lightest = kNever;
    for (int i = 0, count = std::min<int>(all.end() - arcs, 32); i < count; ++i) {
      const Ticks weight = weights_[arcs[i].column];
      const bool is_plain = is_free(arcs[i].to) & (weight > own.radius);
      eventful |= uint32_t{!is_plain} << i;
      lightest = std::min(lightest, weight | (is_plain ? 0 : kNever));
    }
    if (own.slope && lightest < kNever) least = std::min(least, lightest - own.radius);
    for (; eventful; eventful &= eventful - 1) {
      const Arc arc = arcs[__builtin_ctz(eventful)];
      Ticks wait = weights_[arc.column] - own.radius;
      if (arc.to == kBoundary) {
        if (!own.slope || boundaries_ || (probe_ && probe_->roles[arc.column] == Role::kClosed)) continue;
        if (!wait) return collide(kBoundary, add_step(arc.column, node.step, kNone));
      } else if (const LocalRadius other = local_radius(nodes_[arc.to]); other.radius >= 0 && other.slope >= 0) {
        if (other.clock == own.clock || !(own.slope | other.slope)) continue;
        wait = (wait - other.radius) >> (own.slope & other.slope);
        if (!wait) return collide(nodes_[arc.to].source, add_step(arc.column, node.step, nodes_[arc.to].step));
      } else {
        // A defect keeps its own node. It shrinks to nothing just when that could be taken, and then grows again.
        if (!own.slope || (other.clock != kNone && !nodes_[arc.to].distance)) continue;
        if (own_boundary && own_boundary[arc.to] - queue_.now() <= wait) continue;
        if (!wait) {
          arrive_at_empty_node(node, arc);
          continue;
        }
      }
      least = std::min(least, wait);
    }
  }
  if (least < kNever) schedule_node(at, least);
}

void Matcher::arrive_at_empty_node(const Node& from, Arc arc) {
  Node& node = nodes_[arc.to];
  int32_t& last_step = defects_[from.source].last_step;
  node.source = from.source, node.distance = from.distance + weights_[arc.column];
  node.step = last_step = add_step(arc.column, from.step, kNone, arc.to, last_step);
  schedule_node(arc.to, 0);
}

// A boundary's region is never drawn: it covers the nodes whose distance to the boundary is below the time.
Ticks Matcher::time_to_boundary(int side, int32_t node, LocalRadius own) const {
  const Ticks distance = boundaries_->sides[side].distances[node];
  return distance == kNever ? kNever : (distance - queue_.now() - own.radius) >> own.slope;
}

void Matcher::set_slope(int32_t index, int slope) {
  Region& region = regions_[index];
  Clock& clock = clocks_[region.clock];
  const Ticks now = queue_.now(), reading = clock.at(now);
  const bool is_faster = slope > clock.slope;
  clock.intercept = reading - slope * now, clock.slope = slope;
  region.next_event = kNever;
  if (slope < 0) queue_.push(region.next_event = now + reading - region.created_at, ~index);
  if (is_faster) reschedule_nodes(index);
}

// Also lets go of the nodes that the region has left, which it would otherwise seem to cover as it grows again.
void Matcher::reschedule_nodes(int32_t region) {
  for (int32_t left = regions_[region].size, index = regions_[region].first_defect; left--;) {
    Defect& defect = defects_[index];
    const Ticks radius = defect.offset + clocks_[defect.clock].at(queue_.now());
    for (int32_t* step = &defect.last_step; *step != kNone;) {
      Node& node = nodes_[steps_[*step].node];
      if (node.step == *step && node.distance <= radius) {
        schedule_node(steps_[*step].node, 0);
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
  const LocalRadius own = local_radius(nodes_[node]);
  const LocalRadius other = arc.to == kBoundary ? local_radius({}) : local_radius(nodes_[arc.to]);
  if (own.radius < 0 || other.radius < 0 || own.clock != other.clock)
    return weight - std::max(own.radius, 0) - std::max(other.radius, 0);
  if (nodes_[node].source == nodes_[arc.to].source) return std::max(weight - std::abs(own.radius - other.radius), 0);
  return std::max(weight - own.radius - other.radius, 0);
}

}  // namespace qptorch
