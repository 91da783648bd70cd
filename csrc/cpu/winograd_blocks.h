// Moving a block of tiles between the caller's images and the planes of the transform.
#pragma once

#include "expansions.h"
#include "winograd_products.h"
#include "winograd_transforms.h"

namespace kanops::KANOPS_TARGET {

// A rectangle of tiles in each of some images.
struct Block {
  Range images, rows, columns;

  Index tiles() const { return images.count * rows.count * columns.count; }
};

// The caller's x, dx, y or dy.
struct ImageLayout {
  Index height, width;
  Index image_step, channel_step, row_step, column_step;

  ImageLayout(Index channels, Index height, Index width, bool channels_last)
      : height(height),
        width(width),
        image_step(channels * height * width),
        channel_step(channels_last ? 1 : height * width),
        row_step(channels_last ? width * channels : width),
        column_step(channels_last ? channels : 1) {}
};

// The pixels of a block, numbered by (image, row, column). Whole tiles may reach past the image.
class Canvas {
 public:
  Canvas(const ConvolutionShape& shape, const Block& block, bool with_halo)
      : shape_(shape),
        block_(block),
        height_(block.rows.count * shape.tile_height + (with_halo ? shape.halo_height : 0)),
        width_(block.columns.count * kTileSide + (with_halo ? kTaps - 1 : 0)) {}

  Index pixels() const { return block_.images.count * height_ * width_; }

  bool reaches_past(const ImageLayout& layout) const {
    return top() + height_ > layout.height || left() + width_ > layout.width;
  }

  // Calls visit(its first pixel, that pixel's offset in the tensor, its length) for each row.
  template <class Visit>
  KANOPS_INLINE void each_row(const ImageLayout& layout, Visit visit) const {
    const Index length = least(width_, layout.width - left());
    const Index rows = least(height_, layout.height - top());
    for (Index n = 0; n < block_.images.count; ++n) {
      const Index corner = (block_.images.first + n) * layout.image_step + top() * layout.row_step +
                           left() * layout.column_step;
      for (Index r = 0; r < rows; ++r)
        visit((n * height_ + r) * width_, corner + r * layout.row_step, length);
    }
  }

  // Calls visit(its values, its points) for each tile. `values` is (pixel, planes.width).
  template <class Visit>
  KANOPS_INLINE void each_tile(Real* values, const Planes& planes, Visit visit) const {
    Real* points = planes.data;
    for (Index n = 0; n < block_.images.count; ++n) {
      for (Index r = 0; r < block_.rows.count; ++r) {
        for (Index c = 0; c < block_.columns.count; ++c, points += planes.width) {
          const Index pixel = (n * height_ + r * shape_.tile_height) * width_ + c * kTileSide;
          visit(Grid{values + pixel * planes.width, width_ * planes.width, planes.width},
                Grid::across_planes(points, planes.plane));
        }
      }
    }
  }

 private:
  Index top() const { return block_.rows.first * shape_.tile_height; }
  Index left() const { return block_.columns.first * kTileSide; }

  const ConvolutionShape& shape_;
  const Block block_;
  const Index height_, width_;
};

// The features of a chunk of channels. They are expanded with pixels in the lanes, since knots
// belong to a channel, and are then transposed: the transform needs each pixel in its own vectors.
class FeatureBlock {
 public:
  FeatureBlock(const Task& task, const ConvolutionShape& shape, const Block& largest,
               Index most_channels, Scratch& scratch)
      : planes(Planes::take(scratch, shape.planes, largest.tiles(),
                            whole_vectors(most_channels * shape.features))),
        task_(task),
        shape_(shape),
        layout_(shape.groups * shape.channels, shape.images.height, shape.images.width,
                shape.images.x_channels_last),
        expansion_(expansion_of(task.call)),
        skipped_(has_constant_basis(task)),
        most_pixels_(ceil_div(Canvas(shape, largest, true).pixels(), kPanel) * kPanel),
        x_(scratch.take<Real>(most_channels * most_pixels_)),
        phi_(Panels::take(scratch, kRunVectors * kLanes, planes.width)),
        values_(scratch.take<Real>(most_pixels_ * planes.width)) {}

  const Planes planes;  // (tile, feature)

