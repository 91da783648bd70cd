// A KAN convolution of three taps a side, as Winograd's F(4 x 4, 3 x 3) on the expanded channels.
//
// A block of tiles is expanded and transformed in cache, a chunk of channels at a time. Each of
// the 36 points of the transform is then one matrix product. Backward expands x again.
#include "partial_gradients.h"
#include "winograd_blocks.h"
#include "winograd_weights.h"

namespace kanops::KANOPS_TARGET {
namespace {

constexpr Tiling kNoTiling{};  // A Task has one, which neither expansions nor scales read.

Task task_for(const Call& call, Index group, Range inputs, Gradients<Real> grads) {
  return {call, kNoTiling, group, {}, inputs, {0, call.outputs}, grads};
}

ConvolutionShape shape_of(const Call& call, const Images& images) {
  const Index skipped = has_constant_basis(task_for(call, 0, {}, {}));
  const Index features = call.bases - skipped + bool(call.edges.base);
  return {images, call.groups, call.inputs, call.outputs, features, kLanes};
}

// The blocks that cover some images. The first is the largest.
class Blocks {
 public:
  Blocks(const ConvolutionShape& shape, const ConvolutionTiling& tiling, Range images)
      : shape_(shape),
        tiling_(tiling),
        images_(images),
        across_(ceil_div(shape.tile_columns, tiling.block_columns)),
        down_(ceil_div(shape.tile_rows, tiling.block_rows)) {}

  Index count() const { return ceil_div(images_.count, tiling_.block_images) * down_ * across_; }

  Block operator[](Index n) const {
    const ConvolutionTiling& t = tiling_;
    return {images_.piece(n / across_ / down_ * t.block_images, t.block_images),
            Range{0, shape_.tile_rows}.piece(n / across_ % down_ * t.block_rows, t.block_rows),
            Range{0, shape_.tile_columns}.piece(n % across_ * t.block_columns, t.block_columns)};
  }

