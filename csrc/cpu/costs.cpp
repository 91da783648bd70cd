#include "costs.h"

#include <algorithm>

namespace kanops {
namespace {

// The nanoseconds of each kind of work, by engine. They are least-squares fits to random shapes
// under AVX-512 and AVX2, on a Skylake Xeon and, for splines, a Sapphire Rapids too.
// scripts/fit_cpu_costs.py makes such a fit, and benchmarks/test_sweep.py shows how well they
// choose.
// clang-format off
constexpr Work kSplineForward[] = {
    //           products  expansions  weights  results  extra   inputs  knots
    /* direct */ {1.06,    53.3,       0.808,   6.24,    0,      0,      0},
    /* stream */ {0.252,   6.43,       2.26,    5.73,    0,      107,    0},
    /* narrow */ {0.195,   1.87,       0.247,   6.98,    2.5,    175,    2.98},
    /* dense  */ {0.2,     1.1,        4.65,    7.89,    0.146,  76.5,   16.8},
    /* sparse */ {1.32,    4.16,       3.09,    6.25,    7.84,   198,    5.4},
    /* window */ {1.03,    1.55,       0.0542,  12.9,    5.77,   122,    0.222},
};
constexpr Work kSplineBackward[] = {
    //           products  expansions  weights  results  extra   inputs  knots
    /* direct */ {},
    /* stream */ {},
    /* narrow */ {0.396,   6.17,       3.21,    8.35,    11.5,   214,    0},
    /* dense  */ {0.418,   5.27,       18.2,    11,      0.0754, 181,    0},
    /* sparse */ {2.61,    7.97,       12.5,    6.35,    21.5,   0,      0},
    /* window */ {2.28,    4.84,       2.17,    14.7,    38.5,   34.2,   0},
};
constexpr Work kOtherForward[] = {
    //           products  expansions  weights  results  extra   inputs  knots
    /* direct */ {},
    /* stream */ {0.226,   7.5,        1.8,     8.5,     0,      1.5,    0},
    /* narrow */ {0.169,   2.6,        0,       6.1,     0,      59,     1.8},
    /* dense  */ {0.145,   1.8,        3.95,    7.7,     0.22,   0,      11.5},
};
constexpr Work kOtherBackward[] = {
    //           products  expansions  weights  results  extra   inputs  knots
    /* direct */ {},
    /* stream */ {},
    /* narrow */ {0.349,   7.55,       1.32,    5.6,     0,      126,    0},
    /* dense  */ {0.302,   7,          11.1,    7.55,    0.19,   88,     0},
};
// clang-format on

// The nanoseconds for one edge on one vector of a wavelet layer. They are rough, since they only
// choose between two engines and whether to use threads.
constexpr double kWaveletForward = 3;
constexpr double kWaveletBackward = 6;
constexpr double kWaveletDerivative = 12;
constexpr double kSumOfLanes = 10;

// The engines that take the weights as they lie are never the best beyond these rows.
constexpr Index kFewRows = 64;

// The weights are read once for each block of about this many rows.
constexpr Index kTypicalRowBlock = 512;

constexpr Index kCubic = 3;

const Work& costs_of(Engine engine, Kind kind, bool backward) {
  if (kind == Kind::spline) return (backward ? kSplineBackward : kSplineForward)[int(engine)];
  return (backward ? kOtherBackward : kOtherForward)[int(engine)];
}

double total_nanoseconds(const Work& counts, const Work& costs) {
  return counts.products * costs.products + counts.expansions * costs.expansions +
         counts.weights * costs.weights + counts.results * costs.results +
         counts.extra * costs.extra + counts.inputs * costs.inputs + counts.knots * costs.knots;
}

// Rows are taken in panels of two vectors.
double count_row_vectors(const Shape& s) { return 2 * ceil_div(s.rows, 2 * s.lanes); }

double wavelet_nanoseconds(Engine engine, const Shape& s, bool backward) {
  double each = backward ? kWaveletBackward : kWaveletForward;
  if (s.derivative) each = kWaveletDerivative;
  if (engine == Engine::direct) {
    // This engine divides by the scale for every row, which doubles the time.
    const double per_result = 2 * each * ceil_div(s.inputs, s.lanes) + kSumOfLanes;
    return double(s.groups) * s.rows * s.outputs * per_result;
  }
  return each * s.groups * s.inputs * s.outputs * count_row_vectors(s);
}

}  // namespace

bool can_run(Engine engine, const Shape& s, bool backward) {
  const bool wavelet = s.kind == Kind::wavelet;
  const bool spline = s.kind == Kind::spline;
  const bool few_rows = !backward && !s.derivative && s.rows <= kFewRows;
  switch (engine) {
    case Engine::direct:
      return few_rows && (wavelet || (spline && s.variant == kCubic));
    case Engine::stream:
      return few_rows && !wavelet;
    case Engine::narrow:
    case Engine::dense:
      return !wavelet;
    case Engine::sparse:
      return spline;
    case Engine::window:
      return spline && s.variant < kWindow && s.bases >= kWindow;
    case Engine::wavelet:
      return wavelet;
  }
  return false;
}

Work count_work(Engine engine, const Shape& s) {
  const double rows = s.rows;
  const double inputs = s.inputs;
  const double outputs = s.outputs;
  const double features = s.bases + 1;
  const double blocks = ceil_div(s.rows, kTypicalRowBlock);
  const double output_vectors = ceil_div(s.outputs, s.lanes);
  const double row_vectors = count_row_vectors(s);
  Work w{};
  w.expansions = row_vectors * inputs * features;
  w.weights = inputs * output_vectors * features * blocks;
  w.results = rows * output_vectors;
  w.inputs = inputs * blocks;
  w.knots = inputs * features * blocks;
  if (engine == Engine::direct) {
    w.products = rows * inputs * outputs;
    w.expansions = rows * inputs;
    w.results = rows * outputs;
  } else if (engine == Engine::stream) {
    w.weights = outputs * ceil_div(s.inputs * (s.bases + 1), s.lanes);
    w.products = rows * w.weights;
    w.results = rows * outputs;
  } else if (engine == Engine::narrow) {
    w.products = w.expansions * outputs;
    w.weights = w.knots * outputs;
    w.results = row_vectors * output_vectors * s.lanes;
    if (s.kind == Kind::spline) w.extra = w.inputs * outputs;  // It scales each edge.
  } else if (engine == Engine::window) {
    w.products = rows * inputs * outputs;
    w.expansions = row_vectors * s.lanes * inputs;
    w.weights = w.knots * outputs;
    w.results = row_vectors * output_vectors * s.lanes;
    w.extra = w.inputs * outputs;  // It starts a loop for each edge.
  } else if (engine == Engine::dense) {
    w.extra = rows * inputs * features;  // It broadcasts each feature.
    w.products = w.extra * output_vectors;
  } else {
    // A product is one of a cubic spline: order + 1 bases and the SiLU.
    w.products = rows * inputs * output_vectors * (s.variant + 2) / (kCubic + 2);
    w.expansions = row_vectors * s.lanes * inputs;
    const double strips = ceil_div(s.outputs, s.strip_outputs());
    w.extra = w.inputs * strips * std::min(s.rows, s.bases);  // It moves to another span.
  }
  return w;
}

double estimated_nanoseconds(Engine engine, const Shape& s, bool backward) {
  if (s.kind == Kind::wavelet) return wavelet_nanoseconds(engine, s, backward);
  return s.groups * total_nanoseconds(count_work(engine, s), costs_of(engine, s.kind, backward));
}

}  // namespace kanops
