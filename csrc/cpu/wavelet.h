// Wavelet layers. Scale and shift belong to the edge, so this is no matrix product: each edge is
// evaluated on a vector of rows and summed in registers.
#pragma once

#include "elementary.h"
#include "rows.h"

namespace kanops::KANOPS_TARGET {

struct Psi {
  Vec value, slope;
};

// The forward pass leaves `slope` unused, and the compiler drops it.
template <Wavelet W>
KANOPS_INLINE Psi mother(Vec u) {
  const Vec square = u * u;
  if constexpr (W == Wavelet::mexican_hat) {
    constexpr Real norm = 0.86732507058407751832;  // 2 / (sqrt(3) pi^(1/4))
    const Vec bell = decay(square, 0.5);
    return {(square * norm - norm) * bell, (3 * norm - square * norm) * (u * bell)};
  } else if constexpr (W == Wavelet::dog) {
    const Vec bell = decay(square, 0.5);
    return {-u * bell, (square - 1) * bell};
  } else if constexpr (W == Wavelet::morlet) {
    const Vec bell = decay(square, 0.5);
    const SinCos wave = sincos_near(keep(bell != 0, 5 * u));
    return {wave.cos * bell, (-5 * wave.sin - u * wave.cos) * bell};
  } else if constexpr (W == Wavelet::meyer) {
    const Vec v = at_most(absolute(u), 1), t = at_least(2 * v - 1, 0), hump = t * (1 - t);
    const Vec ramp = t * t * (t * t) * (35 + t * (-84 + t * (70 - 20 * t)));
    const SinCos wave = sincos_near(v * Real(kPi)), taper = sincos_near(ramp * Real(kPi / 2));
    const Vec slope =
        Real(kPi) * (wave.cos * taper.cos - wave.sin * taper.sin * (140 * hump * hump * hump));
    const Mask live = ~(v >= 1);
    return {keep(live, wave.sin * taper.cos), keep(live & (u != 0), u < 0 ? -slope : slope)};
  } else {
    // Near zero the slope of sin(u) / u cancels, so its series takes over.
    const SinCos wave = sincos(u);
    const Vec inverse = 1 / u, value = square < Real(1e-20) ? splat(1) : wave.sin * inverse;
    const Vec series = u * (Real(-1. / 3) + square * (Real(1. / 30) - square * Real(1. / 840)));
    return {value, square < Real(kSingle ? 0.1 : 5e-4) ? series : (wave.cos - value) * inverse};
  }
}

template <class Body>
KANOPS_INLINE void with_wavelet(Index variant, Body body) {
  with_constant<5>(variant + 1,
                   [&](auto n) { body(std::integral_constant<Wavelet, Wavelet(n - 1)>{}); });
}

inline void invert(const Real* from, Index count, Real* to) {
  for (Index i = 0; i < count; i += kLanes) store(to + i, 1 / load_first(from + i, count - i));
}

inline void wavelet_forward(const Task& task) {
  const Edges<const Real>& edges = task.call.edges;
  const Index chunk = task.tiling.input_chunk;
  const RowBlock block(task.call, task.group, task.rows);
  Scratch scratch;
  const Panels x = Panels::take(scratch, block.count, chunk);
  const Panels y = Panels::take(scratch, block.count, task.outputs.count);
  Real* inverse = scratch.take<Real>(chunk + kLanes);

  for (Index start = 0; start < task.inputs.count; start += chunk) {
    const Range inputs = task.inputs.piece(start, chunk);
    block.load_x(inputs, x);
    with_wavelet(task.call.variant, [&](auto wavelet) {
      for (Index o = 0; o < task.outputs.count; ++o) {
        const Index edge = task.edge(task.outputs.first + o, start);
        const Real *weight = edges.weight + edge, *shift = edges.shift + edge;
        invert(edges.scale + edge, inputs.count, inverse);
        for (Index v = 0; v < block.vectors; v += 2) {
          const Vec* from = &x.at(0, v);
          Vec* to = &y.at(o, v);
          Vec total[2] = {start ? to[0] : Vec{}, start ? to[1] : Vec{}};
          for (Index i = 0; i < inputs.count; ++i, from += 2) {
            KANOPS_UNROLL
            for (int h = 0; h < 2; ++h)
              total[h] += weight[i] * mother<wavelet>((from[h] - shift[i]) * inverse[i]).value;
          }
          to[0] = total[0], to[1] = total[1];
        }
      }
    });
  }
  block.store_y(task.outputs, y);
}

// One edge over a block of rows. Its four gradients share the exponential.
template <Wavelet W, bool WantEdges, bool WantInput>
void edge_backward(const Task& task, Index edge, Index vectors, Panels x, Panels dy, Panels dx) {
  const Real shift = task.call.edges.shift[edge], inverse = 1 / task.call.edges.scale[edge];
  const Real gain = task.call.edges.weight[edge] * inverse;
  Vec by_weight{}, by_shift{}, by_scale{};
  for (Index v = 0; v < vectors;
       v += 2, x.data += x.stride, dy.data += dy.stride, dx.data += dx.stride) {
    KANOPS_UNROLL
    for (int h = 0; h < 2; ++h) {
      const Vec u = (x.data[h] - shift) * inverse;
      const Psi psi = mother<W>(u);
      const Vec du = dy.data[h] * psi.slope;
      if (WantInput) dx.data[h] += gain * du;
      if (WantEdges) by_weight += dy.data[h] * psi.value, by_shift += du, by_scale += du * u;
    }
  }
  if (!WantEdges) return;
  const Quad sums = sum_each(by_weight, by_shift, by_scale, Vec{});
  if (task.grads.weight) task.grads.weight[edge] += sums[0];
  if (task.grads.shift) task.grads.shift[edge] -= gain * sums[1];
  if (task.grads.scale) task.grads.scale[edge] -= gain * sums[2];
}

inline void wavelet_backward(const Task& task) {
  const Tiling& tiling = task.tiling;
  const Range inputs = task.inputs;
  const bool edges_wanted = task.grads.weight || task.grads.shift || task.grads.scale;
  Scratch scratch;
  const Panels x = Panels::take(scratch, tiling.row_block, inputs.count);
  const Panels dx = Panels::take(scratch, tiling.row_block, inputs.count);
  const Panels dy = Panels::take(scratch, tiling.row_block, tiling.output_range);

  for (Index first_row = 0; first_row < task.rows.count; first_row += tiling.row_block) {
    const RowBlock block(task.call, task.group, task.rows.piece(first_row, tiling.row_block));
    block.load_x(inputs, x);
    std::memset(dx.data, 0, block.vectors / 2 * dx.stride * sizeof(Vec));
    for (Index start = 0; start < task.outputs.count; start += tiling.output_range) {
      const Range outputs = task.outputs.piece(start, tiling.output_range);
      block.load_dy(outputs, dy);
      with_wavelet(task.call.variant, [&](auto wavelet) {
        const auto run = !edges_wanted  ? edge_backward<wavelet, false, true>
                         : task.call.dx ? edge_backward<wavelet, true, true>
                                        : edge_backward<wavelet, true, false>;
        for (Index o = 0; o < outputs.count; ++o) {
          for (Index i = 0; i < inputs.count; ++i) {
            run(task, task.edge(start + o, inputs.first + i), block.vectors, x.from(i), dy.from(o),
                dx.from(i));
          }
        }
      });
    }
    if (task.call.dx) block.store_dx(inputs, dx);
  }
}

}  // namespace kanops::KANOPS_TARGET
