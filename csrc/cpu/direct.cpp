// The forward pass of wavelets and fine cubic splines for a few rows, one row at a time. It reads
// only the weights that the row needs, where they lie.
#include "../common/bspline.h"
#include "engines.h"
#include "wavelet_functions.h"

namespace kanops::KANOPS_TARGET {

namespace {

KANOPS_INLINE Vec products(const Real* a, const Real* b, Index count) {
  Vec total[2] = {};
  Index i = 0;
  for (; i + 2 * kLanes <= count; i += 2 * kLanes) {
    total[0] += load(a + i) * load(b + i);
    total[1] += load(a + i + kLanes) * load(b + i + kLanes);
  }
  for (; i < count; i += kLanes)
    total[0] += load_first(a + i, count - i) * load_first(b + i, count - i);
  return total[0] + total[1];
}

// Writes edges_sum(row, first edge of an output) plus the base branch, for the task's outputs.
template <class Sum>
KANOPS_INLINE void put_sums(const Task& task, const RowBlock& block, Scratch& scratch,
                            Sum edges_sum) {
  const Index inputs = task.call.inputs;
  const Index stride = inputs + kLanes;
  const Real* base = task.call.edges.base;
  Real* activated = scratch.take<Real>(block.count * stride);
  for (Index r = 0; base && r < block.count; ++r) {
    for (Index i = 0; i < inputs; i += kLanes)
      store(activated + r * stride + i, silu(load_first(block.x(r) + i, inputs - i)));
  }
  for (Index start = 0; start < task.outputs.count; start += kLanes) {
    const Range outputs = task.outputs.piece(start, kLanes);
    for (Index r = 0; r < block.count; ++r) {
      Real y[kLanes] = {};
      for (Index o = 0; o < outputs.count; ++o) {
        const Index edge = task.edge(outputs.first + o, 0);
        y[o] = edges_sum(r, edge) +
               (base ? sum(products(base + edge, activated + r * stride, inputs)) : 0);
      }
      block.put_y(r, outputs.first, load(y), outputs.count);
    }
  }
}

void direct_wavelet(const Task& task, const RowBlock& block, Scratch& scratch) {
  const Edges<const Real>& edges = task.call.edges;
  const Index inputs = task.call.inputs;
  with_wavelet(task.call.variant, [&](auto wavelet) {
    put_sums(task, block, scratch, [&](Index r, Index edge) {
      Vec total{};
      for (Index i = 0; i < inputs; i += kLanes) {
        const Index n = least(kLanes, inputs - i);
        const Vec u = (load_first(block.x(r) + i, n) - load_first(edges.shift + edge + i, n)) /
                      load_first(edges.scale + edge + i, n);
        const Psi psi = evaluate_wavelet<wavelet>(u);
        const Vec edge_values = load_first(edges.weight + edge + i, n) * psi.value * psi.envelope;
        total += keep(lane_numbers(kEachLane) < Int(n), edge_values);
      }
      return sum(total);
    });
  });
}

// The four bases that each input of a row reaches, as a window that lies inside the weights. The
// lanes run across the inputs.
void locate_row(const Task& task, const Real* x, Quad* taps, Index* offsets) {
  const Index bases = task.call.bases;
  const Index spans = bases + 3;
  for (Index first = 0; first < task.call.inputs; first += kLanes) {
    const Index count = least(kLanes, task.call.inputs - first);
    Real around[6][kLanes] = {};  // the knots from two before the span to three after
    Index span[kLanes];
    for (Index l = 0; l < count; ++l) {
      const Real* knot = task.table() + (first + l) * (spans + 1);
      Index j = 0;
      for (Index width = spans; width > 1; width -= width / 2)
        j += x[first + l] >= knot[j + width / 2] ? width / 2 : 0;
      KANOPS_EACH(n, 6) around[n][l] = knot[j + n < 2 ? 0 : least(j + n - 2, spans)];
      span[l] = j;
    }
    const Vec at = load_first(x + first, count);
    Vec left[3], right[3];
    KANOPS_EACH(r, 3) {
      left[r] = at - load(around[2 - r]);
      right[r] = load(around[3 + r]) - at;
    }
    LocalBasis<3, Vec> basis;
    de_boor<3, Real>(left, right, basis, [&](Vec v, int level, int r) KANOPS_LAMBDA {
      return v / (load(around[3 + r]) - load(around[3 + r - level]));
    });
    // Zero outside the knots, and NaN for a NaN or infinite x.
    const Mask inside = (left[0] >= 0) & (right[0] > 0);
    Real values[10][kLanes] = {};
    KANOPS_EACH(b, 4) store(values[3 + b], inside ? basis.value[b] : at - at);
    for (Index l = 0; l < count; ++l) {
      const Index start = span[l] < 3 ? 0 : least(span[l] - 3, bases - 4);
      const Index n = start - span[l] + 6;
      taps[first + l] = Quad{values[n][l], values[n + 1][l], values[n + 2][l], values[n + 3][l]};
      offsets[first + l] = (first + l) * bases + start;
    }
  }
}

// Cubic splines: an edge's four live weights are one short vector.
void direct_cubic(const Task& task, const RowBlock& block, Scratch& scratch) {
  const Edges<const Real>& edges = task.call.edges;
  const Index inputs = task.call.inputs;
  const Index bases = task.call.bases;
  Quad* taps = scratch.take<Quad>(block.count * inputs);
  Index* offsets = scratch.take<Index>(block.count * inputs);
  for (Index r = 0; r < block.count; ++r)
    locate_row(task, block.x(r), taps + r * inputs, offsets + r * inputs);
  put_sums(task, block, scratch, [&](Index r, Index edge) {
    const Real* w = edges.weight + edge * bases;
    const Quad* tap = taps + r * inputs;
    const Index* offset = offsets + r * inputs;
    const auto term = [&](Index i) KANOPS_LAMBDA {
      const Quad product = load<Quad>(w + offset[i]) * tap[i];
      return edges.scale ? product * edges.scale[edge + i] : product;
    };
    Quad total[4] = {};
    Index i = 0;
    for (; i + 4 <= inputs; i += 4) {
      for (int n = 0; n < 4; ++n) total[n] += term(i + n);
    }
    for (; i < inputs; ++i) total[0] += term(i);
    return sum((total[0] + total[1]) + (total[2] + total[3]));
  });
}

}  // namespace

void direct_forward(const Task& task) {
  const RowBlock block(task.call, task.group, task.rows);
  Scratch scratch;
  if (task.call.kind == Kind::wavelet) {
    direct_wavelet(task, block, scratch);
  } else {
    direct_cubic(task, block, scratch);
  }
}

}  // namespace kanops::KANOPS_TARGET
