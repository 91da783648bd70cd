// Wavelet layers. Scale and shift belong to the edge, so this is no matrix product: each edge is
// evaluated on vectors of rows and summed in registers.
//
// One evaluation is a chain of dependent steps longer than the processor can look past, so several
// run side by side, and GCC must interleave them: a seventh faster on Skylake.
#if !defined(__clang__)
#pragma GCC optimize("schedule-insns", "sched-pressure")
#endif

#include "engines.h"
#include "expansions.h"
#include "wavelet_derivatives.h"

namespace kanops::KANOPS_TARGET {
namespace {

constexpr int kChains = 4;

// Calls visit(a constant count of vectors) to cover `vectors`, moving the matrices along.
template <class Visit, class... Matrices>
KANOPS_INLINE void each_bundle(Index vectors, Visit visit, Matrices&... matrices) {
  for (; vectors >= kChains; vectors -= kChains) {
    visit(std::integral_constant<int, kChains>{});
    ((matrices.data = opaque(matrices.data + kChains / 2 * matrices.stride)), ...);
  }
  if (vectors) visit(std::integral_constant<int, 2>{});
}

// The edges from a chunk of inputs to one output.
struct EdgeRow {
  const Real *weight, *shift;
  Real *inverse, *factor;  // of the scale, and the power of that which a derivative brings

  EdgeRow(Scratch& scratch, Index inputs)
      : inverse(scratch.take<Real>(inputs + kLanes)), factor(scratch.take<Real>(inputs + kLanes)) {}

  KANOPS_INLINE void read(const Task& task, Index output, Range inputs) {
    const Edges<const Real>& edges = task.call.edges;
    const Index edge = task.edge(output, inputs.first);
    weight = edges.weight + edge;
    shift = edges.shift + edge;
    for (Index i = 0; i < inputs.count; i += kLanes) {
      const Vec once = 1 / load_first(edges.scale + edge + i, inputs.count - i);
      Vec product = splat(1);
      for (Index n = task.call.by_x + task.call.by_scale; n > 0; --n) product *= once;
      store(inverse + i, once);
      store(factor + i, product);
    }
  }

