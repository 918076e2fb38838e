// Fits one burst of one kind, and says how well it explains a shot. A round has four steps:
//
//  1. BP, with the rates so far, says what the detectors alone hold of each column.
//  2. That gives each place a likelihood for each level of its rate, with the other places as they are.
//  3. The footprint's posterior follows given the course, and then the course's given the footprint.
//  4. The rates move toward the posterior's mean, as far as the likelihood gains by it.
//
// The evidence is BP's log-likelihood of the detections, less the surprise of the footprint and the course.
#pragma once

#include "sensor/burst_model.hpp"
#include "sensor/sites.hpp"

namespace qptorch {

struct BurstShapes {
  Footprints footprints;
  Courses courses;
};

struct BurstSchedule {
  int rounds, first_iterations, iterations;  // of BP, which goes on from round to round
  float memory;                              // the share of the earlier rounds in a place's likelihood
};

// Goes on from rates[places, shots], and writes each shot's log evidence.
void fit_burst(const SiteModel& sites, const BurstShapes& shapes, const BurstKind& kind, BurstSchedule schedule,
               Seen seen, int64_t shots, float* rates, float* evidence, int threads);

}  // namespace qptorch
