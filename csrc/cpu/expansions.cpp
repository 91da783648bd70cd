#include "expansions.h"

#include "knots.h"

namespace kanops::KANOPS_TARGET {
namespace {

// The length of an array with a place for each derivative up to an order of this type.
template <class Order>
constexpr int room_for = kMaxDerivative + 1;
template <int N>
constexpr int room_for<std::integral_constant<int, N>> = N + 2;

// Calls body(order), as a constant for the orders that are common.
template <class Body>
KANOPS_INLINE void with_order(int order, Body body) {
  // As cold code the general case is not unrolled, which would double the time of the build.
  if (order > 3) return [&]() __attribute__((cold, noinline)) { body(order); }();
  with_constant<4>(order + 1, [&](auto n) { body(std::integral_constant<int, n - 1>{}); });
}

// Makes expand and contract of Basis::each(column, v, order, visit), which calls
// visit(m, that derivative of basis m at the v-th vector of x).
template <class Basis>
struct FromDerivatives {
  static void expand(const Column& c) {
    with_order(c.order(), [&](auto order) {
      for (Index v = 0; v < c.vectors; ++v) {
        Vec* phi = &c.phi.at(0, v);
        const Vec factor = c.factor(v);
        Basis::each(c, v, order, [&](Index m, Vec value) KANOPS_LAMBDA {
          phi[2 * m] = order ? value * factor : value;
        });
      }
    });
  }

  static void contract(const Column& c, Panels dphi, Panels dx) {
    with_order(c.order() + 1, [&](auto order) {
      for (Index v = 0; v < c.vectors; ++v) {
        const Vec* gradient = &dphi.at(0, v);
        Vec total{};
        Basis::each(c, v, order,
                    [&](Index m, Vec slope) KANOPS_LAMBDA { total += slope * gradient[2 * m]; });
        dx.at(0, v) = total;
      }
    });
  }
};

// table: (bases, 3). P[m] = (a z + b) P[m-1] - c P[m-2], from P[-1] = 1 and P[-2] = 0.
struct PolynomialBasis {
  // The d-th derivative of P(tanh x) is the sum over j of chain[j] * the j-th of P (Faa di Bruno).
  template <class Order>
  static KANOPS_INLINE void chain_rule(Vec z, Order order, Vec* chain) {
    constexpr int size = room_for<Order>;
    Vec inner[size], bell[size][size];
    riccati_derivatives(z, 1 - z * z, 0, order, inner);
    bell[0][0] = splat(1);
    for (int n = 1; n <= order; ++n) {
      bell[n][0] = Vec{};
      bell[n][1] = inner[n];
      for (int j = 2; j <= n; ++j) {
        bell[n][j] = inner[1] * bell[n - 1][j - 1];
        for (int i = 2; i <= n - j + 1; ++i)
          bell[n][j] += binomial(n - 1, i - 1) * inner[i] * bell[n - i][j - 1];
      }
    }
    for (int j = 0; j <= order; ++j) chain[j] = bell[order][j];
  }

  template <class Order, class Visit>
  static KANOPS_INLINE void each(const Column& c, Index v, Order order, Visit visit) {
    constexpr int size = room_for<Order>;
    const bool squash = c.task.call.variant;
    const Vec z = squash ? tanh(c.x.at(0, v)) : c.x.at(0, v);
    Vec chain[size] = {}, last[size] = {splat(1)}, earlier[size] = {};
    if (squash) chain_rule(z, order, chain);
    const Real* t = c.task.table();
    if (c.skipped) {
      earlier[0] = std::exchange(last[0], splat(t[1]));
      t += 3;
    }
    for (Index m = 0, count = c.task.call.bases - c.skipped; m < count; ++m, t += 3) {
      const Vec linear = t[0] * z + t[1];
      Vec chained{};
      for (int j = order; j >= 0; --j) {
        Vec next = linear * last[j] - t[2] * earlier[j];
        if (j) {
          next += j * t[0] * last[j - 1];
          chained += chain[j] * next;
        }
        earlier[j] = std::exchange(last[j], next);
      }
      visit(m, squash && order ? chained : last[order]);
    }
  }
};

// table: (bases / 2) frequencies. Bases alternate cos(f x), sin(f x).
struct FourierBasis {
  template <class Order, class Visit>
  static KANOPS_INLINE void each(const Column& c, Index v, Order order, Visit visit) {
    const Vec x = c.x.at(0, v);
    const Real* frequency = c.task.table();
    for (Index m = 0, count = c.task.call.bases; m < count; m += 2, ++frequency) {
      const SinCos wave = sincos(x * *frequency);
      const Real size = power(*frequency, order);
      visit(m, size * turned_sine(wave, order + 1));
      visit(m + 1, size * turned_sine(wave, order));
    }
  }
};

// table: (bases, 2) centre and inverse width of exp(-z^2).
struct RbfBasis {
  template <class Order, class Visit>
  static KANOPS_INLINE void each(const Column& c, Index v, Order order, Visit visit) {
    const Vec x = c.x.at(0, v);
    const Real* t = c.task.table();
    for (Index m = 0, count = c.task.call.bases; m < count; ++m, t += 2) {
      const Vec z = (x - t[0]) * t[1];
      Vec value = decay(z * z, 1);
      Vec earlier{};
      for (int n = 0; n < order; ++n)  // Hermite's recurrence
        earlier = std::exchange(value, -2 * t[1] * (z * value + n * t[1] * earlier));
      visit(m, value);
    }
  }
};

// The derivative of that order of a profile.
template <Profile Shape, class Order>
KANOPS_INLINE Vec profile_derivative(Vec u, Order order) {
  if constexpr (Shape == Profile::gaussian) {
    Vec value = decay(u * u, 1);
    Vec earlier{};
    for (int n = 0; n < order; ++n)  // Hermite's recurrence
      earlier = std::exchange(value, -2 * (u * value + Real(n) * earlier));
    return value;
  } else if constexpr (Shape == Profile::sech2) {
    const Vec small = decay(absolute(u), 2);
    const Vec share = reciprocal(1 + small);
    const Vec magnitude = (1 - small) * share;
    Vec of_tanh[room_for<Order> + 1];
    riccati_derivatives(u < 0 ? -magnitude : magnitude, 4 * small * share * share, 0, order + 1,
                        of_tanh);
    return of_tanh[order + 1];
  } else if constexpr (Shape == Profile::quartic) {
    const Vec height = at_least(1 - u * u, 0);
    if (order == 0) return height * height;
    if (order == 1) return -4 * (u * height);
    if (order == 2) return keep(height != 0, 12 * u * u - 4);
    if (order == 3) return keep(height != 0, 24 * u);
    return keep(height != 0, splat(order == 4 ? 24 : 0));
  } else {
    return turned_sine(sincos(u), order);
  }
}

// table: (groups, inputs, bases, 3) of height * profile(slope * x + offset).
template <Profile Shape>
struct RidgeBasis {
  template <class Order, class Visit>
  static KANOPS_INLINE void each(const Column& c, Index v, Order order, Visit visit) {
    const Vec x = c.x.at(0, v);
    const Real* t = c.task.call.table + c.task.ridge(c.input);
    for (Index m = 0, count = c.task.call.bases; m < count; ++m, t += kRidgeFields)
      visit(m, t[2] * power(t[0], order) * profile_derivative<Shape>(x * t[0] + t[1], order));
  }