 private:
  const ConvolutionShape& shape_;
  const ConvolutionTiling& tiling_;
  const Range images_;
  const Index across_, down_;
};

Upcoming after(const Planes& planes, Index point, Index points) {
  const Real* next = planes.matrix((point + 1) % points);
  return {next, next + planes.plane};
}

// Returns each output's bias, with what the constant basis adds to it.
const Real* find_bias(const Task& task, const ConvolutionShape& shape, Scratch& scratch) {
  const Index width = whole_vectors(shape.outputs);
  Real* bias = scratch.take<Real>(width);
  std::memset(bias, 0, width * sizeof(Real));
  const WeightChunk all(task, shape, {0, shape.channels});
  for (Index o = 0; o < shape.outputs; ++o) {
    bias[o] = all.constant_term(o);
    if (task.call.edges.bias) bias[o] += task.call.edges.bias[task.group * shape.outputs + o];
  }
  return bias;
}

// Adds the share of some channels to y. The first sweep starts y, with the bias.
void sweep_forward(const Task& task, const ConvolutionShape& shape, const ConvolutionTiling& tiling,
                   Range channels, int threads) {
  const Index chunk = tiling.channel_chunk;
  const Index chunks = ceil_div(channels.count, chunk);
  const Index width = whole_vectors(shape.outputs);
  Scratch shared;
  const Planes all_weights =
      Planes::take(shared, chunks * shape.planes, chunk * shape.features, width);
  const auto weights_of = [&](Index n) { return all_weights.from(n * shape.planes); };
  const Real* bias = channels.first == 0 ? find_bias(task, shape, shared) : nullptr;

  // A task takes whole cache lines, so that no two threads write to one.
  const Index strips = ceil_div(shape.outputs, kLineValues);
  parallel_for(chunks * strips, threads, [&](Index n) {
    const WeightChunk weights(task, shape, channels.piece(n / strips * chunk, chunk));
    const Range outputs = task.outputs.piece(n % strips * kLineValues, kLineValues);
    for (Index o = 0; o < outputs.count; o += kLanes)
      weights.transform_by_feature(outputs.piece(o, kLanes), weights_of(n / strips));
  });

  const Blocks blocks(shape, tiling, {0, shape.images.count});
  parallel_for(blocks.count(), threads, [&](Index b) {
    const Block block = blocks[b];
    Scratch scratch;
    FeatureBlock features(task, shape, block, chunk, scratch);
    const ResultBlock results(task, shape, block, scratch);
    for (Index n = 0; n < chunks; ++n) {
      const Range own = channels.piece(n * chunk, chunk);
      features.load_x(block, own);
      features.expand(block, own);
      for (Index p = 0; p < shape.planes; ++p) {
        multiply_planes({features.planes.matrix(p), features.planes.width, 1},
                        weights_of(n).matrix(p), results.planes.matrix(p), block.tiles(), width,
                        own.count * shape.features, n > 0,
                        after(all_weights, n * shape.planes + p, chunks * shape.planes));
      }
    }
    results.store_y(block, bias);
  });
}

// Finds the gradients of a chunk of channels, from some of the images.
void backward_task(const Task& task, const ConvolutionShape& shape, const Blocks& blocks,
                   Range channels) {
  const bool dx_wanted = task.call.dx;
  const bool weights_wanted = task.grads.weight || task.grads.base;
  Scratch scratch;
  // The largest buffers come first and together, so that the others fill the rest of their pages.
  const Index width = whole_vectors(channels.count * shape.features);
  const Planes both = Planes::take(scratch, 2 * shape.planes, shape.outputs, width);
  const Planes weights = both.from(0);
  const Planes sums = both.from(shape.planes);
  FeatureBlock features(task, shape, blocks[0], channels.count, scratch);
  const ResultBlock results(task, shape, blocks[0], scratch);
  const Index outputs = results.planes.width;
  Real* dy_totals = nullptr;
  if (weights_wanted && has_constant_basis(task)) {
    dy_totals = scratch.take<Real>(outputs);
    std::memset(dy_totals, 0, outputs * sizeof(Real));
  }
  const WeightChunk chunk(task, shape, channels);
  if (dx_wanted) chunk.transform_by_output(weights);

  for (Index b = 0; b < blocks.count(); ++b) {
    const Block block = blocks[b];
    features.load_x(block, channels);
    if (weights_wanted) features.expand(block, channels);
    results.load_dy(block, dy_totals);
    for (Index p = 0; p < shape.planes; ++p) {
      const Real* dy = results.planes.matrix(p);
      Real* phi = features.planes.matrix(p);
      if (weights_wanted) {
        multiply_planes({dy, 1, outputs}, phi, sums.matrix(p), shape.outputs, width, block.tiles(),
                        b > 0, after(sums, p, shape.planes));
      }
      if (dx_wanted) {  // The features are overwritten by their gradient.
        multiply_planes({dy, outputs, 1}, weights.matrix(p), phi, block.tiles(), width,
                        shape.outputs, false, after(weights, p, shape.planes));
      }
    }
    if (dx_wanted) features.contract(block, channels);
  }
  if (weights_wanted) chunk.write_gradients(sums, dy_totals);
}

}  // namespace

void winograd_forward(const Call& call, const Images& images, int threads) {
  const ConvolutionShape shape = shape_of(call, images);
  const ConvolutionTiling tiling = tile_convolution(shape, threads, false);
  const Range channels{0, shape.channels};
  const Index sweep = tiling.chunks_per_sweep * tiling.channel_chunk;
  const Index pixels = (images.height - shape.halo_height) * (images.width - (kTaps - 1));
  prefer_huge_pages(call.y, images.count * call.groups * call.outputs * pixels * sizeof(Real));
  for (Index group = 0; group < call.groups; ++group) {
    const Task task = task_for(call, group, {0, call.inputs}, {});
    for (Index c = 0; c < shape.channels; c += sweep)
      sweep_forward(task, shape, tiling, channels.piece(c, sweep), threads);
  }
}

void winograd_backward(const Call& call, const Images& images, int threads) {
  const ConvolutionShape shape = shape_of(call, images);
  const ConvolutionTiling tiling = tile_convolution(shape, threads, true);
  const Index chunk = tiling.channel_chunk;
  const Index chunks = ceil_div(shape.channels, chunk);
  const Index parts = tiling.image_parts;
  const PartialGradients partial(call, parts);
  parallel_for(call.groups * parts * chunks, threads, [&](Index n) {
    const Range channels = Range{0, shape.channels}.piece(n % chunks * chunk, chunk);
    const Range inputs{channels.first * shape.positions, channels.count * shape.positions};
    const Index part = n / chunks % parts;
    const Task task = task_for(call, n / chunks / parts, inputs, partial.of_part(part));
    backward_task(task, shape, {shape, tiling, Range{0, images.count}.share(part, parts)},
                  channels);
  });
  partial.add_up();
}

}  // namespace kanops::KANOPS_TARGET
