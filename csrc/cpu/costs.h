// Which engines can run a pass, and how long each would take.
#pragma once

#include "tiling.h"

namespace kanops {

bool can_run(Engine engine, const Shape& shape, bool backward);

// On two threads, apart from the cost of making any call.
double estimated_nanoseconds(Engine engine, const Shape& shape, bool backward);

}  // namespace kanops
