// Cuts a call into tasks and hands them to an engine.
#include "engines.h"
#include "partial_gradients.h"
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
  if (task.grads.table) {
    std::memset(task.grads.table + task.ridge(task.inputs.first), 0,
                kRidgeFields * task.inputs.count * call.bases * sizeof(Real));
  }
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
  const PartialGradients partial(call, parts);
  parallel_for(call.groups * parts * chunks, tiling.threads, [&](Index n) {
    const Index chunk = n % chunks;
    const Index part = n / chunks % parts;
    const Index group = n / chunks / parts;
    backward_task({call,
                   tiling,
                   group,
                   Range{0, rows}.share(part, parts),
                   Range{0, call.inputs}.piece(chunk * tiling.input_chunk, tiling.input_chunk),
                   {0, call.outputs},
                   partial.of_part(part)});
  });
  partial.add_up();
  return tiling.engine;
}

}  // namespace kanops::KANOPS_TARGET
