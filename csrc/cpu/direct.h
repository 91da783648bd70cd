// The forward pass for a few rows, where packing would cost more than the sums. The weights are
// read once, where they lie.
#pragma once

#include "expansions.h"
#include "wavelet.h"

namespace kanops::KANOPS_TARGET {

KANOPS_INLINE Vec products(const Real* a, const Real* b, Index count) {
  Vec total[2] = {};
  Index i = 0;
  for (; i + 2 * kLanes <= count; i += 2 * kLanes) {
    total[0] += load(a + i) * load(b + i), total[1] += load(a + i + kLanes) * load(b + i + kLanes);
  }
  for (; i < count; i += kLanes)
    total[0] += load_first(a + i, count - i) * load_first(b + i, count - i);
  return total[0] + total[1];
}

// Writes edges_sum(row, first edge of an output) plus the base branch, for the task's outputs.
template <class Sum>
KANOPS_INLINE void put_sums(const Task& task, const RowBlock& block, Scratch& scratch,
                            Sum edges_sum) {
  const Index inputs = task.call.inputs, stride = inputs + kLanes;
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

inline void direct_wavelet(const Task& task, const RowBlock& block, Scratch& scratch) {
  const Edges<const Real>& edges = task.call.edges;
  const Index inputs = task.call.inputs;
  with_wavelet(task.call.variant, [&](auto wavelet) {
    put_sums(task, block, scratch, [&](Index r, Index edge) {
      Vec total{};
      for (Index i = 0; i < inputs; i += kLanes) {
        const Index n = least(kLanes, inputs - i);
        const Vec u = (load_first(block.x(r) + i, n) - load_first(edges.shift + edge + i, n)) /
                      load_first(edges.scale + edge + i, n);
        const Vec edge_values = load_first(edges.weight + edge + i, n) * mother<wavelet>(u).value;
        total += keep(lane_numbers(kEachLane) < Int(n), edge_values);
      }
      return sum(total);
    });
  });
}

// One vector for each input, holding all the rows: they are few, and the bases are cheap.
inline Panels load_rows(const Task& task, const RowBlock& block, Scratch& scratch) {
  const Panels x = Panels::take(scratch, block.count, task.call.inputs);
  block.load_x(task.inputs, x);
  return x;
}

inline void direct_dense(const Task& task, const RowBlock& block, Scratch& scratch) {
  const Edges<const Real>& edges = task.call.edges;
  const Index inputs = task.call.inputs, bases = task.call.bases, features = inputs * bases;
  const Panels x = load_rows(task, block, scratch), phi = Panels::take(scratch, block.count, bases);
  Real* expanded = scratch.take<Real>(block.count * features);
  for (Index i = 0; i < inputs; ++i) {
    expansion_of(task.call.kind).expand({task, i, ceil_div(block.count, kLanes), x.from(i), phi});
    for (Index r = 0; r < block.count; ++r) {
      for (Index m = 0; m < bases; ++m)
        expanded[r * features + i * bases + m] = phi.at(m, r / kLanes)[r % kLanes];
    }
  }
  put_sums(task, block, scratch, [&](Index r, Index edge) {
    const Real *w = edges.weight + edge * bases, *row = expanded + r * features;
    if (!edges.scale) return sum(products(w, row, features));
    Vec total{};
    for (Index i = 0; i < inputs; ++i)
      total += edges.scale[edge + i] * products(w + i * bases, row + i * bases, bases);
    return sum(total);
  });
}

// Cubic splines: an edge's four live weights are one short vector.
inline void direct_cubic(const Task& task, const RowBlock& block, Scratch& scratch) {
  const Edges<const Real>& edges = task.call.edges;
  const Index inputs = task.call.inputs;
  const Int bases = task.call.bases;
  const Panels x = load_rows(task, block, scratch);
  Quad* taps = scratch.take<Quad>(block.count * inputs);
  Index* offsets = scratch.take<Index>(block.count * inputs);
  for (Index i = 0; i < inputs; ++i) {
    Knots(task, i).locate<3>(
        x.from(i), ceil_div(block.count, kLanes), [&](Index v, const Located<3>& at) KANOPS_LAMBDA {
          const Mask first = slide_inside<4>(at.span - 3, bases);
          Vec window[4];
          for (int b = 0; b < 4; ++b) window[b] = pick(at.basis.value, at.span - 3, first + b);
          for (Index l = 0, r = v * kLanes; l < kLanes && r < block.count; ++l, ++r) {
            taps[r * inputs + i] = Quad{window[0][l], window[1][l], window[2][l], window[3][l]};
            offsets[r * inputs + i] = i * bases + first[l];
          }
        });
  }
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

inline void direct_forward(const Task& task) {
  const RowBlock block(task.call, task.group, task.rows);
  Scratch scratch;
  if (task.call.kind == Kind::wavelet) return direct_wavelet(task, block, scratch);
  if (task.call.kind == Kind::spline && task.call.variant == 3)
    return direct_cubic(task, block, scratch);
  direct_dense(task, block, scratch);
}

}  // namespace kanops::KANOPS_TARGET
