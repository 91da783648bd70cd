// Between the layer's parameters and the transformed weights of a chunk of channels.
// A constant basis takes no part in the products: it is a bias.
#pragma once

#include "engines.h"
#include "expansions.h"
#include "winograd_products.h"
#include "winograd_transforms.h"

namespace kanops::KANOPS_TARGET {

class WeightChunk {
 public:
  WeightChunk(const Task& task, const ConvolutionShape& shape, Range channels)
      : task_(task), shape_(shape), channels_(channels), skipped_(has_constant_basis(task)) {}

  Index features() const { return channels_.count * shape_.features; }

  // Fills one vector of each row of planes that are (feature, output).
  void transform_by_feature(Range outputs, const Planes& planes) const {
    Scratch scratch;
    const Index position_step = features() * kLanes;
    Real* taps = take_zeros(scratch, position_step);
    for (Index o = 0; o < outputs.count; ++o)
      read_taps(outputs.first + o, taps + o, position_step, kLanes);
    for (Index k = 0; k < features(); ++k) {
      Real* points = planes.data + k * planes.width + outputs.first;
      to_points<kTaps>(shape_.images.two_dimensional, kernel(taps + k * kLanes, position_step),
                       Grid::across_planes(points, planes.plane), kLanes);
    }
  }

  // Fills planes that are (output, feature).
  void transform_by_output(const Planes& planes) const {
    Scratch scratch;
    Real* taps = take_zeros(scratch, planes.width);
    for (Index o = 0; o < shape_.outputs; ++o) {
      read_taps(o, taps, planes.width, 1);
      to_points<kTaps>(shape_.images.two_dimensional, kernel(taps, planes.width),
                       Grid::across_planes(planes.data + o * planes.width, planes.plane),
                       planes.width);
    }
  }

  // Takes the gradient of those planes, and the sum of each output's dy, to the parameters.
  void write_gradients(const Planes& planes, const Real* dy_totals) const {
    Scratch scratch;
    Real* taps = take_zeros(scratch, planes.width);
    const Index bases = task_.call.bases;
    for (Index o = 0; o < shape_.outputs; ++o) {
      from_points<kTaps>(shape_.images.two_dimensional,
                         Grid::across_planes(planes.data + o * planes.width, planes.plane),
                         kernel(taps, planes.width), planes.width);
      each_edge(o, [&](Index edge, Index position, Index feature) KANOPS_LAMBDA {
        const Real* from = taps + position * planes.width + feature;
        if (task_.grads.base) task_.grads.base[edge] = from[bases - skipped_];
        if (!task_.grads.weight) return;
        Real* to = task_.grads.weight + edge * bases;
        if (skipped_) to[0] = constant() * dy_totals[o];
        for (Index m = skipped_; m < bases; m += kLanes)
          store_first(to + m, load_first(from + m - skipped_, bases - m), bases - m);
      });
    }
    if (task_.splits_gradient()) apply_scale_rule(task_);
  }

  // Returns what the constant basis adds to an output.
  Real constant_term(Index output) const {
    if (!skipped_) return 0;
    const Edges<const Real>& edges = task_.call.edges;
    Real total = 0;
    each_edge(output, [&](Index edge, Index, Index) KANOPS_LAMBDA {
      total += edges.weight[edge * task_.call.bases] * (edges.scale ? edges.scale[edge] : 1);
    });
    return total * constant();
  }

 private:
  Real constant() const { return task_.table()[1]; }

  static Grid kernel(Real* taps, Index position_step) {
    return {taps, kTaps * position_step, position_step};
  }

  Real* take_zeros(Scratch& scratch, Index position_step) const {
    Real* taps = scratch.take<Real>(shape_.positions * position_step);
    std::memset(taps, 0, shape_.positions * position_step * sizeof(Real));
    return taps;
  }

  // Calls visit(edge, its position in the kernel, the first feature of its channel).
  template <class Visit>
  KANOPS_INLINE void each_edge(Index output, Visit visit) const {
    Index edge = task_.edge(output, channels_.first * shape_.positions);
    for (Index c = 0; c < channels_.count; ++c) {
      for (Index p = 0; p < shape_.positions; ++p) visit(edge++, p, c * shape_.features);
    }
  }

  // Writes the weight of each feature at each position, with its scale applied.
  KANOPS_INLINE void read_taps(Index output, Real* taps, Index position_step,
                               Index feature_step) const {
    const Edges<const Real>& edges = task_.call.edges;
    const Index bases = task_.call.bases;
    each_edge(output, [&](Index edge, Index position, Index feature) KANOPS_LAMBDA {
      Real* to = taps + position * position_step + feature * feature_step;
      const Real* from = edges.weight + edge * bases;
      const Real scale = edges.scale ? edges.scale[edge] : 1;
      for (Index m = skipped_; m < bases; ++m, to += feature_step) *to = from[m] * scale;
      if (edges.base) *to = edges.base[edge];
    });
  }

  const Task& task_;
  const ConvolutionShape& shape_;
  const Range channels_;
  const Index skipped_;
};

}  // namespace kanops::KANOPS_TARGET