  void load_x(const Block& block, Range channels) {
    const Canvas canvas(shape_, block, true);
    for (Index c = 0; c < channels.count; ++c) {
      Real* to = x_ + c * most_pixels_;
      const Real* from = task_.call.x + channel_offset(channels.first + c);
      std::memset(to, 0, most_pixels_ * sizeof(Real));
      canvas.each_row(layout_, [&](Index pixel, Index offset, Index length) KANOPS_LAMBDA {
        if (layout_.column_step == 1) {
          for (Index n = 0; n < length; n += kLanes)
            store_first(to + pixel + n, load_first(from + offset + n, length - n), length - n);
        } else {
          for (Index n = 0; n < length; ++n) to[pixel + n] = from[offset + n * layout_.column_step];
        }
      });
    }
  }

  // Fills the planes from the x that was loaded.
  void expand(const Block& block, Range channels) {
    const Canvas canvas(shape_, block, true);
    each_run(canvas, [&](Range run) {
      for (Index c = 0; c < channels.count; ++c) {
        const Column one = column(channels, c, run);
        expansion_.expand(one);
        for (Index v = 0; task_.call.edges.base && v < run.count; ++v)
          one.phi.at(shape_.features - 1, v) = silu(one.x.at(0, v));
      }
      for (Index k = channels.count * shape_.features; k < planes.width; ++k) {
        for (Index v = 0; v < run.count; ++v) phi_.at(k, v) = Vec{};
      }
      transpose_run<true>(run);
    });
    canvas.each_tile(values_, planes, [&](Grid values, Grid points) {
      to_points<kPatchSide>(shape_.images.two_dimensional, values, points, planes.width);
    });
  }

  // Takes the planes as the gradient of the features, and adds that of x to dx.
  void contract(const Block& block, Range channels) {
    const Canvas canvas(shape_, block, true);
    std::memset(values_, 0, most_pixels_ * planes.width * sizeof(Real));
    canvas.each_tile(values_, planes, [&](Grid values, Grid points) {
      from_points<kPatchSide>(shape_.images.two_dimensional, points, values, planes.width);
    });
    each_run(canvas, [&](Range run) {
      transpose_run<false>(run);
      for (Index c = 0; c < channels.count; ++c) {
        const Column one = column(channels, c, run);
        Vec dx[kRunVectors];
        expansion_.contract(one, one.phi, {dx, 2});
        for (Index v = 0; v < run.count; ++v) {
          Vec& x = one.x.at(0, v);
          if (task_.call.edges.base)
            dx[v] += one.phi.at(shape_.features - 1, v) * silu_derivative(x, 1);
          x = dx[v];
        }
      }
    });
    for (Index c = 0; c < channels.count; ++c) {
      const Real* from = x_ + c * most_pixels_;
      Real* to = task_.call.dx + channel_offset(channels.first + c);
      canvas.each_row(layout_, [&](Index pixel, Index offset, Index length) KANOPS_LAMBDA {
        if (layout_.column_step == 1) {
          for (Index n = 0; n < length; n += kLanes)
            add_first(to + offset + n, load_first(from + pixel + n, length - n), length - n);
        } else {
          for (Index n = 0; n < length; ++n)
            to[offset + n * layout_.column_step] += from[pixel + n];
        }
      });
    }
  }

 private:
  static constexpr Index kPanel = 2 * kLanes;  // The expansions take pixels in pairs of vectors.
  static constexpr Index kRunVectors = 8;      // The features of so many vectors fill half of L1.

  Index channel_offset(Index channel) const {
    return (task_.group * shape_.channels + channel) * layout_.channel_step;
  }

  template <class Visit>
  void each_run(const Canvas& canvas, Visit visit) const {
    const Range vectors{0, 2 * ceil_div(canvas.pixels(), kPanel)};
    for (Index v = 0; v < vectors.count; v += kRunVectors) visit(vectors.piece(v, kRunVectors));
  }

  Column column(Range channels, Index c, Range run) const {
    const Panels x{reinterpret_cast<Vec*>(x_ + c * most_pixels_) + run.first, 2};
    const Index input = (channels.first + c) * shape_.positions;
    return {task_, input, run.count, x, {}, phi_.from(c * shape_.features), skipped_};
  }

  template <bool ToValues>
  KANOPS_APART void transpose_run(Range run) const {
    const Index width = planes.width;
    for (Index v = 0; v < run.count; ++v) {
      Real* values = values_ + (run.first + v) * kLanes * width;
      Vec* phi = &phi_.at(0, v);
      for (Index k = 0; k < width; k += kLanes, values += kLanes, phi += 2 * kLanes) {
        Vec m[kLanes];
        KANOPS_EACH(l, kLanes) m[l] = ToValues ? phi[2 * l] : load(values + l * width);
        transpose(m);
        KANOPS_EACH(l, kLanes) {
          if constexpr (ToValues) {
            store(values + l * width, m[l]);
          } else {
            phi[2 * l] = m[l];
          }
        }
      }
    }
  }

