// Cuts a call into tasks and hands them to an engine.
#include "engines.h"
#include "peak.h"

namespace kanops::KANOPS_TARGET {
namespace {

Shape shape_of(const Call& c) {
  const Index rows = c.pairs ? c.bounds[1] - c.bounds[0] : c.rows;
  return {c.kind,   c.variant,  rows,        c.groups,
          c.inputs, c.outputs,  c.bases,     c.by_x || c.by_scale,
          kLanes,   kRegisters, sizeof(Real)};
}

// In the order of Engine.
constexpr struct {
  void (*forward)(const Task&);
  void (*backward)(const Task&);
} kEngines[] = {{direct_forward, nullptr},          {stream_forward, nullptr},
                {narrow_forward, narrow_backward},  {dense_forward, dense_backward},
                {sparse_forward, sparse_backward},  {window_forward, window_backward},
                {wavelet_forward, wavelet_backward}};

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

void backward_task(const Task& task) {
  const Call& call = task.call;
  if (task.grads.bias && task.inputs.first == 0) sum_bias_gradient(task);
  bool wanted = call.dx;
  each_edge_gradient(call, [&](auto, Index) { wanted = true; });
  if (!wanted) return;
  if (!task.rows.count) return clear_gradients(task);
  kEngines[int(task.tiling.engine)].backward(task);
}

}  // namespace

Engine forward(const Call& call, RunOptions options) {
  const Shape shape = shape_of(call);
  if (shape.rows == 0) return Engine::direct;
  const Tiling tiling = tile_forward(shape, options);
  const Index blocks = ceil_div(shape.rows, tiling.row_block);
  const Index ranges = ceil_div(call.outputs, tiling.output_range);
  prefer_huge_pages(call.y, call.rows * call.groups * call.outputs * sizeof(Real));
  const auto run = kEngines[int(tiling.engine)].forward;
  parallel_for(call.groups * blocks * ranges, tiling.threads, [&](Index n) {
    const Index range = n % ranges;
    const Index block = n / ranges % blocks;
    const Index group = n / ranges / blocks;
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

Engine backward(const Call& call, RunOptions options) {
  Shape shape = shape_of(call);
  const Index rows = shape.rows;
  if (rows == 0) shape.rows = 1;  // The gradients must still be cleared.
  const Tiling tiling = tile_backward(shape, options);
  const Index chunks = ceil_div(call.inputs, tiling.input_chunk);
  const Index parts = tiling.row_parts;

  prefer_huge_pages(call.dx, call.rows * call.groups * call.inputs * sizeof(Real));
  each_edge_gradient(call, [&](auto field, Index size) {
    const Index edges = call.groups * call.outputs * call.inputs;
    prefer_huge_pages(call.grads.*field, edges * size * sizeof(Real));
  });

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
    const Index chunk = n % chunks;
    const Index part = n / chunks % parts;
    const Index group = n / chunks / parts;
    const Index first = rows * part / parts;
    const Index end = rows * (part + 1) / parts;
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
