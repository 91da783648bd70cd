// The sparse spline engine. An edge costs order + 2 FMAs going forward, order + 1 for the input
// gradient and order + 2 for the weight gradient, whatever the size of the grid.
#pragma once

#include "spline_taps.h"

namespace kanops::KANOPS_TARGET {

// A tile takes a few cache lines from each row of y: too few for the hardware to fetch ahead.
constexpr Index kRowsAhead = 4;

// Cubic splines get unrolled loops. Doing that for every order would double the build time.
template <Index Cubic, class Body>
KANOPS_INLINE void with_tap_count(const Taps& taps, Body body) {
  taps.count == Cubic ? body(std::integral_constant<Index, Cubic>{}) : body(taps.count);
}

// y[row] += the chosen weight rows times their taps, for Rows rows held in registers.
template <int Width, int Rows, class Count>
KANOPS_INLINE void add_taps(const Taps& taps, Count count, const WeightTile& tile, Range inputs,
                            Index row, Vec* y, bool add) {
  Vec total[Rows][Width];
  const auto each = [&](auto body) KANOPS_LAMBDA {
    KANOPS_UNROLL
    for (int r = 0; r < Rows; ++r) {
      KANOPS_UNROLL
      for (int v = 0; v < Width; ++v) body(r, v);
    }
  };
  each([&](int r, int v) KANOPS_LAMBDA { total[r][v] = add ? y[r * Width + v] : Vec{}; });
  for (int v = 0; v < Rows * Width; v += 64 / sizeof(Vec)) __builtin_prefetch(y + Rows * Width + v);
  const Real* tap = taps.value(inputs.first) + row;
  const Int* first = taps.first(inputs.first) + row;
  const Vec *spline = tile.spline + inputs.first * tile.height * Width,
            *base = tile.base + inputs.first * Width;
  for (const Vec* end = base + inputs.count * Width; base < end;
       base += Width, spline += tile.height * Width, first += kTapStride, tap += kTapStride) {
    const Vec* w[Rows];
    for (int r = 0; r < Rows; ++r) w[r] = spline + first[r] * Width;
    for (Index b = 0; b < count; ++b, tap += kTapStride) {
      each([&](int r, int v) KANOPS_LAMBDA { total[r][v] += tap[r] * w[r][v]; });
      for (int r = 0; r < Rows; ++r) w[r] += Width;
    }
    each([&](int r, int v) KANOPS_LAMBDA { total[r][v] += tap[r] * base[v]; });
  }
  each([&](int r, int v) KANOPS_LAMBDA { y[r * Width + v] = total[r][v]; });
}

// Enough independent sums to hide the latency of an FMA. It divides the rows of a panel.
constexpr int rows_in_registers(int width) {
  return width <= 3 ? 4 : 4 * width < kRegisters * 2 - 4 ? 2 : 1;
}

inline void spline_forward(const Task& task) {
  const Tiling& tiling = task.tiling;
  const RowBlock block(task.call, task.group, task.rows);
  const Index tile_outputs = tiling.tile_vectors * kLanes, padded_rows = block.vectors * kLanes;
  Scratch scratch;
  const Panels x = Panels::take(scratch, block.count, tiling.input_chunk);
  const Taps taps(scratch, tiling.input_chunk, task.call.variant + 1);
  WeightTile tile(task, scratch);
  Vec* y =
      scratch.take<Vec>(padded_rows * ceil_div(task.outputs.count, kLanes));  // [tile][row][width]

  for (Index start = 0; start < task.inputs.count; start += tiling.input_chunk) {
    const Range inputs = task.inputs.piece(start, tiling.input_chunk);
    block.load_x(inputs, x);
    fill_taps(task, inputs, x, block.vectors, &taps, nullptr);
    const Index hot = ceil_div(inputs.count, ceil_div(inputs.count, tiling.hot_inputs));

    for (Index o = 0; o < task.outputs.count; o += tile_outputs) {
      const Range outputs = task.outputs.piece(o, tile_outputs);
      Vec* sums = y + o / kLanes * padded_rows;
      tile.read(task, outputs, inputs);
      tile.apply_scale(inputs.count);
      with_constant<kMaxTileVectors>(tile.width, [&](auto width) {
        constexpr int rows = rows_in_registers(width);
        with_tap_count<4>(taps, [&](auto count) {
          for (Index i = 0; i < inputs.count; i += hot) {
            for (Index r = 0; r < block.count; r += rows) {
              add_taps<width, rows>(taps, count, tile, {i, least(hot, inputs.count - i)}, r,
                                    sums + r * width, start + i > 0);
            }
          }
        });
      });
      if (inputs.end() < task.inputs.end()) continue;
      for (Index r = 0; r < block.count; ++r) {
        for (Index c = 0; c < outputs.count; c += kLanes) {
          block.put_y(r, outputs.first + c, *sums++, outputs.count - c);
          if (r + kRowsAhead < block.count)
            __builtin_prefetch(block.y(r + kRowsAhead) + outputs.first + c, 1);
        }
      }
    }
  }
}

constexpr int kStripVectors = kRegisters == 32 ? 4 : 2;

// A tile of dy is stored as [strip][row][vector], so that the weight gradient, which visits the
// rows of one strip again for each input, finds them together.
constexpr Index kStripStride = kTapStride * kStripVectors + 2;
constexpr Index in_strips(Index v) { return v / kStripVectors * kStripStride + v % kStripVectors; }

// The lanes of partial[input] sum to dy[row] . (the chosen weight differences times their taps).
template <int Width, class Count>
KANOPS_INLINE void add_slopes(const Taps& taps, Count count, const WeightTile& tile, Range inputs,
                              Index row, const Vec* gradient, Vec* partial) {
  Vec dy[Width];
  KANOPS_UNROLL
  for (int v = 0; v < Width; ++v) dy[v] = gradient[in_strips(v)];
  const auto dot = [&](const Vec* w) KANOPS_LAMBDA {
    Vec total = dy[0] * w[0];
    if constexpr (Width > 6) {
      Vec other = dy[1] * w[1];
      KANOPS_UNROLL
      for (int v = 2; v < Width; ++v) (v % 2 ? other : total) += dy[v] * w[v];
      return total + other;
    }
    KANOPS_UNROLL
    for (int v = 1; v < Width; ++v) total += dy[v] * w[v];
    return total;
  };
  const Real* tap = taps.value(inputs.first) + row;
  const Int* first = taps.first(inputs.first) + row;
  const Vec *spline = tile.spline + inputs.first * tile.height * Width,
            *base = tile.base + inputs.first * Width;
  for (const Vec* end = base + inputs.count * Width; base < end;
       base += Width, spline += tile.height * Width, first += kTapStride, tap += kTapStride) {
    const Vec* w = spline + *first * Width;
    Vec total = tap[count * kTapStride] * dot(base);
    for (Index b = 0; b < count; ++b, tap += kTapStride, w += Width) total += *tap * dot(w);
    *partial = total;
    partial += 4;
  }
}

// Summing the lanes of four rows together costs little more than for one.
KANOPS_INLINE void add_four_rows(const Vec* partial, Range inputs, Index row, Panels dx) {
  for (Index i = inputs.first; i < inputs.end(); ++i, partial += 4) {
    Real* to = reinterpret_cast<Real*>(&dx.at(i, row / kLanes & ~1)) + row % (2 * kLanes);
    store(to, load<Quad>(to) + sum_each(partial[0], partial[1], partial[2], partial[3]));
  }
}

// The rows of a block in order of their first basis, by a stable counting sort.
struct Buckets {
  Index count;
  std::uint16_t* rows;  // [input][row]
  std::uint16_t* ends;  // [input][bucket]