  const Task& task_;
  const ConvolutionShape& shape_;
  const ImageLayout layout_;
  const Expansion expansion_;
  const Index skipped_, most_pixels_;
  Real* const x_;  // (channel, pixel)
  const Panels phi_;
  Real* const values_;  // (pixel, feature)
};

// The results of a block, or their gradient, with the outputs in the lanes.
class ResultBlock {
 public:
  ResultBlock(const Task& task, const ConvolutionShape& shape, const Block& largest,
              Scratch& scratch)
      : planes(Planes::take(scratch, shape.planes, largest.tiles(), whole_vectors(shape.outputs))),
        shape_(shape),
        layout_(shape.groups * shape.outputs, shape.images.height - shape.halo_height,
                shape.images.width - (kTaps - 1), shape.images.y_channels_last),
        y_(task.call.y + task.group * shape.outputs * layout_.channel_step),
        values_(scratch.take<Real>(Canvas(shape, largest, false).pixels() * planes.width)) {}

  const Planes planes;  // (tile, output)

  // Writes the results plus `bias`, or adds them to y if that is null.
  void store_y(const Block& block, const Real* bias) const {
    const Canvas canvas(shape_, block, false);
    canvas.each_tile(values_, planes, [&](Grid values, Grid points) {
      from_points<kTileSide>(shape_.images.two_dimensional, points, values, planes.width);
    });
    each_square(canvas, [&](const Square& s) KANOPS_LAMBDA {
      const Vec offset = bias ? load(bias + s.output) : Vec{};
      Vec m[kLanes];
      KANOPS_EACH(l, kLanes)
      m[l] = l < s.pixels ? load(s.values + l * planes.width) + offset : Vec{};
      if (!shape_.images.y_channels_last) transpose(m);
      KANOPS_EACH(l, kLanes) {
        if (l >= s.lines) continue;
        Real* line = s.y + l * s.line_step;
        store_first(line, bias ? m[l] : m[l] + load_first(line, s.length), s.length);
      }
    });
  }

  // Fills the planes from dy. If `totals` is not null, adds the sum of each output's dy to it.
  void load_dy(const Block& block, Real* totals) const {
    const Canvas canvas(shape_, block, false);
    if (canvas.reaches_past(layout_))
      std::memset(values_, 0, canvas.pixels() * planes.width * sizeof(Real));
    each_square(canvas, [&](const Square& s) KANOPS_LAMBDA {
      Vec m[kLanes];
      KANOPS_EACH(l, kLanes)
      m[l] = l < s.lines ? load_first(s.y + l * s.line_step, s.length) : Vec{};
      if (!shape_.images.y_channels_last) transpose(m);
      KANOPS_EACH(l, kLanes) {
        if (l < s.pixels) store(s.values + l * planes.width, m[l]);
      }
    });
    for (Index o = 0; totals && o < planes.width; o += kLanes) {
      Vec total{};
      for (Index p = 0; p < canvas.pixels(); ++p) total += load(values_ + p * planes.width + o);
      store(totals + o, load(totals + o) + total);
    }
    canvas.each_tile(values_, planes, [&](Grid values, Grid points) {
      to_points<kTileSide>(shape_.images.two_dimensional, values, points, planes.width);
    });
  }

 private:
  // Up to kLanes pixels of a row, by as many outputs. In y they are `lines` runs of `length`.
  struct Square {
    Real* values;
    Real* y;
    Index output, pixels, lines, length, line_step;
  };

  template <class Visit>
  KANOPS_INLINE void each_square(const Canvas& canvas, Visit visit) const {
    for (Index o = 0; o < shape_.outputs; o += kLanes) {
      const Index outputs = least(kLanes, shape_.outputs - o);
      canvas.each_row(layout_, [&](Index pixel, Index offset, Index length) KANOPS_LAMBDA {
        for (Index p = 0; p < length; p += kLanes) {
          const Index pixels = least(kLanes, length - p);
          Square s{values_ + (pixel + p) * planes.width + o,
                   y_ + offset + p * layout_.column_step + o * layout_.channel_step,
                   o,
                   pixels,
                   outputs,
                   pixels,
                   layout_.channel_step};
          if (shape_.images.y_channels_last) {
            std::swap(s.lines, s.length);
            s.line_step = layout_.column_step;
          }
          visit(s);
        }
      });
    }
  }

  const ConvolutionShape& shape_;
  const ImageLayout layout_;
  Real* const y_;
  Real* const values_;  // (pixel, output)
};

}  // namespace kanops::KANOPS_TARGET
