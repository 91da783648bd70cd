// The operands of the sparse spline engine: each row's non-zero bases, and packed weights.
#pragma once

#include "knots.h"

namespace kanops::KANOPS_TARGET {

// A constant, so that a row's taps lie at fixed offsets; not a power of two, for the cache's sake.
constexpr Index kTapStride = kMaxRowBlock + 16;

// For each input and row: `count` coefficients of consecutive weight rows from `first`, and
// then the coefficient of the base weight.
struct Taps {
  Index count;
  Int* firsts;   // [input][row]
  Real* values;  // [input][count + 1][row]

  Taps(Scratch& scratch, Index inputs, Index taps)
      : count(taps),
        firsts(scratch.take<Int>(inputs * kTapStride)),
        values(scratch.take<Real>(inputs * (taps + 1) * kTapStride)) {}

  Int* first(Index input) const { return firsts + input * kTapStride; }
  Real* value(Index input) const { return values + input * (count + 1) * kTapStride; }

  template <int N>
  KANOPS_INLINE void put(Index input, Index v, const Vec (&local)[N], Mask start, Int height,
                         Vec base) const {
    const Mask slid = slide_inside<N>(start, height);
    reinterpret_cast<Mask*>(first(input))[v] = slid;
    Real* to = value(input) + v * kLanes;
    for (int b = 0; b < N; ++b) store(to + b * kTapStride, pick(local, start, slid + b));
    store(to + N * kTapStride, base);
  }
};

// Fills the taps of the spline and of its derivative; either may be null.
inline void fill_taps(const Task& task, Range inputs, Panels x, Index vectors, const Taps* values,
                      const Taps* slopes) {
  const Int bases = task.call.bases;
  const bool base = task.call.edges.base;
  with_constant<kMaxOrder>(task.call.variant, [&](auto order) {
    constexpr int k = order;
    for (Index i = 0; i < inputs.count; ++i) {
      Knots(task, inputs.first + i)
          .locate<k>(x.from(i), vectors, [&](Index v, const Located<k>& at) KANOPS_LAMBDA {
            const Vec input = x.at(i, v), gate = base ? sigmoid(input) : Vec{};
            if (values) values->put(i, v, at.basis.value, at.span - k, bases, input * gate);
            if (slopes)
              slopes->put(i, v, at.basis.slope, at.span - (k - 1), bases + 1,
                          gate * (1 + input * (1 - gate)));
          });
    }
  });
}

// to[column][vector] = from[row * stride + column], with the rows in the lanes.
inline void pack_columns(const Real* from, Index stride, Index rows, Index columns, Vec* to) {
  const Index width = ceil_div(rows, kLanes);
  for (Index v = 0; v < width; ++v, from += kLanes * stride) {
    const Index live = rows - v * kLanes;
    for (Index c = 0; c < columns; c += kLanes) {
      const Index n = columns - c;
      const bool whole = live >= kLanes && n >= kLanes;
      Vec m[kLanes];
      const auto move = [&](auto all) KANOPS_LAMBDA {
        KANOPS_UNROLL
        for (int l = 0; l < kLanes; ++l) {
          m[l] = all        ? load(from + l * stride + c)
                 : l < live ? load_first(from + l * stride + c, n)
                            : Vec{};
          if (all) __builtin_prefetch(from + (l + kLanes) * stride + c);
        }
        transpose(m);
        KANOPS_UNROLL
        for (int l = 0; l < kLanes; ++l) {
          if (all || l < n) to[(c + l) * width + v] = m[l];
        }
      };
      whole ? move(std::true_type{}) : move(std::false_type{});
    }
  }
}

// The reverse of pack_columns.
inline void unpack_columns(const Vec* from, Index rows, Index columns, Real* to, Index stride,
                           bool add) {
  const Index width = ceil_div(rows, kLanes);
  for (Index v = 0; v < width; ++v, to += kLanes * stride) {
    const Index live = rows - v * kLanes;
    for (Index c = 0; c < columns; c += kLanes) {
      const Index n = columns - c;
      const bool whole = live >= kLanes && n >= kLanes;
      Vec m[kLanes];
      const auto move = [&](auto all) KANOPS_LAMBDA {
        KANOPS_UNROLL
        for (int l = 0; l < kLanes; ++l) m[l] = all || l < n ? from[(c + l) * width + v] : Vec{};
        transpose(m);
        KANOPS_UNROLL
        for (int l = 0; l < kLanes; ++l) {
          if (all) __builtin_prefetch(to + (l + kLanes) * stride + c);
          if (!all && l >= live) continue;
          const Index count = all ? kLanes : n;
          add ? add_first(to + l * stride + c, m[l], count)
              : store_first(to + l * stride + c, m[l], count);
        }
      };
      whole ? move(std::true_type{}) : move(std::false_type{});
    }
  }
}

// The weights from a chunk of inputs to a tile of outputs, with the outputs in the lanes.
struct WeightTile {
  Vec* spline;  // [input][height][width]
  Vec* base;    // [input][width]
  Vec* scale;
  Index height = 0, width = 0;
  bool scaled = false;

