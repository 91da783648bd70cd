// The window engine, for splines with a fine grid and few outputs. A row's live bases lie in four
// neighbouring weights, which one short vector reads in place: nothing is sorted or packed.
#include "engines.h"
#include "expansions.h"
#include "knots.h"
#include "matmul.h"

namespace kanops::KANOPS_TARGET {
namespace {

// The windows of kLanes rows: as [basis] with the rows in the lanes, or zipped, one after another.
using Windows = Vec[kWindow];

template <int High>
struct Zip {
  static constexpr int source(int l) { return l / 2 + High * kLanes / 2 + l % 2 * kLanes; }
};

template <int Odd>
struct Unzip {
  static constexpr int source(int l) { return 2 * l + Odd; }
};

KANOPS_INLINE void zip(Windows& w) {
  KANOPS_EACH(round, 2) {
    const Windows was = {w[0], w[1], w[2], w[3]};
    KANOPS_EACH(n, 2) {
      w[2 * n] = shuffle<Zip<0>>(was[n], was[n + 2], kEachLane);
      w[2 * n + 1] = shuffle<Zip<1>>(was[n], was[n + 2], kEachLane);
    }
  }
}

KANOPS_INLINE void unzip(Windows& w) {
  KANOPS_EACH(round, 2) {
    const Windows was = {w[0], w[1], w[2], w[3]};
    KANOPS_EACH(n, 2) {
      w[n] = shuffle<Unzip<0>>(was[2 * n], was[2 * n + 1], kEachLane);
      w[n + 2] = shuffle<Unzip<1>>(was[2 * n], was[2 * n + 1], kEachLane);
    }
  }
}

KANOPS_INLINE Real* values_of(Windows* zipped) { return reinterpret_cast<Real*>(zipped); }

KANOPS_INLINE void add_window(Real* to, Quad window) { store(to, load<Quad>(to) + window); }

// One input of a block of rows. Near the ends of the grid a window stays among the bases that
// exist, and the live ones move within it.
struct InputWindows {
  Int* const first;       // [row]: the window's first basis
  Windows* const values;  // zipped
  Windows* const slopes;  // not zipped

  InputWindows(Scratch& scratch, Index vectors)
      : first(scratch.take<Int>(vectors * kLanes)),
        values(scratch.take<Windows>(vectors)),
        slopes(scratch.take<Windows>(vectors)) {}

  void fill(const Column& c, bool with_slopes) const {
    const Int last = c.task.call.bases - kWindow;
    with_constant<kWindow - 1>(c.task.call.variant, [&](auto order) {
      constexpr int k = order;
      Knots(c.task, c.input).locate<k>(c.x, c.vectors, [&](Index v, Located<k>& at) KANOPS_LAMBDA {
        const Mask live = at.span - k;
        const Mask not_past_end = live > last ? Mask{} + last : live;
        const Mask start = live < 0 ? Mask{} : not_past_end;
        const auto place = [&](Windows& to, auto get) KANOPS_LAMBDA {
          KANOPS_EACH(j, kWindow) {
            Vec found{};
            KANOPS_EACH(b, k + 1) found = live - start == j - b ? get(b) : found;
            to[j] = found;
          }
        };
        std::memcpy(first + v * kLanes, &start, sizeof start);
        place(values[v], [&](int b) KANOPS_LAMBDA { return at.basis.value[b] * c.factor(v); });
        zip(values[v]);
        if (!with_slopes) return;
        place(slopes[v], [&](int b) KANOPS_LAMBDA {
          return (b > 0 ? at.basis.slope[b - 1] : Vec{}) - (b < k ? at.basis.slope[b] : Vec{});
        });
      });
    });
  }
};

// One edge, and the rows that cross it.
struct EdgeRows {
  const Int* first;
  const Real *values, *weight;
  Real scale;
  Index rows, bases;

  EdgeRows(const Task& task, Index edge, const InputWindows& windows, Index count)
      : first(windows.first),
        values(values_of(windows.values)),
        weight(task.call.edges.weight + edge * task.call.bases),
        scale(task.call.edges.scale ? task.call.edges.scale[edge] : 1),
        rows(count),
        bases(task.call.bases) {}

  // to[row] += factor(row) * the row's scaled weights
  template <class Factor>
  KANOPS_INLINE void add_weights(Real* to, Factor factor) const {
#pragma GCC unroll 4
    for (Index r = 0; r < rows; ++r)
      add_window(to + r * kWindow, load<Quad>(weight + first[r]) * scale * factor(r));
  }

