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

// By engine: least-squares fits to random shapes under AVX-512 and AVX2, on a Skylake Xeon and, for
// splines, a Sapphire Rapids too. benchmarks/test_sweep.py shows how they choose on other shapes.
constexpr Work kSplineForward[] = {
    {1.06, 53.3, 0.808, 6.24, 0, 0, 0},         {0.252, 6.43, 2.26, 5.73, 0, 107, 0},
    {0.195, 1.87, 0.247, 6.98, 2.5, 175, 2.98}, {0.2, 1.1, 4.65, 7.89, 0.146, 76.5, 16.8},
    {1.32, 4.16, 3.09, 6.25, 7.84, 198, 5.4},   {1.03, 1.55, 0.0542, 12.9, 5.77, 122, 0.222}};
constexpr Work kSplineBackward[] = {{},
                                    {},
                                    {0.396, 6.17, 3.21, 8.35, 11.5, 214, 0},
                                    {0.418, 5.27, 18.2, 11, 0.0754, 181, 0},
                                    {2.61, 7.97, 12.5, 6.35, 21.5, 0, 0},
                                    {2.28, 4.84, 2.17, 14.7, 38.5, 34.2, 0}};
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
  } else if (engine == Engine::window) {
    w.products = rows * inputs * outputs, w.expansions = row_vectors * s.lanes * inputs;
    w.weights = w.knots * outputs, w.extra = w.inputs * outputs;
    w.results = row_vectors * vectors * s.lanes;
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
    case Engine::window:
      return spline && s.variant < kWindow && s.bases >= kWindow;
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
