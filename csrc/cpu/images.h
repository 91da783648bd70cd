// The geometry of a convolution by Winograd's transform, and how it is cut into tasks.
#pragma once

#include "tiling.h"

namespace kanops {

constexpr int kTaps = 3;                             // the kernel's width
constexpr int kTileSide = 4;                         // results that are computed together
constexpr int kPatchSide = kTileSide + (kTaps - 1);  // the pixels that those see

// The x of a call, which is already padded. Its y has kTaps - 1 fewer columns. The layer's inputs
// are (channel, position in the kernel), and the positions of a channel have the same knots.
struct Images {
  Index count, height, width;
  bool two_dimensional;  // Otherwise the kernel is one row high.
  bool x_channels_last;  // So is dx. Otherwise both are contiguous.
  bool y_channels_last;
};

// Sizes that follow from the above. The constructor is compiled once, for the baseline.
struct ConvolutionShape {
  ConvolutionShape(const Images& images, Index groups, Index inputs, Index outputs, Index features,
                   Index lanes);

  Images images;
  Index groups, channels, outputs;  // The last two are those of one group.
  Index features;                   // of one channel: its bases that vary, and its SiLU
  Index lanes;
  Index positions;    // in the kernel
  Index planes;       // the points of the transform, each of which has its own matrix product
  Index tile_height;  // of results
  Index halo_height;  // rows of x that two tiles share
  Index tile_rows, tile_columns;  // of one image
};

// A block is the tiles that are transformed and multiplied together.
struct ConvolutionTiling {
  Index block_images, block_rows, block_columns;
  Index channel_chunk;     // channels expanded at a time; backward, also the channels of a task
  Index chunks_per_sweep;  // forward: chunks whose weights are transformed at a time
  Index image_parts;       // backward: tasks that share the images, each with gradients of its own
};

ConvolutionTiling tile_convolution(const ConvolutionShape& shape, int threads, bool backward);

}  // namespace kanops