  WeightTile(const Task& task, Scratch& scratch) {
    const Index size = task.tiling.input_chunk * task.tiling.tile_vectors;
    spline = scratch.take<Vec>(size * (task.call.bases + 1));
    base = scratch.take<Vec>(size);
    scale = scratch.take<Vec>(size);
  }

  void read(const Task& task, Range outputs, Range inputs) {
    const Call& call = task.call;
    const Index corner = task.edge(outputs.first, inputs.first);
    height = call.bases, width = ceil_div(outputs.count, kLanes), scaled = call.edges.scale;
    pack_columns(call.edges.weight + corner * call.bases, call.inputs * call.bases, outputs.count,
                 inputs.count * call.bases, spline);
    if (scaled)
      pack_columns(call.edges.scale + corner, call.inputs, outputs.count, inputs.count, scale);
    if (call.edges.base) {
      pack_columns(call.edges.base + corner, call.inputs, outputs.count, inputs.count, base);
    } else {
      std::memset(base, 0, inputs.count * width * sizeof(Vec));
    }
  }

  // Stores this tile as the task's gradients, or adds it to them.
  void write(const Task& task, Range outputs, bool add) const {
    const auto put = [&](const Vec* from, Real* to, Index size) {
      if (!to) return;
      to += task.edge(outputs.first, task.inputs.first) * size;
      unpack_columns(from, outputs.count, task.inputs.count * size, to, task.call.inputs * size,
                     add);
    };
    put(spline, task.grads.weight, task.call.bases);
    put(scale, task.grads.scale, 1);
    put(base, task.grads.base, 1);
  }

  void apply_scale(Index inputs) const {
    if (!scaled) return;
    each_edge_vector(inputs, [&](Index edge, Index first) {
      const Vec factor = scale[edge];
      for (Index m = 0; m < height; ++m) spline[first + m * width] *= factor;
    });
  }

  // This tile holds the gradient of scale * weight. Splits it between the two.
  void split_gradient(const WeightTile& weights, Index inputs) const {
    weights.each_edge_vector(inputs, [&](Index edge, Index first) {
      const Vec factor = weights.scale[edge];
      Vec total{};
      for (Index m = 0, at = first; m < weights.height; ++m, at += weights.width) {
        total += spline[at] * weights.spline[at];
        spline[at] *= factor;
      }
      scale[edge] = total;
    });
  }

  // Becomes c[m] - c[m - 1], scaled: the weights of the derivative, one more for each input.
  void take_differences(const WeightTile& weights, Index inputs) {
    height = weights.height + 1, width = weights.width;
    weights.each_edge_vector(inputs, [&](Index edge, Index first) {
      const Vec factor = weights.scaled ? weights.scale[edge] : splat(1);
      const Vec* from = weights.spline + first;
      Vec *to = spline + first + edge / width * width, previous{};
      for (Index m = 1; m < height; ++m, from += width, to += width) {
        *to = (*from - previous) * factor;
        previous = *from;
      }
      *to = -previous * factor;
      base[edge] = weights.base[edge];
    });
  }

 private:
  // Calls visit(index in `scale`, index of the first basis in `spline`).
  template <class Visit>
  KANOPS_INLINE void each_edge_vector(Index inputs, Visit visit) const {
    for (Index i = 0; i < inputs; ++i) {
      for (Index v = 0; v < width; ++v) visit(i * width + v, i * height * width + v);
    }
  }
};

}  // namespace kanops::KANOPS_TARGET
