// The forward pass for up to a few dozen rows, where fetching the weights is most of the work.
// The lanes run along an output's weights, so they are read in order and never transposed.
#include "engines.h"
#include "expansions.h"

namespace kanops::KANOPS_TARGET {
namespace {

// A tile of sums takes three quarters of the registers.
constexpr int kOutputs = kRegisters == 32 ? 6 : 3;
constexpr int kRows = 4;

constexpr Index kPiece = 2048 / sizeof(Vec);  // vectors of one output's weights held in L1

using RowTile = Vec[kRows];
using OutputTile = Vec[kOutputs];

// What multiplies the weights of a chunk of inputs: [tile of rows][vector][row].
struct Features {
  RowTile* data;
  Index vectors;

  Features(Scratch& scratch, Index rows, Index columns) : vectors(ceil_div(columns, kLanes)) {
    data = scratch.take<RowTile>(ceil_div(rows, kRows) * vectors);
  }

  // Takes `columns` columns, from a whole vector on. Lanes past them become zero.
  void put(Index first_column, Panels from, Index columns, Index rows) const {
    for (Index r = 0; r < rows; r += kLanes) {
      for (Index c = 0; c < columns; c += kLanes) {
        Vec m[kLanes];
        KANOPS_EACH(l, kLanes) m[l] = c + l < columns ? from.at(c + l, r / kLanes) : Vec{};
        transpose(m);
        RowTile* to = data + (first_column + c) / kLanes;
        for (Index n = r; n < least(rows, r + kLanes); ++n)
          to[n / kRows * vectors][n % kRows] = m[n - r];
      }
    }
  }
};

// The weights from a chunk of inputs to a few outputs, where they lie.
struct Source {
  const Real *weight, *scale;
  Index outputs, inputs, size;  // `size` weights for each edge
  Index stride;                 // edges from one output to the next
};

class Streamer {
 public:
  Streamer(const Task& task, Scratch& scratch)
      : rows_(task.rows.count),
        staged_(scratch.take<OutputTile>(kPiece)),
        sums_(scratch.take<OutputTile>(ceil_div(rows_, kRows) * kRows)),
        edge_of_lane_(scratch.take<Mask>(task.call.bases)) {
    const Int bases = task.call.bases;
    for (Int basis = 0; task.call.edges.scale && basis < bases; ++basis) {
      Mask edge{};
      for (Int next = bases - basis; next < kLanes; next += bases)
        edge -= lane_numbers(kEachLane) >= next;
      edge_of_lane_[basis] = edge;
    }
  }

  void clear() const { std::memset(sums_, 0, rows_ * sizeof(OutputTile)); }

  void add(const Source& from, const Features& features) const {
    const Index columns = from.inputs * from.size;
    const Index vectors = ceil_div(columns, kLanes);
    const Index tiles = ceil_div(rows_, kRows);
    const Index stride = from.stride * from.size;
    const Index piece = ceil_div(vectors, ceil_div(vectors, kPiece));
    for (Index first = 0; first < vectors; first += piece) {
      const Index count = least(piece, vectors - first);
      stage(from, first, count);
      // After the last piece come the next outputs. Each tile of rows fetches a share of them.
      const Index next = first + count < vectors ? (first + count) * kLanes : kOutputs * stride;
      for (Index t = 0; t < tiles; ++t) {
        const Ahead ahead{
            reinterpret_cast<std::uintptr_t>(from.weight) + (next + t * stride) * sizeof(Real),
            tiles * stride * sizeof(Real),
            t < kOutputs && tiles > 1 ? ceil_div(kOutputs - t, tiles) : 0};
        with_constant<kRows>(least(kRows, rows_ - t * kRows), [&](auto rows) KANOPS_APART {
          multiply<rows>(features.data + t * features.vectors + first, count, sums_ + t * kRows,
                         ahead);
        });
      }
    }
  }

  // y[row * stride + output] += the sums, for a whole tile of outputs.
  void add_to(Real* y, Index stride) const {
    for (Index r = 0; r < rows_; ++r, y += stride) {
      for (int o = 0; o < kOutputs; o += 3) {
        const Quad total = sum_each(sums_[r][o], sums_[r][o + 1], sums_[r][o + 2], Vec{});
        for (int n = 0; n < 3; ++n) y[o + n] += total[n];
      }
    }
  }

 private:
  struct Ahead {
    std::uintptr_t address, stride;
    Index streams;
  };

