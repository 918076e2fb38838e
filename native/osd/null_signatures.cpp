#include "osd/null_signatures.hpp"

#include "osd/basis.hpp"

namespace qptorch {

void find_null_signatures(SplitModel& model) {
  Basis basis;
  for (Sector& sector : model.sectors) {
    basis.reset(sector.graph, std::make_unique<bool[]>(sector.graph.checks).get());
    // Light columns first: they keep the images short.
    for (int weight : {1, 2, 3, INT32_MAX})
      for (int column = 0; column < sector.graph.variables; ++column)
        if (sector.graph.checks_of[column].size() <= weight) basis.add(column);
    for (int check = 0; check < sector.graph.checks; ++check) sector.null_signatures.push_back(basis.signature(check));
  }
}

}  // namespace qptorch