  // Whether every |u| is below kNearAngle, given that no |x| is above `reach`.
  KANOPS_INLINE bool is_near(Index inputs, Real reach) const {
    Mask far{};
    for (Index i = 0; i < inputs; i += kLanes) {
      const Vec distance = reach + absolute(load_first(shift + i, inputs - i));
      far |= ~(distance * absolute(load_first(inverse + i, inputs - i)) < kNearAngle);
    }
    return !any(far);
  }
};

// The largest |x|. NaN takes no part: it gives NaN either way.
Real reach_of(Panels x, Index inputs, Index vectors) {
  Vec most{};
  for (Index v = 0; v < vectors; ++v) {
    for (Index i = 0; i < inputs; ++i)
      most = absolute(x.at(i, v)) > most ? absolute(x.at(i, v)) : most;
  }
  Real reach = 0;
  for (int l = 0; l < kLanes; ++l) reach = most[l] > reach ? most[l] : reach;
  return reach;
}

// Calls body(the function of u on these edges).
template <class Body>
KANOPS_INLINE void with_wavelet_function(const Call& call, const EdgeRow& edges, Index inputs,
                                         Real reach, Body body) {
  if (call.by_x || call.by_scale)
    return body(WaveletDerivative(Wavelet(call.variant), call.by_x, call.by_scale));
  with_wavelet(call.variant, [&](auto wavelet) KANOPS_LAMBDA {
    if constexpr (wavelet == Wavelet::shannon) {
      if (edges.is_near(inputs, reach)) return body(WaveletFunction<wavelet, true>{});
    }
    body(WaveletFunction<wavelet, false>{});
  });
}

template <class Function>
KANOPS_APART void add_edges(const Function& psi_at, const EdgeRow edges, Index inputs,
                            Index vectors, const Inputs& given, Panels y, bool add) {
  const bool multiplied = Function::kDerived && given.multiplier.data;
  Panels x = given.x;
  Panels multiplier = multiplied ? given.multiplier : x;
  const auto add_bundle = [&](auto bundle) KANOPS_LAMBDA {
    constexpr int count = bundle;
    Vec total[count];
    KANOPS_EACH(n, count) total[n] = add ? y.at(0, n) : Vec{};
    Panels from = x;
    for (Index i = 0; i < inputs; ++i, from = from.from(1)) {
      const Real weight = Function::kDerived ? edges.weight[i] * edges.factor[i] : edges.weight[i];
      KANOPS_EACH(n, count) {
        const Psi psi = psi_at((from.at(0, n) - edges.shift[i]) * edges.inverse[i]);
        total[n] += weight * psi.value * (multiplied ? multiplier.at(i, n) : psi.envelope);
      }
    }
    KANOPS_EACH(n, count) y.at(0, n) = total[n];
  };
  each_bundle(vectors, add_bundle, x, y, multiplier);
}

// For each edge of a row, vectors whose lanes sum to its gradients, but for a factor.
struct EdgeSums {
  Vec by_weight[kLanes], by_shift[kLanes], by_scale[kLanes];
};

// Up to kLanes edges over a block of rows. An edge's four gradients share the exponential.
template <class Function, bool WantEdges, bool WantInput>
KANOPS_APART void sum_edges(const Function& psi_at, const EdgeRow edges, Range inputs,
                            Index vectors, const Inputs& given, Panels dy, Panels dx,
                            EdgeSums& sums) {
  const bool multiplied = Function::kDerived && given.multiplier.data;
  for (Index i = inputs.first; i < inputs.end(); ++i) {
    const Real shift = edges.shift[i];
    const Real inverse = edges.inverse[i];
    const Real gain = edges.weight[i] * inverse * edges.factor[i];
    Vec by_weight{}, by_shift{}, by_scale{};
    Panels from = given.x.from(i);
    Panels by = dy;
    Panels to = dx.from(i);
    Panels multiplier = multiplied ? given.multiplier.from(i) : from;
    const auto add_bundle = [&](auto bundle) KANOPS_LAMBDA {
      constexpr int count = bundle;
      Vec du[count];
      KANOPS_EACH(n, count) {
        const Vec u = (from.at(0, n) - shift) * inverse;
        const Psi psi = psi_at(u);
        Vec height = by.at(0, n) * psi.envelope;
        du[n] = height * psi.slope;
        if (!WantEdges) continue;
        if (multiplied) height *= multiplier.at(0, n);
        const Vec slope = height * psi.slope;
        by_weight += height * psi.value;
        by_shift += slope;
        by_scale += slope * u;
      }
      if (!WantInput) return;
      KANOPS_EACH(n, count) to.at(0, n) += gain * du[n];
    };
    if constexpr (Function::kDerived)
      each_bundle(vectors, add_bundle, from, by, to, multiplier);
    else
      each_bundle(vectors, add_bundle, from, by, to);
    const Index n = i - inputs.first;
    if (WantEdges) {
      sums.by_weight[n] = by_weight;
      sums.by_shift[n] = by_shift;
      sums.by_scale[n] = by_scale;
    }
  }
}

void add_gradients(const Task& task, Index edge, const EdgeRow& edges, Range inputs,
                   const EdgeSums& sums) {
  const Index n = inputs.count;
  const Index order = task.call.by_x + task.call.by_scale;
  const Vec factor = load(edges.factor + inputs.first);
  const Vec by_weight = lane_sums(sums.by_weight);
  const Vec gain =
      -load_first(edges.weight + inputs.first, n) * load(edges.inverse + inputs.first) * factor;
  if (task.grads.weight) add_first(task.grads.weight + edge, factor * by_weight, n);
  if (task.grads.shift) add_first(task.grads.shift + edge, gain * lane_sums(sums.by_shift), n);
  if (!task.grads.scale) return;
  const Vec by_scale = lane_sums(sums.by_scale);
  add_first(task.grads.scale + edge, gain * (order ? by_scale + Real(order) * by_weight : by_scale),
            n);
}

}  // namespace

void wavelet_forward(const Task& task) {
  const Index chunk = task.tiling.input_chunk;
  const RowBlock block(task.call, task.group, task.rows);
  Scratch scratch;
  const Inputs given(task, scratch, chunk);
  const Panels y = Panels::take(scratch, block.count, task.outputs.count);
  EdgeRow edges(scratch, chunk);

  for (Index start = 0; start < task.inputs.count; start += chunk) {
    const Range inputs = task.inputs.piece(start, chunk);
    given.load(block, inputs);
    const Real reach = reach_of(given.x, inputs.count, block.vectors);
    for (Index o = 0; o < task.outputs.count; ++o) {
      edges.read(task, task.outputs.first + o, inputs);
      with_wavelet_function(task.call, edges, inputs.count, reach, [&](auto psi) {
        add_edges(psi, edges, inputs.count, block.vectors, given, y.from(o), start > 0);
      });
    }
  }
  block.store_y(task.outputs, y);
}

void wavelet_backward(const Task& task) {
  const Tiling& tiling = task.tiling;
  const Range inputs = task.inputs;
  const bool edges_wanted = task.grads.weight || task.grads.shift || task.grads.scale;
  Scratch scratch;
  const Inputs given(task, scratch, inputs.count);
  const Panels dx = Panels::take(scratch, tiling.row_block, inputs.count);
  const Panels dy = Panels::take(scratch, tiling.row_block, tiling.output_range);
  EdgeRow edges(scratch, inputs.count);
  EdgeSums sums{};
  clear_gradients(task);

  for (Index first_row = 0; first_row < task.rows.count; first_row += tiling.row_block) {
    const RowBlock block(task.call, task.group, task.rows.piece(first_row, tiling.row_block));
    given.load(block, inputs);
    const Real reach = reach_of(given.x, inputs.count, block.vectors);
    std::memset(dx.data, 0, block.vectors / 2 * dx.stride * sizeof(Vec));
    for (Index start = 0; start < task.outputs.count; start += tiling.output_range) {
      const Range outputs = task.outputs.piece(start, tiling.output_range);
      block.load_dy(outputs, dy);
      for (Index o = 0; o < outputs.count; ++o) {
        edges.read(task, start + o, inputs);
        with_wavelet_function(task.call, edges, inputs.count, reach, [&](auto psi) {
          using Function = decltype(psi);
          auto run = sum_edges<Function, false, true>;
          if (edges_wanted) {
            run = task.call.dx ? sum_edges<Function, true, true> : sum_edges<Function, true, false>;
          }
          for (Index i = 0; i < inputs.count; i += kLanes) {
            const Range some = Range{0, inputs.count}.piece(i, kLanes);
            run(psi, edges, some, block.vectors, given, dy.from(o), dx, sums);
            add_gradients(task, task.edge(start + o, inputs.first + i), edges, some, sums);
          }
        });
      }
    }
    if (task.call.dx) block.store_dx(inputs, dx);
  }
}

}  // namespace kanops::KANOPS_TARGET