  static void expand(const Column& c) { FromDerivatives<RidgeBasis>::expand(c); }

  // The table's gradient is made of the same products as dx, summed over the rows.
  static void contract(const Column& c, Panels dphi, Panels dx) {
    if (!c.task.grads.table) return FromDerivatives<RidgeBasis>::contract(c, dphi, dx);
    const Real* t = c.task.call.table + c.task.ridge(c.input);
    Real* gradient = c.task.grads.table + c.task.ridge(c.input);
    for (Index v = 0; v < c.vectors; ++v) dx.at(0, v) = Vec{};
    for (Index m = 0; m < c.task.call.bases; ++m, t += kRidgeFields, gradient += kRidgeFields) {
      const Real slope = t[0];
      const Real offset = t[1];
      const Real height = t[2];
      Vec by_slope{}, by_offset{}, by_height{};
      for (Index v = 0; v < c.vectors; ++v) {
        const Vec x = c.x.at(0, v);
        const Vec u = x * slope + offset;
        const Vec du =
            dphi.at(m, v) * profile_derivative<Shape>(u, std::integral_constant<int, 1>{});
        dx.at(0, v) += du * (height * slope);
        by_slope += du * x;
        by_offset += du;
        by_height += dphi.at(m, v) * profile_derivative<Shape>(u, std::integral_constant<int, 0>{});
      }
      const Quad sums = sum_each(by_slope, by_offset, by_height, Vec{});
      gradient[0] += height * sums[0];
      gradient[1] += height * sums[1];
      gradient[2] += sums[2];
    }
  }
};

// All the B-splines, zeros included: on a narrow layer that beats indexing the weights by span.
struct SplineBasis {
  static void expand(const Column& c) {
    const Int bases = c.task.call.bases;
    with_constant<kMaxOrder>(c.task.call.variant, [&](auto order) {
      constexpr int k = order;
      Knots(c.task, c.input).locate<k>(c.x, c.vectors, [&](Index v, Located<k>& at) KANOPS_LAMBDA {
        Vec* phi = &c.phi.at(0, v);
        if (c.multiplier.data) {
          KANOPS_EACH(b, k + 1) at.basis.value[b] *= c.multiplier.at(0, v);
        }
        spread(at.basis.value, at.span - k, bases,
               [&](Int m, Vec value) KANOPS_LAMBDA { phi[2 * m] = value; });
      });
    });
  }

  static void contract(const Column& c, Panels dphi, Panels dx) {
    const Int bases = c.task.call.bases;
    with_constant<kMaxOrder>(c.task.call.variant, [&](auto order) {
      constexpr int k = order;
      Knots(c.task, c.input).locate<k>(c.x, c.vectors, [&](Index v, Located<k>& at) KANOPS_LAMBDA {
        const Vec* gradient = &dphi.at(0, v);
        Vec live[k + 1], total{};
        collect(live, at.span - k, bases, [&](Int m) KANOPS_LAMBDA { return gradient[2 * m]; });
        KANOPS_EACH(b, k) total += at.basis.slope[b] * (live[b + 1] - live[b]);
        dx.at(0, v) = total;
      });
    });
  }
};

template <class Basis>
constexpr Expansion kExpansion{Basis::expand, Basis::contract};

// These are in the order of Profile.
constexpr Expansion kRidges[] = {
    kExpansion<RidgeBasis<Profile::gaussian>>, kExpansion<RidgeBasis<Profile::sech2>>,
    kExpansion<RidgeBasis<Profile::quartic>>, kExpansion<RidgeBasis<Profile::sine>>};

}  // namespace

Expansion expansion_of(const Call& call) {
  switch (call.kind) {
    case Kind::ridge:
      return kRidges[call.variant];
    case Kind::spline:
      return kExpansion<SplineBasis>;
    case Kind::fourier:
      return kExpansion<FromDerivatives<FourierBasis>>;
    case Kind::rbf:
      return kExpansion<FromDerivatives<RbfBasis>>;
    default:
      return kExpansion<FromDerivatives<PolynomialBasis>>;
  }
}

}  // namespace kanops::KANOPS_TARGET