  void stage(const Source& from, Index first, Index count) const {
    const Index columns = from.inputs * from.size;
    const Index skip = kLanes / from.size;
    Index edge = first * kLanes / from.size;
    Index basis = first * kLanes % from.size;
    for (Index v = 0, c = first * kLanes; v < count; ++v, c += kLanes) {
      const auto copy = [&](auto whole) KANOPS_LAMBDA {
        const Real* weight = from.weight + c;
        const Real* scale = from.scale;
        KANOPS_EACH(o, kOutputs) {
          Vec w{};
          if (whole || o < from.outputs) {
            w = load_first(weight, whole ? kLanes : columns - c);
            weight = opaque(weight + from.stride * from.size);
            if (scale) {
              const Vec near =
                  load_first(scale + o * from.stride + edge, whole ? kLanes : from.inputs - edge);
              w *= permute(near, edge_of_lane_[basis]);
            }
          }
          staged_[v][o] = w;
        }
      };
      const bool whole = from.outputs == kOutputs && edge + kLanes <= from.inputs;
      if (whole) {
        copy(std::true_type{});
      } else {
        copy(std::false_type{});
      }
      edge += skip;
      basis += kLanes - skip * from.size;
      if (basis >= from.size) {
        ++edge;
        basis -= from.size;
      }
    }
  }

  template <int Rows>
  KANOPS_INLINE void multiply(const RowTile* features, Index count, OutputTile* sums,
                              Ahead ahead) const {
    Vec total[Rows][kOutputs];
    KANOPS_EACH(r, Rows) { KANOPS_EACH(o, kOutputs) total[r][o] = sums[r][o]; }
    for (const OutputTile *w = staged_, *end = w + count; w < end; ++w, ++features) {
      for (Index n = 0; n < ahead.streams; ++n)
        __builtin_prefetch(reinterpret_cast<void*>(ahead.address + n * ahead.stride), 0, 2);
      ahead.address += sizeof(Vec);
      KANOPS_EACH(r, Rows) {
        const Vec feature = in_register((*features)[r]);
        KANOPS_EACH(o, kOutputs) total[r][o] += feature * (*w)[o];
      }
    }
    KANOPS_EACH(r, Rows) { KANOPS_EACH(o, kOutputs) sums[r][o] = total[r][o]; }
  }

  const Index rows_;
  OutputTile* const staged_;  // [vector]: weights times their scale
  OutputTile* const sums_;    // [row]: their lanes sum to y
  Mask* const edge_of_lane_;  // by the basis in a vector's first lane
};

}  // namespace

void stream_forward(const Task& task) {
  const Call& call = task.call;
  const Edges<const Real>& edges = call.edges;
  const Index chunk = task.tiling.input_chunk;
  const Index bases = call.bases;
  const RowBlock block(call, task.group, task.rows);
  const Index rows = block.count;
  const Index stride = task.outputs.count + kOutputs + kLanes;
  const Expansion expansion = expansion_of(call);
  Scratch scratch;
  const Inputs given(task, scratch, kLanes);
  const Panels phi = Panels::take(scratch, rows, kLanes * bases);
  const Features expanded(scratch, rows, chunk * bases), activated(scratch, rows, chunk);
  const Streamer streamer(task, scratch);
  Real* const y = scratch.take<Real>(rows * stride);
  std::memset(y, 0, rows * stride * sizeof(Real));

  for (Index start = 0; start < call.inputs; start += chunk) {
    const Range inputs = task.inputs.piece(start, chunk);
    for (Index first = 0; first < inputs.count; first += kLanes) {
      const Range some = inputs.piece(first, kLanes);
      given.load(block, some);
      for (Index i = 0; i < some.count; ++i)
        expansion.expand(given.column(task, some, i, {0, block.vectors}, phi.from(i * bases)));
      expanded.put(first * bases, phi, some.count * bases, rows);
      for (Index r = 0; edges.base && r < rows; ++r) {
        activated.data[r / kRows * activated.vectors + first / kLanes][r % kRows] =
            silu(load_first(block.x(r) + some.first, some.count));
      }
    }
    for (Index o = 0; o < task.outputs.count; o += kOutputs) {
      const Index edge = task.edge(task.outputs.first + o, start);
      const Index outputs = least(kOutputs, task.outputs.count - o);
      const Real* scale = edges.scale ? edges.scale + edge : nullptr;
      streamer.clear();
      streamer.add({edges.weight + edge * bases, scale, outputs, inputs.count, bases, call.inputs},
                   expanded);
      if (edges.base)
        streamer.add({edges.base + edge, nullptr, outputs, inputs.count, 1, call.inputs},
                     activated);
      streamer.add_to(y + o, stride);
    }
  }
  for (Index r = 0; r < rows; ++r) {
    for (Index o = 0; o < task.outputs.count; o += kLanes)
      block.put_y(r, task.outputs.first + o, load(y + r * stride + o), task.outputs.count - o);
  }
}

}  // namespace kanops::KANOPS_TARGET