  Buckets(Scratch& scratch, Index inputs, Index buckets)
      : count(buckets),
        rows(scratch.take<std::uint16_t>(inputs * kTapStride)),
        ends(scratch.take<std::uint16_t>(inputs * buckets)) {}

  void sort(Index input, const Int* first, Index total) const {
    std::uint16_t* next = ends + input * count;
    std::uint16_t* sorted = rows + input * kTapStride;
    std::memset(next, 0, count * sizeof *next);
    for (Index r = 0; r < total; ++r) ++next[first[r]];
    for (Index b = 0, start = 0; b < count; ++b) start += std::exchange(next[b], start);
    for (Index r = 0; r < total; ++r) sorted[next[first[r]]++] = r;
  }
};

// One input's weight gradient on a strip of outputs. The gradient rows of the current bucket
// stay in registers; moving on to the next finishes the lowest and shifts the others down.
template <int N, int Strip>
KANOPS_INLINE void sum_buckets(const Taps& taps, const Buckets& buckets, Index input, const Vec* dy,
                               Index width, Vec* spline, Vec* base) {
  const Real* value = taps.value(input);
  const std::uint16_t* sorted = buckets.rows + input * kTapStride;
  const std::uint16_t* row = sorted;
  Vec total[N + 1][Strip] = {};
  for (Index bucket = 0; bucket < buckets.count; ++bucket, spline += width) {
    const auto* end = sorted + buckets.ends[input * buckets.count + bucket];
    for (; row < end; ++row) {
      const Index r = *row;
      const Vec* gradient = dy + r * kStripVectors;
      const Real* tap = value + r;
      KANOPS_UNROLL
      for (int b = 0; b <= N; ++b) {
        KANOPS_UNROLL
        for (int v = 0; v < Strip; ++v) total[b][v] += tap[b * kTapStride] * gradient[v];
      }
    }
    KANOPS_UNROLL
    for (int v = 0; v < Strip; ++v) {
      spline[v] = total[0][v];
      KANOPS_UNROLL
      for (int b = 0; b < N; ++b) total[b][v] = b + 1 < N ? total[b + 1][v] : Vec{};
    }
  }
  KANOPS_UNROLL
  for (int v = 0; v < Strip; ++v) {
    KANOPS_UNROLL
    for (int b = 0; b + 1 < N; ++b) spline[b * width + v] = total[b][v];
    base[v] = total[N][v];
  }
}

__attribute__((noinline)) inline void sum_weight_gradient(const Task& task, Index width,
                                                          const Taps& taps, const Buckets& buckets,
                                                          const Vec* dy, const WeightTile& tile) {
  const Call& call = task.call;
  const Index inputs = task.inputs.count;
  with_constant<kMaxOrder>(call.variant, [&](auto order) {
    constexpr int n = order + 1;
    for (Index v = 0; v < width; v += kStripVectors) {
      for (Index i = 0; i < inputs; ++i) {
        with_constant<kStripVectors>(least(kStripVectors, width - v), [&](auto strip) {
          sum_buckets<n, strip>(taps, buckets, i, dy + in_strips(v), width,
                                tile.spline + i * call.bases * width + v,
                                tile.base + i * width + v);
        });
      }
    }
  });
}

inline void spline_backward(const Task& task) {
  const Call& call = task.call;
  const Tiling& tiling = task.tiling;
  const Range inputs = task.inputs;
  const bool weights_wanted = task.grads.weight || task.grads.base;
  const Index hot = ceil_div(inputs.count, ceil_div(inputs.count, tiling.hot_inputs));
  Scratch scratch;
  const Panels x = Panels::take(scratch, tiling.row_block, inputs.count);
  const Taps values(scratch, inputs.count, call.variant + 1),
      slopes(scratch, inputs.count, call.variant);
  const Buckets buckets(scratch, inputs.count, call.bases - call.variant);
  WeightTile tile(task, scratch), sums(task, scratch);  // the second is then reused for dx
  Vec* dy = scratch.take<Vec>(ceil_div(tiling.tile_vectors, kStripVectors) * kStripStride);
  Vec* partial = scratch.take<Vec>(4 * hot);  // [input][row % 4]

  for (Index first_row = 0; first_row < task.rows.count; first_row += tiling.row_block) {
    const RowBlock block(call, task.group, task.rows.piece(first_row, tiling.row_block));
    block.load_x(inputs, x);
    fill_taps(task, inputs, x, block.vectors, weights_wanted ? &values : nullptr,
              call.dx ? &slopes : nullptr);
    for (Index i = 0; weights_wanted && i < inputs.count; ++i)
      buckets.sort(i, values.first(i), block.count);
    const Index padded_rows = ceil_div(block.count, 4) * 4;
    const Panels dx = x;  // x is no longer needed
    std::memset(dx.data, 0, block.vectors / 2 * dx.stride * sizeof(Vec));

    for (Index o = 0; o < call.outputs; o += tiling.tile_vectors * kLanes) {
      const Range outputs = task.outputs.piece(o, tiling.tile_vectors * kLanes);
      for (Index r = 0; r < padded_rows; ++r) {
        for (Index v = 0, c = 0; c < outputs.count; ++v, c += kLanes) {
          dy[r * kStripVectors + in_strips(v)] =
              r < block.count ? block.dy(r, o + c, outputs.count - c) : Vec{};
          if (r + kRowsAhead < block.count) __builtin_prefetch(block.y(r + kRowsAhead) + o + c);
        }
      }
      if (call.dx || call.edges.scale) tile.read(task, outputs, inputs);
      if (weights_wanted) {
        sum_weight_gradient(task, ceil_div(outputs.count, kLanes), values, buckets, dy, sums);
        if (call.edges.scale) sums.split_gradient(tile, inputs.count);
        sums.write(task, outputs, first_row > 0);
      }
      if (!call.dx) continue;
      sums.take_differences(tile, inputs.count);
      with_constant<kMaxTileVectors>(tile.width, [&](auto width) {
        with_tap_count<3>(slopes, [&](auto count) {
          for (Index i = 0; i < inputs.count; i += hot) {
            const Range some{i, least(hot, inputs.count - i)};
            for (Index r = 0; r < padded_rows; ++r) {
              add_slopes<width>(slopes, count, sums, some, r, dy + r * kStripVectors,
                                partial + r % 4);
              if (r % 4 == 3) add_four_rows(partial, some, r - 3, dx);
            }
          }
        });
      });
    }
    if (call.dx) block.store_dx(inputs, dx);
  }
}

}  // namespace kanops::KANOPS_TARGET
