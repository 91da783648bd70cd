// Where an input lies in a frozen layer's tables.
#pragma once

#include "rows.h"
#include "tables.h"

namespace kanops::KANOPS_TARGET {

struct Place {
  Vec cells;     // from the start of the table, or 0 outside it
  Mask inside;   // false for NaN, and past `count`
  Mask outside;  // false past `count`
};

// Places up to `count` inputs of one row, from `input` on.
KANOPS_INLINE Place place_inputs(const Tables<Real>& tables, Index row, Index group, Index input,
                                 Index count) {
  const Real* start = tables.ranges + 2 * group * tables.inputs + input;
  const Real* x = tables.x + (row * tables.groups + group) * tables.inputs + input;
  const Vec cells =
      (load_first(x, count) - load_first(start, count)) * load_first(start + tables.inputs, count);
  const Mask exists = lane_numbers(kEachLane) < Int(least(count, kLanes));
  const Mask inside = (cells >= 0) & (cells < Real(tables.cells)) & exists;
  return {keep(inside, cells), inside, exists & ~inside};
}

}  // namespace kanops::KANOPS_TARGET
