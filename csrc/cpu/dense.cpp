// The dense engine: every basis of a block of rows is expanded in cache, and three register-tiled
// matrix products do the rest. A constant basis takes no part in them: it is a bias.
#include "engines.h"
#include "expansions.h"
#include "strips.h"

namespace kanops::KANOPS_TARGET {
namespace {

constexpr int kTileRows = 6;  // Their sums take three quarters of the registers.
constexpr Index kPanelRows = 2 * kLanes;
constexpr Index kStripOutputs = kStripVectors * kLanes;

// A product's vector operand is cut to this many strips, which fill half of L1.
constexpr Index kDepth = (16 << 10) / sizeof(Strip);

// A matrix that is broadcast value by value, in segments along the depth of the product.
template <Index RowStride, Index DepthStride>
struct Scalars {
  const Real* data;
  Index segment, segment_stride;
};

// c[m] (+)= the sum over k of a[m, k] * b[k], for M strips of c.
template <int M, int Width, Index RowStride, Index DepthStride>
KANOPS_INLINE void multiply_tile(Scalars<RowStride, DepthStride> a, const Strip* b, Index depth,
                                 Strip* c, bool add, Lookahead& ahead) {
  Vec total[M][Width] = {};
  KANOPS_EACH(m, M) {
    for (int v = 0; v < Width; v += 64 / sizeof(Vec)) __builtin_prefetch(c[m] + v, 1);
  }
  for (const Strip* end = b + depth; b < end; a.data += a.segment_stride) {
    ahead.step();
    const Real* factor = a.data;
    for (const Strip* stop = b + least(a.segment, end - b); b < stop; ++b, factor += DepthStride) {
      KANOPS_EACH(m, M) { KANOPS_EACH(v, Width) total[m][v] += factor[m * RowStride] * (*b)[v]; }
    }
  }
  KANOPS_EACH(m, M) { KANOPS_EACH(v, Width) c[m][v] = add ? c[m][v] + total[m][v] : total[m][v]; }
}

template <Index RowStride, Index DepthStride>
KANOPS_APART void multiply(Scalars<RowStride, DepthStride> a, Index height, const Strip* b,
                           Index depth, Index width, Strip* c, bool add, Lookahead& ahead) {
  with_constant<kStripVectors>(width, [&](auto vectors) KANOPS_LAMBDA {
    for (Index rows; height > 0; height -= rows, a.data += rows * RowStride, c += rows) {
      // A last tile of one or two rows would wait on the latency of its few sums.
      rows = height;
      if (height > kTileRows + 2) {
        rows = kTileRows;
      } else if (height > kTileRows) {
        rows = height - 4;
      }
      with_constant<kTileRows>(rows, [&](auto m) KANOPS_LAMBDA {
        multiply_tile<m, vectors>(a, b, depth, c, add, ahead);
      });
    }
  });
}

// A feature is one basis of one input, or its SiLU.
class DenseRows {
 public:
  DenseRows(const Task& task, Scratch& scratch, bool values, bool slopes)
      : task_(task),
        want_values_(values),
        want_slopes_(slopes),
        skipped_(has_constant_basis(task)),
        kept_(task.call.bases - skipped_),
        most_(task.tiling.input_chunk * (kept_ + bool(task.call.edges.base))),
        given_(task, scratch, task.tiling.input_chunk),
        phi_(Panels::take(scratch, values * task.tiling.row_block, most_)),
        flat_(scratch.take<Strip>(most_)),
        dy_(scratch.take<Strip>(slopes * kStripOutputs)),
        dphi_(scratch.take<Strip>(slopes * ceil_div(task.tiling.row_block, kStripOutputs) * most_)),
        one_dphi_(Panels::take(scratch, kStripOutputs, kept_)) {}

  void fill(const RowBlock& block, Range inputs) {
    rows_ = block.count;
    inputs_ = inputs.count;
    features_ = inputs_ * (kept_ + bool(task_.call.edges.base));
    given_.load(block, inputs);
    if (!want_values_) return;
    const Expansion expansion = expansion_of(task_.call);
    for (Index i = 0; i < inputs_; ++i) {
      const Panels phi = phi_.from(i * kept_);
      expansion.expand(given_.column(task_, inputs, i, {0, block.vectors}, phi, skipped_));
    }
    if (task_.call.edges.base)
      given_.activate(task_, inputs_, block.vectors, phi_.from(inputs_ * kept_));
  }

  void add_values(const Tile& tile, Range outputs, Strip* y, Lookahead& ahead) const {
    const Index width = ceil_div(outputs.count, kLanes);
    const Strip* weights = flatten(tile, width);
    const Index depth = ceil_div(features_, ceil_div(features_, kDepth));
    ahead.spread_over(ceil_div(rows_, kTileRows) * ceil_div(features_, kSegment));
    for (Index f = 0; f < features_; f += depth) {
      for (Index r = 0; r < rows_; r += kPanelRows) {
        multiply<1, kPanelRows>({scalars(f, r), kSegment, kSegment * kPanelRows},
                                least(kPanelRows, rows_ - r), weights + f,
                                least(depth, features_ - f), width, y + r, true, ahead);
      }
    }
    for (Index v = 0; skipped_ && v < width; ++v) {
      Vec total{};
      for (Index i = 0; i < inputs_; ++i) total += tile.weight[i * bases()][v] * tile.scale[i][v];
      total *= constant();
      for (Index r = 0; r < rows_; ++r) y[r][v] += total;
    }
  }

