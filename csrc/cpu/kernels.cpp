// Cuts a call into tasks and hands them to an engine. Compiled for each instruction set and dtype.
#include "dense.h"
#include "direct.h"
#include "peak.h"
#include "spline.h"
#include "wavelet.h"

namespace kanops::KANOPS_TARGET {
namespace {

Shape shape_of(const Call& c) {
  const Index rows = c.pairs ? c.bounds[1] - c.bounds[0] : c.rows;
  return {c.kind, c.variant, rows, c.groups, c.inputs, c.outputs, c.bases, kLanes, sizeof(Real)};
}

// Calls visit(gradient, values in it for each edge) for the wanted gradients of the edges.
template <class Visit>
void each_edge_gradient(const Call& call, Visit visit) {
  if (call.grads.weight) visit(&Edges<Real>::weight, call.bases);
  for (auto field : {&Edges<Real>::scale, &Edges<Real>::shift, &Edges<Real>::base}) {
    if (call.grads.*field) visit(field, 1);
  }
}

void clear_gradients(const Task& task) {
  each_edge_gradient(task.call, [&](auto field, Index size) {
    for (Index o = 0; o < task.outputs.count; ++o) {
      std::memset(task.grads.*field + task.edge(o, task.inputs.first) * size, 0,
                  task.inputs.count * size * sizeof(Real));
    }
  });
}

void sum_bias_gradient(const Task& task) {
  const Index outputs = task.call.outputs;
  Real* bias = task.grads.bias + task.group * outputs;
  std::memset(bias, 0, outputs * sizeof(Real));
  constexpr Index rows = 32;  // few enough for their cache lines to outlast a sweep of the outputs
  for (Index first = 0; first < task.rows.count; first += rows) {
    const RowBlock block(task.call, task.group, task.rows.piece(first, rows));
    for (Index o = 0; o < outputs; o += kLanes) {
      Vec total{};
      for (Index r = 0; r < block.count; ++r) total += block.dy(r, o, outputs - o);
      add_first(bias + o, total, outputs - o);
    }
  }
}

// The dense engine gives the gradient of scale * weight. This splits it between the two.
void apply_scale_rule(const Task& task) {
  const Edges<const Real>& edges = task.call.edges;
  const Index bases = task.call.bases;
  for (Index o = 0; o < task.outputs.count; ++o) {
    for (Index e = task.edge(o, task.inputs.first); e < task.edge(o, task.inputs.end()); ++e) {
      Real* gradient = task.grads.weight + e * bases;
      const Real *weight = edges.weight + e * bases, scale = edges.scale[e];
      Vec total{};
      Index m = 0;
      for (; m + kLanes <= bases; m += kLanes) {
        total += load(gradient + m) * load(weight + m);
        store(gradient + m, load(gradient + m) * scale);
      }
      Real rest = 0;
      for (; m < bases; ++m) rest += gradient[m] * weight[m], gradient[m] *= scale;
      if (task.grads.scale) task.grads.scale[e] = sum(total) + rest;
    }
  }
}

void backward_task(const Task& task) {
  const Call& call = task.call;
  if (task.grads.bias && task.inputs.first == 0) sum_bias_gradient(task);
  bool wanted = call.dx;
  each_edge_gradient(call, [&](auto, Index) { wanted = true; });
  if (!wanted) return;
  if (task.tiling.engine == Engine::sparse && task.rows.count) return spline_backward(task);
  clear_gradients(task);
  if (call.kind == Kind::wavelet) return wavelet_backward(task);
  if (task.rows.count) dense_backward(task);
  if (call.edges.scale && task.grads.weight) apply_scale_rule(task);
}

}  // namespace

Engine forward(const Call& call, int threads) {
  const Shape shape = shape_of(call);
  if (shape.rows == 0) return Engine::direct;
  const Tiling tiling = tile_forward(shape, threads);
  const Index blocks = ceil_div(shape.rows, tiling.row_block);
  const Index ranges = ceil_div(call.outputs, tiling.output_range);
  const auto run = tiling.engine == Engine::direct   ? direct_forward
                   : tiling.engine == Engine::sparse ? spline_forward
                   : call.kind == Kind::wavelet      ? wavelet_forward
                                                     : dense_forward;
  parallel_for(call.groups * blocks * ranges, tiling.threads, [&](Index n) {
    const Index range = n % ranges, block = n / ranges % blocks, group = n / ranges / blocks;
    run({call,
         tiling,
         group,
         Range{0, shape.rows}.piece(block * tiling.row_block, tiling.row_block),
         {0, call.inputs},
         Range{0, call.outputs}.piece(range * tiling.output_range, tiling.output_range),
         {}});
  });
  return tiling.engine;
}

Engine backward(const Call& call, int threads) {
  Shape shape = shape_of(call);
  const Index rows = std::exchange(shape.rows, shape.rows ? shape.rows : 1);
  const Tiling tiling = tile_backward(shape, threads);
  const Index chunks = ceil_div(call.inputs, tiling.input_chunk), parts = tiling.row_parts;

  // The first part of the rows writes the real gradients and each other part a copy.
  const auto each_gradient = [&](auto visit) {
    const Index outputs = call.groups * call.outputs;
    each_edge_gradient(call,
                       [&](auto field, Index size) { visit(field, outputs * call.inputs * size); });
    if (call.grads.bias) visit(&Edges<Real>::bias, outputs);
  };
  Scratch scratch;
  Edges<Real> copies{};
  each_gradient(
      [&](auto field, Index size) { copies.*field = scratch.take<Real>((parts - 1) * size); });

  parallel_for(call.groups * parts * chunks, tiling.threads, [&](Index n) {
    const Index chunk = n % chunks, part = n / chunks % parts, group = n / chunks / parts;
    const Index first = rows * part / parts, end = rows * (part + 1) / parts;
    Edges<Real> grads = call.grads;
    if (part)
      each_gradient(
          [&](auto field, Index size) { grads.*field = copies.*field + (part - 1) * size; });
    backward_task({call,
                   tiling,
                   group,
                   {first, end - first},
                   Range{0, call.inputs}.piece(chunk * tiling.input_chunk, tiling.input_chunk),
                   {0, call.outputs},
                   grads});
  });

  each_gradient([&](auto field, Index size) {
    for (Index part = 1; part < parts; ++part) {
      const Real* copy = copies.*field + (part - 1) * size;
      for (Index i = 0; i < size; i += kLanes)
        add_first(call.grads.*field + i, load_first(copy + i, size - i), size - i);
    }
  });
  return tiling.engine;
}

}  // namespace kanops::KANOPS_TARGET
