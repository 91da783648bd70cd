// Which engines can run a pass, and how long each would take.
#pragma once

#include "tiling.h"

namespace kanops {

// How often an engine does each of its kinds of work, or the nanoseconds that one takes.
struct Work {
  double products;    // multiply-adds of vectors
  double expansions;  // bases evaluated
  double weights;     // weights read or packed
  double results;     // outputs written
  double extra;       // what one engine alone does: see count_work
  double inputs;      // setting up an input for a block of rows
  double knots;       // setting up each of its bases
};

bool can_run(Engine engine, const Shape& shape, bool backward);

// The work in one group of a layer that is no wavelet layer.
Work count_work(Engine engine, const Shape& shape);

// On two threads, apart from the cost of making any call.
double estimated_nanoseconds(Engine engine, const Shape& shape, bool backward);

}  // namespace kanops
