// The bases of the dense engine. For one input of a block of rows, each gives
//   expand:   phi[m] = basis m at x
//   contract: dx = sum over m of dphi[m] * the slope of basis m at x
#pragma once

#include "knots.h"

namespace kanops::KANOPS_TARGET {

struct Column {
  const Task& task;
  Index input, vectors;
  Panels x, phi;
};

// table: (bases, 3). P[m] = (a z + b) P[m-1] - c P[m-2], from P[-1] = 1 and P[-2] = 0.
struct PolynomialBasis {
  static void expand(const Column& c) {
    const Call& call = c.task.call;
    for (Index v = 0; v < c.vectors; ++v) {
      const Vec z = call.variant ? tanh(c.x.at(0, v)) : c.x.at(0, v);
      Vec last = splat(1), earlier{};
      const Real* t = call.table;
      for (Index m = 0; m < call.bases; ++m, t += 3) {
        earlier = std::exchange(last, (t[0] * z + t[1]) * last - t[2] * earlier);
        c.phi.at(m, v) = last;
      }
    }
  }

  static void contract(const Column& c, Panels dphi, Panels dx) {
    const Call& call = c.task.call;
    for (Index v = 0; v < c.vectors; ++v) {
      const Vec z = call.variant ? tanh(c.x.at(0, v)) : c.x.at(0, v);
      Vec value = splat(1), slope{}, earlier{}, total{};
      const Real* t = call.table;
      for (Index m = 0; m < call.bases; ++m, t += 3) {
        earlier = std::exchange(slope, (t[0] * z + t[1]) * slope + (t[0] * value - t[2] * earlier));
        total += slope * dphi.at(m, v);
        value = c.phi.at(m, v);
      }
      dx.at(0, v) = call.variant ? total * (1 - z * z) : total;
    }
  }
};

// table: (bases / 2) frequencies. Bases alternate cos(f x), sin(f x).
struct FourierBasis {
  static void expand(const Column& c) {
    for (Index m = 0; m < c.task.call.bases; m += 2) {
      const Real frequency = c.task.call.table[m / 2];
      for (Index v = 0; v < c.vectors; ++v) {
        const SinCos wave = sincos(c.x.at(0, v) * frequency);
        c.phi.at(m, v) = wave.cos, c.phi.at(m + 1, v) = wave.sin;
      }
    }
  }

  static void contract(const Column& c, Panels dphi, Panels dx) {
    for (Index v = 0; v < c.vectors; ++v) {
      Vec total{};
      for (Index m = 0; m < c.task.call.bases; m += 2) {
        total += c.task.call.table[m / 2] *
                 (c.phi.at(m, v) * dphi.at(m + 1, v) - c.phi.at(m + 1, v) * dphi.at(m, v));
      }
      dx.at(0, v) = total;
    }
  }
};

// table: (bases, 2) centre and inverse width of exp(-z^2).
struct RbfBasis {
  static void expand(const Column& c) {
    for (Index m = 0; m < c.task.call.bases; ++m) {
      const Real centre = c.task.call.table[2 * m], sharpness = c.task.call.table[2 * m + 1];
      for (Index v = 0; v < c.vectors; ++v) {
        const Vec z = (c.x.at(0, v) - centre) * sharpness;
        c.phi.at(m, v) = decay(z * z, 1);
      }
    }
  }

  static void contract(const Column& c, Panels dphi, Panels dx) {
    for (Index v = 0; v < c.vectors; ++v) {
      Vec total{};
      const Real* t = c.task.call.table;
      for (Index m = 0; m < c.task.call.bases; ++m, t += 2) {
        total += (c.x.at(0, v) - t[0]) * c.phi.at(m, v) * (t[1] * t[1]) * dphi.at(m, v);
      }
      dx.at(0, v) = -2 * total;
    }
  }
};

// All the B-splines, zeros included: on a narrow layer that beats indexing the weights by span.
struct SplineBasis {
  static void expand(const Column& c) {
    const Int bases = c.task.call.bases;
    with_constant<kMaxOrder>(c.task.call.variant, [&](auto order) {
      constexpr int k = order;
      Knots(c.task, c.input)
          .locate<k>(c.x, c.vectors, [&](Index v, const Located<k>& at) KANOPS_LAMBDA {
            Vec* phi = &c.phi.at(0, v);
            spread(at.basis.value, at.span - k, bases,
                   [&](Int m, Vec value) KANOPS_LAMBDA { phi[2 * m] = value; });
          });
    });
  }

  static void contract(const Column& c, Panels dphi, Panels dx) {
    const Int bases = c.task.call.bases;
    with_constant<kMaxOrder>(c.task.call.variant, [&](auto order) {
      constexpr int k = order;
      Knots(c.task, c.input)
          .locate<k>(c.x, c.vectors, [&](Index v, const Located<k>& at) KANOPS_LAMBDA {
            Vec total{}, previous{};
            const Vec* gradient = &dphi.at(0, v);
            spread(at.basis.slope, at.span - (k - 1), bases + 1,
                   [&](Int m, Vec slope) KANOPS_LAMBDA {
                     const Vec current = m < bases ? gradient[2 * m] : Vec{};
                     total += slope * (current - std::exchange(previous, current));
                   });
            dx.at(0, v) = total;
          });
    });
  }
};

struct Expansion {
  void (*expand)(const Column&);
  void (*contract)(const Column&, Panels dphi, Panels dx);
};

inline Expansion expansion_of(Kind kind) {
  switch (kind) {
    case Kind::spline:
      return {SplineBasis::expand, SplineBasis::contract};
    case Kind::fourier:
      return {FourierBasis::expand, FourierBasis::contract};
    case Kind::rbf:
      return {RbfBasis::expand, RbfBasis::contract};
    default:
      return {PolynomialBasis::expand, PolynomialBasis::contract};
  }
}

}  // namespace kanops::KANOPS_TARGET
