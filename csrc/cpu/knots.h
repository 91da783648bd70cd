// Finding the span of x among one input's knots, and the B-splines that are non-zero there.
#pragma once

#include <limits>

#include "../common/bspline.h"
#include "elementary.h"
#include "rows.h"

namespace kanops::KANOPS_TARGET {

template <int Order>
struct Located {
  Mask span;  // always a valid span, whatever x and the knots hold
  LocalBasis<Order, Vec> basis;
};

class Knots {
 public:
  Knots(const Task& task, Index input)
      : spans_(task.call.bases + task.call.variant),
        knot_(task.call.table + (task.group * task.call.inputs + input) * (spans_ + 1)),
        low_(knot_[0]),
        high_(knot_[spans_]),
        per_unit_(spans_ / (high_ - low_)),
        // At order 1 the slope jumps at each knot, so the span must come from the knots themselves.
        even_(task.call.variant > 1 && is_even()) {}

  // Calls visit(v, Located) for each vector of x. A panel's two are located together, since each
  // is one long chain of dependent steps.
  template <int Order, class Visit>
  KANOPS_INLINE void locate(Panels x, Index vectors, Visit visit) const {
    const Knots self = *this;  // a copy that the visitor's stores cannot alias
    const auto each = [&](auto even) KANOPS_LAMBDA {
      for (Index v = 0; v < vectors; v += 2, x.data += x.stride) {
        Located<Order> first, second;
        self.locate_one<even>(x.data[0], first);
        self.locate_one<even>(x.data[1], second);
        visit(v, first);
        visit(v + 1, second);
      }
    };
    even_ ? each(std::true_type{}) : each(std::false_type{});
  }

 private:
  // Even up to the rounding of the knots, and that rounding small against one step.
  bool is_even() const {
    const Real step = (high_ - low_) / spans_;
    const Real slack = 2 * std::numeric_limits<Real>::epsilon() * (high_ - low_);
    Int uneven = !(step > 0);
    for (Int k = 1; k < spans_; ++k)
      uneven |= !(__builtin_fabs(knot_[k] - (low_ + k * step)) <= slack);
    return !uneven;
  }

  // Results are filled in place: returned, they are copied in pieces that stall the next load.
  template <bool Even, int Order>
  KANOPS_INLINE void locate_one(Vec x, Located<Order>& found) const {
    const Mask inside = (x >= low_) & (x < high_);
    Even ? on_even_grid(x, found) : on_any_grid(x, found);
    // Zero outside the knots, and NaN for a NaN or infinite x.
    const Vec outside = x - x;
    for (Vec& value : found.basis.value) value = inside ? value : outside;
    for (Vec& slope : found.basis.slope) slope = inside ? slope : outside;
  }

  template <int Order>
  KANOPS_INLINE void on_even_grid(Vec x, Located<Order>& found) const {
    const Vec position = (x - low_) * per_unit_;
    const Vec held = at_least(position < Real(spans_ - 1) ? position : splat(spans_ - 1), 0);
    found.span = __builtin_convertvector(held, Mask);
    const Vec t = position - __builtin_convertvector(found.span, Vec);
    Vec left[Order], right[Order];
    for (int r = 0; r < Order; ++r) left[r] = t + Real(r), right[r] = Real(r + 1) - t;
    de_boor<Order, Real>(left, right, found.basis,
                         [](Vec v, int level, int) KANOPS_LAMBDA { return v * (Real(1) / level); });
    for (Vec& slope : found.basis.slope) slope *= per_unit_;
  }

  template <int Order>
  KANOPS_INLINE void on_any_grid(Vec x, Located<Order>& found) const {
    Mask span{};
    if (spans_ <= 64) {
      for (Int k = 1; k < spans_; ++k) span -= x >= knot_[k];
    } else {
      for (Int width = spans_; width > 1; width -= width / 2) {
        span += (x >= gather(knot_ + width / 2, span)) & (width / 2);
      }
    }
    // Knots past the ends are repeated: only bases that do not exist depend on them.
    Vec before[Order], after[Order], left[Order], right[Order];
    for (int r = 0; r < Order; ++r) {
      before[r] = gather(knot_, span > r ? span - r : Mask{});
      after[r] = gather(knot_, span + r < spans_ ? span + (r + 1) : Mask{} + spans_);
      left[r] = x - before[r], right[r] = after[r] - x;
    }
    found.span = span;
    de_boor<Order, Real>(left, right, found.basis, [&](Vec v, int level, int r) KANOPS_LAMBDA {
      return v / (after[r] - before[level - 1 - r]);
    });
  }

  const Int spans_;
  const Real* const knot_;
  const Real low_, high_, per_unit_;
  const bool even_;
};

// Near the ends of the grid, a window of N bases is slid back inside the `count` that exist.
template <int N>
KANOPS_INLINE Mask slide_inside(Mask first, Int count) {
  return first < 0 ? Mask{} : (first > count - N ? Mask{} + (count - N) : first);
}

// local[b] belongs to basis first + b. Calls visit(m, what belongs to basis m) for m below count.
// A comparison serves N bases in turn.
template <int N, class Visit>
KANOPS_INLINE void spread(const Vec (&local)[N], Mask first, Int count, Visit visit) {
  Mask starts_at[N];  // [b]: first == m - b
  for (int b = 1; b < N; ++b) starts_at[b] = first == -b;
  for (Int m = 0; m < count; ++m, first -= 1) {
    starts_at[0] = first == 0;
    Mask picked{};
    for (int b = 0; b < N; ++b) picked |= starts_at[b] & (Mask)local[b];
    for (int b = N - 1; b > 0; --b) starts_at[b] = starts_at[b - 1];
    visit(m, (Vec)picked);
  }
}

// local[b] belongs to basis first + b. Returns what belongs to basis m.
template <int N>
KANOPS_INLINE Vec pick(const Vec (&local)[N], Mask first, Mask m) {
  const Mask b = m - first;
  Mask picked{};
  for (int n = 0; n < N; ++n) picked |= (b == n) & (Mask)local[n];
  return (Vec)picked;
}

}  // namespace kanops::KANOPS_TARGET