  void sum_gradients(const Tile& tile, Range outputs, const Strip* dy, const Tile& sums,
                     Lookahead& ahead) const {
    const Index width = ceil_div(outputs.count, kLanes);
    ahead.spread_over(
        ceil_div(features_, kTileRows) *
        (want_values_ * ceil_div(rows_, kPanelRows) +
         want_slopes_ * ceil_div(rows_, kStripOutputs) * ceil_div(outputs.count, kSegment)));
    if (want_slopes_) add_dphi(flatten(tile, width), outputs, dy, ahead);
    if (!want_values_) return;
    for (Index r = 0; r < rows_; r += kDepth) {
      multiply<kPanelRows, 1>({scalars(0, r), kPanelRows, phi_.stride * kLanes}, features_, dy + r,
                              least(kDepth, rows_ - r), width, flat_, r > 0, ahead);
    }
    with_constant<kStripVectors>(width, [&](auto vectors) { unflatten<vectors>(tile, dy, sums); });
  }

  void store_dx(const RowBlock& block, Range inputs) const {
    const Expansion expansion = expansion_of(task_.call);
    const Strip* dphi = dphi_;
    for (Index first = 0; first < block.vectors; first += kStripVectors, dphi += features_) {
      const Index vectors = least(kStripVectors, block.vectors - first);
      for (Index i = 0; i < inputs_; ++i) {
        const Column one = given_.column(task_, inputs, i, {first, vectors}, {}, skipped_);
        Vec dx[kStripVectors];
        for (Index m = 0; m < kept_; ++m) {
          for (Index v = 0; v < vectors; ++v) one_dphi_.at(m, v) = dphi[i * kept_ + m][v];
        }
        expansion.contract(one, one_dphi_, {dx, 2});
        for (Index v = 0; v < vectors; ++v) {
          Vec& x = one.x.at(0, v);
          x = task_.call.edges.base
                  ? dx[v] + dphi[inputs_ * kept_ + i][v] * silu_derivative(x, task_.call.by_x + 1)
                  : dx[v];
        }
      }
    }
    block.store_dx(inputs, given_.x);
  }

 private:
  static constexpr Index kSegment = 32;  // steps of a product between steps of the lookahead

  Index bases() const { return task_.call.bases; }
  Real constant() const { return task_.call.by_x ? 0 : task_.table()[1]; }

  const Real* scalars(Index feature, Index row) const {
    return reinterpret_cast<const Real*>(&phi_.at(feature, row / kLanes));
  }

  // The weight of each feature.
  const Strip* flatten(const Tile& tile, Index width) const {
    const Edges<const Real>& edges = task_.call.edges;
    if (!edges.scale && !edges.base && !skipped_) return tile.weight;
    with_constant<kStripVectors>(width, [&](auto used) {
      constexpr int vectors = used;
      Strip* to = flat_;
      for (Index i = 0; i < inputs_; ++i) {
        const Strip* from = tile.weight + i * bases() + skipped_;
        Vec scale[vectors];
        KANOPS_EACH(v, vectors) scale[v] = tile.scale[i][v];
        for (Index m = 0; m < kept_; ++m, ++to) {
          KANOPS_EACH(v, vectors)(*to)[v] = from[m][v] * scale[v];
        }
      }
      if (edges.base) std::memcpy(to, tile.base, inputs_ * sizeof(Strip));
    });
    return flat_;
  }

  // From the gradient of each feature's weight to those of the parameters.
  template <int Width>
  void unflatten(const Tile& tile, const Strip* dy, const Tile& sums) const {
    Vec total[Width] = {};
    for (Index r = 0; skipped_ && r < rows_; ++r) {
      KANOPS_EACH(v, Width) total[v] += dy[r][v];
    }
    for (Index i = 0; i < inputs_; ++i) {
      Strip* to = sums.weight + i * bases();
      if (skipped_) {
        KANOPS_EACH(v, Width) to[0][v] = total[v] * constant();
      }
      for (Index m = 0; m < kept_; ++m) {
        KANOPS_EACH(v, Width) opaque(to)[skipped_ + m][v] = flat_[i * kept_ + m][v];
      }
      if (task_.splits_gradient()) sums.split_gradient<Width>(tile, i, bases());
    }
    if (task_.grads.base) std::memcpy(sums.base, flat_ + inputs_ * kept_, inputs_ * sizeof(Strip));
  }

  // This product sums over the outputs, so it takes a strip of rows in the lanes.
  void add_dphi(const Strip* weights, Range outputs, const Strip* dy, Lookahead& ahead) const {
    Strip* dphi = dphi_;
    for (Index r = 0; r < rows_; r += kStripOutputs, dphi += features_) {
      const Index rows = least(kStripOutputs, rows_ - r);
      const Index width = ceil_div(rows, kLanes);
      pack_columns(reinterpret_cast<const Real*>(dy + r), kStripOutputs, rows, outputs.count, dy_);
      if (outputs.first == 0 && width % 2) std::memset(dphi, 0, features_ * sizeof(Strip));
      multiply<kStripOutputs, 1>({reinterpret_cast<const Real*>(weights), kSegment, kSegment},
                                 features_, dy_, outputs.count, width, dphi, outputs.first > 0,
                                 ahead);
    }
  }

  const Task& task_;
  const bool want_values_, want_slopes_;
  const Index skipped_, kept_, most_;
  const Inputs given_;
  const Panels phi_;
  Strip* const flat_;  // [feature]: weights, or their gradients
  Strip* const dy_;    // [output], with rows in the lanes
  Strip* const dphi_;  // [strip of rows][feature], with rows in the lanes
  const Panels one_dphi_;
  Index rows_ = 0;
  Index inputs_ = 0;
  Index features_ = 0;
};

}  // namespace

void dense_forward(const Task& task) { forward_by_strips<DenseRows>(task); }
void dense_backward(const Task& task) { backward_by_strips<DenseRows>(task); }

}  // namespace kanops::KANOPS_TARGET