  // Each place of the window has its own sums: a load across two recent stores would stall.
  KANOPS_INLINE void add_gradient(const Real* dy, Real* sums, Real* gradient) const {
    std::memset(sums, 0, bases * sizeof(Quad));
#pragma GCC unroll 4
    for (Index r = 0; r < rows; ++r)
      add_window(sums + first[r] * kWindow, load<Quad>(values + r * kWindow) * dy[r]);
    Quad carried{};
    for (Index m = 0; m < bases; ++m) {
      carried = Quad{carried[1], carried[2], carried[3], 0} + load<Quad>(sums + m * kWindow);
      gradient[m] += carried[0];
    }
  }
};

}  // namespace

void window_forward(const Task& task) {
  const Call& call = task.call;
  const Range outputs = task.outputs;
  const RowBlock block(call, task.group, task.rows);
  const Index vectors = block.vectors;
  const Index chunk = task.tiling.input_chunk;
  Scratch scratch;
  const Inputs given(task, scratch, chunk);
  const InputWindows windows(scratch, vectors);
  const Panels activated = Panels::take(scratch, block.count, chunk);
  const Panels y = Panels::take(scratch, block.count, outputs.count);
  Windows* const sums = scratch.take<Windows>(outputs.count * vectors);
  std::memset(sums, 0, outputs.count * vectors * sizeof(Windows));

  for (Index start = 0; start < call.inputs; start += chunk) {
    const Range inputs = task.inputs.piece(start, chunk);
    given.load(block, inputs);
    for (Index i = 0; i < inputs.count; ++i) {
      windows.fill(given.column(task, inputs, i, {0, vectors}, {}), false);
      for (Index o = 0; o < outputs.count; ++o) {
        const EdgeRows edge(task, task.edge(outputs.first + o, start + i), windows, block.count);
        edge.add_weights(values_of(sums + o * vectors), [&](Index r) KANOPS_LAMBDA {
          return load<Quad>(edge.values + r * kWindow);
        });
      }
    }
    if (!call.edges.base) continue;
    given.activate(task, inputs.count, vectors, activated);
    multiply(call.edges.base + task.edge(outputs.first, start), call.inputs, outputs.count,
             inputs.count, activated, y, vectors, start > 0);
  }
  for (Index o = 0; o < outputs.count; ++o) {
    for (Index v = 0; v < vectors; ++v) {
      Windows& sum = sums[o * vectors + v];
      unzip(sum);
      y.at(o, v) = (sum[0] + sum[1]) + (sum[2] + sum[3]) + (call.edges.base ? y.at(o, v) : Vec{});
    }
  }
  block.store_y(outputs, y);
}

void window_backward(const Task& task) {
  const Call& call = task.call;
  const Range inputs = task.inputs;
  const Index row_block = task.tiling.row_block;
  const Index outputs = call.outputs;
  Scratch scratch;
  const Inputs given(task, scratch, inputs.count);
  const InputWindows windows(scratch, row_block / kLanes);
  const Panels activated = Panels::take(scratch, row_block, inputs.count);
  const Panels dy = Panels::take(scratch, row_block, outputs);
  Real* const dy_lines = scratch.take<Real>(outputs * row_block);
  Real* const sums = scratch.take<Real>(call.bases * kWindow);
  Windows* const dphi = scratch.take<Windows>(row_block / kLanes);
  clear_gradients(task);

  for (Index first_row = 0; first_row < task.rows.count; first_row += row_block) {
    const RowBlock block(call, task.group, task.rows.piece(first_row, row_block));
    given.load(block, inputs);
    block.load_dy(task.outputs, dy);
    for (Index o = 0; o < outputs; ++o) {
      for (Index v = 0; v < block.vectors; ++v)
        store(dy_lines + o * row_block + v * kLanes, dy.at(o, v));
    }
    if (task.grads.base) {
      given.activate(task, inputs.count, block.vectors, activated);
      add_dots(dy, outputs, activated, inputs.count, block.vectors,
               task.grads.base + task.edge(0, inputs.first), call.inputs);
    }
    for (Index i = 0; i < inputs.count; ++i) {
      windows.fill(given.column(task, inputs, i, {0, block.vectors}, {}), call.dx);
      std::memset(dphi, 0, block.vectors * sizeof(Windows));
      for (Index o = 0; o < outputs; ++o) {
        const Index e = task.edge(o, inputs.first + i);
        const EdgeRows edge(task, e, windows, block.count);
        const Real* line = dy_lines + o * row_block;
        if (task.grads.weight) edge.add_gradient(line, sums, task.grads.weight + e * call.bases);
        if (call.dx)
          edge.add_weights(values_of(dphi), [&](Index r) KANOPS_LAMBDA { return line[r]; });
      }
      for (Index v = 0; call.dx && v < block.vectors; ++v) {
        Vec& x = given.x.at(i, v);
        Vec dx{};
        if (call.edges.base) {
          for (Index o = 0; o < outputs; ++o)
            dx += call.edges.base[task.edge(o, inputs.first + i)] * dy.at(o, v);
          dx *= silu_derivative(x, call.by_x + 1);
        }
        unzip(dphi[v]);
        KANOPS_EACH(j, kWindow) dx += dphi[v][j] * windows.slopes[v][j];
        x = dx;
      }
    }
    if (call.dx) block.store_dx(inputs, given.x);
  }
  if (task.splits_gradient()) apply_scale_rule(task);
}

}  // namespace kanops::KANOPS_TARGET
