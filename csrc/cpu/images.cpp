#include "images.h"

#include <algorithm>

namespace kanops {
namespace {

// These were tuned on an AMD EPYC under AVX2, with 512 KB of L2.

// More tiles reuse each weight more often, but push the planes out of L2.
constexpr Index kBlockTiles = 32;
// One dimension has a sixth of the planes, so more of its tiles fit.
constexpr Index kRowBlockTiles = 64;
// A block that is several tiles high expands fewer pixels twice.
constexpr Index kMostBlockColumns = 8;
// A chunk's features fill this many vectors, so that one plane of them stays in L1.
constexpr Index kChunkVectors = 9;
// The transformed weights are four times as large as the weights. No more than these exist at once.
constexpr Index kSweepWeights = 1 << 20;

// Gives each thread as many backward tasks: by sharing the images if they are enough, or else by
// cutting the channels more finely.
void balance_tasks(const ConvolutionShape& s, int threads, ConvolutionTiling& t) {
  const auto count_tasks = [&] {
    return s.groups * ceil_div(s.channels, t.channel_chunk) * t.image_parts;
  };
  if (count_tasks() >= kManyTasksPerThread * threads) return;
  while (count_tasks() % threads != 0 && t.image_parts < s.images.count) ++t.image_parts;
  while (count_tasks() % threads != 0 && t.channel_chunk > 1) --t.channel_chunk;
}

}  // namespace

ConvolutionShape::ConvolutionShape(const Images& images, Index groups, Index inputs, Index outputs,
                                   Index features, Index lanes)
    : images(images), groups(groups), outputs(outputs), features(features), lanes(lanes) {
  const bool tall = images.two_dimensional;
  positions = tall ? kTaps * kTaps : kTaps;
  planes = tall ? kPatchSide * kPatchSide : kPatchSide;
  tile_height = tall ? kTileSide : 1;
  halo_height = tall ? kTaps - 1 : 0;
  channels = inputs / positions;
  tile_rows = ceil_div(images.height - halo_height, tile_height);
  tile_columns = ceil_div(images.width - (kTaps - 1), kTileSide);
}

ConvolutionTiling tile_convolution(const ConvolutionShape& s, int threads, bool backward) {
  ConvolutionTiling t{};
  t.channel_chunk = even_piece(s.channels, kChunkVectors * s.lanes / s.features);
  t.image_parts = 1;
  Index tiles = s.images.two_dimensional ? kBlockTiles : kRowBlockTiles;
  if (backward) {
    balance_tasks(s, threads, t);
  } else {
    tiles = std::min(tiles, ceil_div(s.images.count * s.tile_rows * s.tile_columns, threads));
    const Index chunk_weights = s.planes * t.channel_chunk * s.features * s.outputs;
    t.chunks_per_sweep =
        even_piece(ceil_div(s.channels, t.channel_chunk), kSweepWeights / chunk_weights);
  }
  const Index most_columns = std::max(kMostBlockColumns, tiles / s.tile_rows);
  t.block_columns = even_piece(s.tile_columns, std::min(tiles, most_columns));
  t.block_rows = even_piece(s.tile_rows, tiles / t.block_columns);
  t.block_images =
      even_piece(ceil_div(s.images.count, t.image_parts), tiles / (t.block_columns * t.block_rows));
  return t;
}

}  // namespace kanops
