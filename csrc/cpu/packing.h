// Weights and their gradients with the outputs in the lanes, one strip of outputs at a time.
#pragma once

#include "lookahead.h"
#include "rows.h"

namespace kanops::KANOPS_TARGET {

constexpr int kStripVectors = kRegisters / 8;  // so that a cubic's five weights fit

// One value for each output of a strip. A narrower strip leaves its last vectors unused.
using Strip = Vec[kStripVectors];

// Calls visit(strip, the next strip or none) for strips that differ by one vector at most.
template <class Visit>
KANOPS_INLINE void each_strip(Range outputs, Visit visit) {
  const Index vectors = ceil_div(outputs.count, kLanes);
  const Index strips = ceil_div(vectors, kStripVectors);
  const auto strip = [&](Index n) {
    const Index first = n * vectors / strips;
    const Index end = (n + 1) * vectors / strips;
    return outputs.piece(first * kLanes, (end - first) * kLanes);
  };
  for (Index n = 0; n < strips; ++n) visit(strip(n), n + 1 < strips ? strip(n + 1) : Range{});
}

// to[column] = that column of a matrix with up to a strip of rows.
__attribute__((noinline)) inline void pack_columns(const Real* from, Index stride, Index rows,
                                                   Index columns, Strip* to) {
  for (Index v = 0; v * kLanes < rows; ++v, from += kLanes * stride) {
    const Index live = rows - v * kLanes;
    for (Index c = 0; c < columns; c += kLanes) {
      const Index n = columns - c;
      const auto move = [&](auto whole) KANOPS_LAMBDA {
        Vec m[kLanes];
        const Real* row = from + c;
        KANOPS_UNROLL
        for (int l = 0; l < kLanes; ++l, row = opaque(row + stride))
          m[l] = whole ? load(row) : l < live ? load_first(row, n) : Vec{};
        transpose(m);
        KANOPS_UNROLL
        for (int l = 0; l < kLanes; ++l) {
          if (whole || l < n) to[c + l][v] = m[l];
        }
      };
      live >= kLanes&& n >= kLanes ? move(std::true_type{}) : move(std::false_type{});
    }
  }
}

// The reverse of pack_columns.
__attribute__((noinline)) inline void unpack_columns(const Strip* from, Index rows, Index columns,
                                                     Real* to, Index stride, bool add) {
  for (Index v = 0; v * kLanes < rows; ++v, to += kLanes * stride) {
    const Index live = rows - v * kLanes;
    for (Index c = 0; c < columns; c += kLanes) {
      const Index n = columns - c;
      const auto move = [&](auto whole) KANOPS_LAMBDA {
        Vec m[kLanes];
        KANOPS_UNROLL
        for (int l = 0; l < kLanes; ++l) m[l] = whole || l < n ? from[c + l][v] : Vec{};
        transpose(m);
        Real* row = to + c;
        const Index count = whole ? kLanes : n;
        KANOPS_UNROLL
        for (int l = 0; l < kLanes; ++l, row = opaque(row + stride)) {
          if (whole || l < live) add ? add_first(row, m[l], count) : store_first(row, m[l], count);
        }
      };
      live >= kLanes&& n >= kLanes ? move(std::true_type{}) : move(std::false_type{});
    }
  }
}

// Calls visit(first value, values for each edge, field) for those of a tile's tensors that exist.
template <class T, class Visit>
KANOPS_INLINE void each_tensor(const Task& task, const Edges<T>& edges, Range outputs, Range inputs,
                               Visit visit) {
  const Index corner = task.edge(outputs.first, inputs.first);
  const Index bases = task.call.bases;
  if (edges.weight) visit(edges.weight + corner * bases, bases, &Edges<Strip>::weight);
  if (edges.scale) visit(edges.scale + corner, 1, &Edges<Strip>::scale);
  if (edges.base) visit(edges.base + corner, 1, &Edges<Strip>::base);
}

template <class T>
void look_ahead(Lookahead& ahead, const Task& task, const Edges<T>& edges, Range outputs,
                Range inputs) {
  if (outputs.count <= 0 || inputs.count <= 0) return;
  each_tensor(task, edges, outputs, inputs, [&](const Real* from, Index size, auto) {
    ahead.add(from, inputs.count * size, outputs.count, task.call.inputs * size);
  });
}

// The edges from a chunk of inputs to a strip of outputs: weight[input * bases + basis],
// scale[input] and base[input]. A layer with no scale has ones here, and with no base zeros.
struct Tile : Edges<Strip> {
  Tile(const Task& task, Scratch& scratch) : Edges<Strip>{} {
    const Index inputs = task.tiling.input_chunk;
    weight = scratch.take<Strip>(inputs * task.call.bases);
    scale = scratch.take<Strip>(inputs);
    base = scratch.take<Strip>(inputs);
    for (Index i = 0; i < inputs; ++i) {
      for (int v = 0; v < kStripVectors; ++v) {
        if (!task.call.edges.scale) scale[i][v] = splat(1);
        if (!task.call.edges.base) base[i][v] = Vec{};
      }
    }
  }

  void read(const Task& task, Range outputs, Range inputs) const {
    each_tensor(task, task.call.edges, outputs, inputs, [&](auto from, Index size, auto field) {
      pack_columns(from, task.call.inputs * size, outputs.count, inputs.count * size, this->*field);
    });
  }

  // Stores this tile as the task's gradients, or adds it to them.
  void write(const Task& task, Range outputs, bool add) const {
    each_tensor(task, task.grads, outputs, task.inputs, [&](auto to, Index size, auto field) {
      unpack_columns(this->*field, outputs.count, task.inputs.count * size, to,
                     task.call.inputs * size, add);
    });
  }

  // This tile holds the gradient of scale * weight. Splits one input's between the two.
  template <int Width>
  KANOPS_INLINE void split_gradient(const Tile& edges, Index input, Index bases) const {
    Strip* gradient = weight + input * bases;
    const Strip* value = edges.weight + input * bases;
    Vec factor[Width], total[Width] = {};
    KANOPS_EACH(v, Width) factor[v] = edges.scale[input][v];
    for (Index m = 0; m < bases; ++m) {
      KANOPS_EACH(v, Width) {
        total[v] += gradient[m][v] * value[m][v];
        gradient[m][v] *= factor[v];
      }
    }
    KANOPS_EACH(v, Width) scale[input][v] = total[v];
  }
};

// Calls visit(row, vector, its first output, outputs left) across a strip of y or dy.
template <class Visit>
KANOPS_INLINE void each_vector(const RowBlock& block, Range outputs, Visit visit) {
  constexpr Index kRowsAhead = 8;  // a few lines of each row are too few for the hardware to follow
  for (Index r = 0; r < block.count; ++r) {
    const Real* later = block.y(least(r + kRowsAhead, block.count - 1));
    for (Index v = 0, o = outputs.first; o < outputs.end(); ++v, o += kLanes) {
      visit(r, v, o, outputs.end() - o);
      __builtin_prefetch(later + o);
    }
  }
}

inline void copy_dy(const RowBlock& block, Range outputs, Strip* to) {
  each_vector(block, outputs, [&](Index r, Index v, Index o, Index n) KANOPS_LAMBDA {
    to[r][v] = block.dy(r, o, n);
  });
}

inline void store_strip(const RowBlock& block, Range outputs, const Strip* from) {
  each_vector(block, outputs, [&](Index r, Index v, Index o, Index n) KANOPS_LAMBDA {
    block.put_y(r, o, from[r][v], n);
  });
}

}  // namespace kanops::KANOPS_TARGET
