#include "costs.h"

#include <algorithm>

namespace kanops {
namespace {

// How often an engine does each of its kinds of work, or the nanoseconds that one takes.
struct Work {
  double products, expansions, weights, results, extra, inputs, knots;

  double operator*(const Work& w) const {
    return products * w.products + expansions * w.expansions + weights * w.weights +
           results * w.results + extra * w.extra + inputs * w.inputs + knots * w.knots;
  }
};

// By engine: least-squares fits to random shapes on a Skylake Xeon, under AVX-512 and AVX2.
// benchmarks/test_sweep.py shows how well they choose on other shapes.
constexpr Work kSplineForward[] = {{0.96, 70, 1.2, 2.7, 0, 0, 0},
                                   {0.194, 8.1, 2.45, 6.3, 0, 126, 0},
                                   {0.174, 1.63, 0.27, 6.85, 1.86, 195, 5.45},
                                   {0.178, 0.755, 5.05, 8.4, 0.15, 0, 28.2},
                                   {1.235, 3.19, 3.26, 6.3, 7.35, 269, 7.95}};
constexpr Work kSplineBackward[] = {{},
                                    {},
                                    {0.354, 6.2, 3.27, 8.85, 4.37, 296, 0},
                                    {0.358, 6.05, 20.7, 11.3, 0.039, 210, 0},
                                    {2.065, 7.05, 14.3, 7.7, 28.4, 0, 0}};
constexpr Work kForward[] = {{},
                             {0.226, 7.5, 1.8, 8.5, 0, 1.5, 0},
                             {0.169, 2.6, 0, 6.1, 0, 59, 1.8},
                             {0.145, 1.8, 3.95, 7.7, 0.22, 0, 11.5}};
constexpr Work kBackward[] = {
    {}, {}, {0.349, 7.55, 1.32, 5.6, 0, 126, 0}, {0.302, 7, 11.1, 7.55, 0.19, 88, 0}};

Work work_of(Engine engine, const Shape& s) {
  const double rows = s.rows, inputs = s.inputs, outputs = s.outputs, features = s.bases + 1;
  const double blocks = ceil_div(s.rows, 512), vectors = ceil_div(s.outputs, s.lanes);
  const double row_vectors = 2 * ceil_div(s.rows, 2 * s.lanes);
  Work w{};
  w.expansions = row_vectors * inputs * features;
  w.weights = inputs * vectors * features * blocks;
  w.results = rows * vectors;
  w.inputs = inputs * blocks, w.knots = inputs * features * blocks;
  if (engine == Engine::direct) {
    w.products = rows * inputs * outputs, w.expansions = rows * inputs, w.results = rows * outputs;
  } else if (engine == Engine::stream) {
    w.weights = outputs * ceil_div(s.inputs * (s.bases + 1), s.lanes);
    w.products = rows * w.weights, w.results = rows * outputs;
  } else if (engine == Engine::narrow) {
    w.products = w.expansions * outputs, w.weights = w.knots * outputs;
    w.results = row_vectors * vectors * s.lanes;
    w.extra = s.kind == Kind::spline ? w.inputs * outputs : 0;  // scaling each edge
  } else if (engine == Engine::dense) {
    w.extra = rows * inputs * features;  // broadcasts
    w.products = w.extra * vectors;
  } else {
    w.products = rows * inputs * vectors * (s.variant + 2) / 5;
    w.expansions = row_vectors * s.lanes * inputs;
    const double strips = ceil_div(s.outputs, s.registers / 8 * s.lanes);
    w.extra = w.inputs * strips * std::min(s.rows, s.bases);  // moves to another span
  }
  return w;
}

}  // namespace

bool can_run(Engine engine, const Shape& s, bool backward) {
  const bool wavelet = s.kind == Kind::wavelet, spline = s.kind == Kind::spline;
  const bool few_rows = !backward && !s.derivative && s.rows <= 64;
  switch (engine) {
    case Engine::direct:
      return few_rows && (wavelet || (spline && s.variant == 3));
    case Engine::stream:
      return few_rows && !wavelet;
    case Engine::narrow:
    case Engine::dense:
      return !wavelet;
    case Engine::sparse:
      return spline;
    case Engine::wavelet:
      return wavelet;
  }
  return false;
}

double estimated_nanoseconds(Engine engine, const Shape& s, bool backward) {
  if (s.kind != Kind::wavelet) {
    const Work* spline = backward ? kSplineBackward : kSplineForward;
    const Work* costs = s.kind == Kind::spline ? spline : backward ? kBackward : kForward;
    return s.groups * (work_of(engine, s) * costs[int(engine)]);
  }
  const double each = s.derivative ? 12 : backward ? 6 : 3;  // for a vector
  if (engine == Engine::direct)
    return double(s.groups) * s.rows * s.outputs * (2 * each * ceil_div(s.inputs, s.lanes) + 10);
  return each * s.groups * s.inputs * s.outputs * 2 * ceil_div(s.rows, 2 * s.lanes);
}

}  // namespace kanops
