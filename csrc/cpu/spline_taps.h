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
      : count(taps), firsts(scratch.take<Int>(inputs * kTapStride)),
        values(scratch.take<Real>(inputs * (taps + 1) * kTapStride)) {}

  Int* first(Index input) const { return firsts + input * kTapStride; }
  Real* value(Index input) const { return values + input * (count + 1) * kTapStride; }

  template <int N>
  KANOPS_INLINE void put(Index input, Index v, const Vec (&local)[N], Mask start, Int height, Vec base) const {
    const Mask slid = slide_inside<N>(start, height);
    reinterpret_cast<Mask*>(first(input))[v] = slid;
    Real* to = value(input) + v * kLanes;
    for (int b = 0; b < N; ++b) store(to + b * kTapStride, pick(local, start, slid + b));
    store(to + N * kTapStride, base);
  }
};

// Fills the taps of the spline and of its derivative; either may be null.
inline void fill_taps(const Task& task, Range inputs, Panels x, Index vectors, const Taps* values, const Taps* slopes) {
  const Int bases = task.call.bases;
  const bool base = task.call.edges.base;
  with_constant<kMaxOrder>(task.call.variant, [&](auto order) {
    constexpr int k = order;
    for (Index i = 0; i < inputs.count; ++i) {
      Knots(task, inputs.first + i).locate<k>(x.from(i), vectors, [&](Index v, const Located<k>& at) KANOPS_LAMBDA {
        const Vec input = x.at(i, v), gate = base ? sigmoid(input) : Vec{};
        if (values) values->put(i, v, at.basis.value, at.span - k, bases, input * gate);
        if (slopes) slopes->put(i, v, at.basis.slope, at.span - (k - 1), bases + 1, gate * (1 + input * (1 - gate)));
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
          m[l] = all ? load(from + l * stride + c) : l < live ? load_first(from + l * stride + c, n) : Vec{};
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

// The reverse of pack_columns, adding to what is there.
inline void add_unpacked(const Vec* from, Index rows, Index columns, Real* to, Index stride) {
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
          if (all || l < live) add_first(to + l * stride + c, m[l], all ? kLanes : n);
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

  WeightTile(const Task& task, Scratch& scratch) {
    const Index size = task.tiling.input_chunk * task.tiling.tile_vectors;
    spline = scratch.take<Vec>(size * (task.call.bases + 1));
    base = scratch.take<Vec>(size);
    scale = scratch.take<Vec>(size);
  }

  void pack(const Task& task, Range outputs, Range inputs) {
    read(task, outputs, inputs, spline);
    height = task.call.bases;
    if (!task.call.edges.scale) return;
    Vec* w = spline;
    for (Index i = 0; i < inputs.count; ++i, w += height * width) {
      for (Index v = 0; v < width; ++v) {
        const Vec factor = scale[i * width + v];
        for (Index m = 0; m < height; ++m) w[m * width + v] *= factor;
      }
    }
  }

  // Packs c[m] - c[m - 1], the weights of the derivative. There is one more for each input, so
  // the plain weights are read in further on and move down as they are used.
  void pack_differences(const Task& task, Range outputs, Range inputs) {
    const Index bases = task.call.bases;
    Vec* from = spline + inputs.count * ceil_div(outputs.count, kLanes);
    read(task, outputs, inputs, from);
    height = bases + 1;
    Vec* to = spline;
    for (Index i = 0; i < inputs.count; ++i, from += bases * width, to += height * width) {
      for (Index v = 0; v < width; ++v) {
        const Vec factor = task.call.edges.scale ? scale[i * width + v] : splat(1);
        Vec previous{};
        for (Index m = 0; m < bases; ++m) {
          const Vec current = from[m * width + v];
          to[m * width + v] = (current - previous) * factor;
          previous = current;
        }
        to[bases * width + v] = -previous * factor;
      }
    }
  }

 private:
  void read(const Task& task, Range outputs, Range inputs, Vec* weights) {
    const Call& call = task.call;
    const Index corner = task.edge(outputs.first, inputs.first);
    width = ceil_div(outputs.count, kLanes);
    pack_columns(call.edges.weight + corner * call.bases, call.inputs * call.bases, outputs.count, inputs.count * call.bases, weights);
    if (call.edges.scale) pack_columns(call.edges.scale + corner, call.inputs, outputs.count, inputs.count, scale);
    if (call.edges.base) {
      pack_columns(call.edges.base + corner, call.inputs, outputs.count, inputs.count, base);
    } else {
      std::memset(base, 0, inputs.count * width * sizeof(Vec));
    }
  }
};

}  // namespace kanops::KANOPS_TARGET
