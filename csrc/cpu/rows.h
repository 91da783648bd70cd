// Moving a block of rows between the caller's tensors and cache. The gather and the weighted
// scatter-add of sparse dispatch happen here, so no engine knows of them.
#pragma once

#include "runtime.h"
#include "simd.h"
#include "tiling.h"

namespace kanops::KANOPS_TARGET {

using Call = Layer<Real>;

struct Range {
  Index first, count;
  Index end() const { return first + count; }
  // The piece that starts at `offset`, at most `size` long.
  Range piece(Index offset, Index size) const {
    return {first + offset, least(size, count - offset)};
  }
  // One of `parts` nearly equal pieces.
  Range share(Index part, Index parts) const {
    const Index offset = count * part / parts;
    return {first + offset, count * (part + 1) / parts - offset};
  }
};

// A matrix with its rows in the lanes, stored as panels of two vectors: [panel][column][2].
struct Panels {
  Vec* data;
  Index stride;

  // An odd number of columns keeps successive panels out of the same cache sets. Three spare
  // columns let the weight gradient read them four at a time.
  static Panels take(Scratch& scratch, Index rows, Index columns) {
    const Index stride = 2 * ((columns + 3) | 1);
    return {scratch.take<Vec>(ceil_div(rows, 2 * kLanes) * stride), stride};
  }
  Vec& at(Index column, Index v) const { return data[(v >> 1) * stride + 2 * column + (v & 1)]; }
  Panels from(Index column) const { return {data + 2 * column, stride}; }
};

class RowBlock {
 public:
  RowBlock(const Call& call, Index group, Range rows)
      : count(rows.count),
        vectors(2 * ceil_div(count, 2 * kLanes)),
        call_(call),
        pairs_(call.pairs ? call.pairs + call.bounds[0] + rows.first : nullptr),
        bias_(call.edges.bias ? call.edges.bias + group * call.outputs : nullptr) {
    if (pairs_) {
      for (Index r = 0; r < count; ++r) row_[r] = pairs_[r] / call.top_k * call.groups + group;
    } else {
      for (Index r = 0; r < count; ++r) row_[r] = (rows.first + r) * call.groups + group;
    }
  }

  const Index count;
  const Index vectors;  // whole panels; lanes past `count` hold zeros

  const Real* x(Index r) const { return call_.x + row_[r] * call_.inputs; }
  const Real* y(Index r) const { return call_.y + row_[r] * call_.outputs; }

  KANOPS_INLINE Vec dy(Index r, Index output, Index n) const {
    const Vec v = load_first(call_.y + row_[r] * call_.outputs + output, n);
    return pairs_ ? v * call_.gates[pairs_[r]] : v;
  }

  KANOPS_INLINE void put_y(Index r, Index output, Vec v, Index n) const {
    if (bias_) v += load_first(bias_ + output, n);
    Real* y = call_.y + row_[r] * call_.outputs + output;
    if (!pairs_) return store_first(y, v, n);
    if (call_.kept) store_first(call_.kept + pairs_[r] * call_.outputs + output, v, n);
    add_first(y, v * call_.gates[pairs_[r]], n);
  }

  void load_x(Range inputs, Panels to) const {
    read(inputs, to,
         [&](Index r, Index i, Index n) KANOPS_LAMBDA { return load_first(x(r) + i, n); });
  }

  void load_multiplier(Range inputs, Panels to) const {
    read(inputs, to, [&](Index r, Index i, Index n) KANOPS_LAMBDA { return multiplier(r, i, n); });
  }

  void load_dy(Range outputs, Panels to) const {
    read(outputs, to, [&](Index r, Index o, Index n) KANOPS_LAMBDA { return dy(r, o, n); });
  }

  void store_y(Range outputs, Panels from) const {
    write(outputs, from,
          [&](Index r, Index o, Vec v, Index n) KANOPS_LAMBDA { put_y(r, o, v, n); });
  }

  void store_dx(Range inputs, Panels from) const {
    write(inputs, from, [&](Index r, Index i, Vec v, Index n) KANOPS_LAMBDA {
      Real* dx = call_.dx + row_[r] * call_.inputs + i;
      if (call_.multiplier) v *= multiplier(r, i, n);
      if (pairs_) {
        add_first(dx, v, n);
      } else {
        store_first(dx, v, n);
      }
    });
  }

 private:
  KANOPS_INLINE Vec multiplier(Index r, Index input, Index n) const {
    return load_first(call_.multiplier + row_[r] * call_.inputs + input, n);
  }

  template <class Get>
  KANOPS_INLINE void read(Range columns, Panels to, Get get) const {
    for (Index v = 0; v < vectors; ++v) {
      const Index first = v * kLanes;
      for (Index c = 0; c < columns.count; c += kLanes) {
        const Index n = columns.count - c;
        Vec m[kLanes];
        KANOPS_UNROLL
        for (int l = 0; l < kLanes; ++l)
          m[l] = first + l < count ? get(first + l, columns.first + c, n) : Vec{};
        transpose(m);
        KANOPS_UNROLL
        for (int l = 0; l < kLanes; ++l) {
          if (l < n) to.at(c + l, v) = m[l];
        }
      }
    }
  }

  template <class Put>
  KANOPS_INLINE void write(Range columns, Panels from, Put put) const {
    for (Index first = 0; first < count; first += kLanes) {
      for (Index c = 0; c < columns.count; c += kLanes) {
        const Index n = columns.count - c;
        Vec m[kLanes];
        KANOPS_UNROLL
        for (int l = 0; l < kLanes; ++l) m[l] = l < n ? from.at(c + l, first / kLanes) : Vec{};
        transpose(m);
        const Index live = least(kLanes, count - first);
        for (Index l = 0; l < live; ++l) put(first + l, columns.first + c, m[l], n);
      }
    }
  }

  const Call& call_;
  const Index* const pairs_;
  const Real* const bias_;
  Index row_[kMaxRowBlock];
};

// What one thread does at a time. Forward, it has one block of rows and a range of outputs;
// backward, a chunk of inputs and any number of rows.
struct Task {
  const Call& call;
  const Tiling& tiling;
  Index group;
  Range rows, inputs, outputs;
  Gradients<Real> grads;

  const Real* table() const { return call.table + group * call.table_stride; }

  // Offset of an input's terms in a ridge table, or in its gradient.
  Index ridge(Index input) const {
    return kRidgeFields * (group * call.inputs + input) * call.bases;
  }

  // Whether the gradient of scale * weight must be split between the two.
  bool splits_gradient() const { return call.edges.scale && grads.weight; }

  // Offset of the edge from `input` to `output` in a (groups, outputs, inputs) tensor.
  Index edge(Index output, Index input) const {
    return (group * call.outputs + output) * call.inputs + input;
  }
};

}  // namespace kanops::KANOPS_TARGET
