// The group-rational activation. Channels lie in the lanes, each with a copy of its group's
// coefficients, so that groups of any size fill the vectors.
#include "rational.h"

#include "rows.h"

namespace kanops::KANOPS_TARGET {
namespace {

// A column of vectors is read from so many rows at a time. With eight, wide rows evict each other.
constexpr Index kBlockRows = 4;
// A task of fewer values is not worth a thread. Nor should there be many sums to add up.
constexpr Index kLeastTaskValues = 1 << 15;
constexpr Index kLeastTaskRows = 32;

// One vector of channels: its coefficients, or their gradients.
using Terms = Vec[kRationalTerms];

template <bool Signed>
struct Point {
  Vec x, size, inverse, y;  // `size` is the denominator's variable, and `inverse` its reciprocal.

  KANOPS_INLINE Point(Vec at, const Terms& terms) : x(at), size(Signed ? at : absolute(at)) {
    const Vec* a = terms;
    const Vec* b = terms + kNumeratorTerms;
    inverse = 1 / ((((b[3] * size + b[2]) * size + b[1]) * size + b[0]) * size + 1);
    y = (((((a[5] * x + a[4]) * x + a[3]) * x + a[2]) * x + a[1]) * x + a[0]) * inverse;
  }

  // The slope of y, times the denominator. As in torch, |x| has a slope of 0 at 0.
  KANOPS_INLINE Vec scaled_slope(const Terms& terms) const {
    const Vec* a = terms;
    const Vec* b = terms + kNumeratorTerms;
    const Vec above = (((5 * a[5] * x + 4 * a[4]) * x + 3 * a[3]) * x + 2 * a[2]) * x + a[1];
    Vec below = ((4 * b[3] * size + 3 * b[2]) * size + 2 * b[1]) * size + b[0];
    if constexpr (!Signed) below = keep(x != 0, x < 0 ? -below : below);
    return above - y * below;
  }

  // `share` is dy over the denominator.
  KANOPS_INLINE void add_gradients(Vec share, Terms& sums) const {
    Vec term = share;
    KANOPS_EACH(n, kNumeratorTerms) {
      sums[n] += term;
      term *= x;
    }
    term = -share * y;
    KANOPS_EACH(n, kRationalTerms - kNumeratorTerms) {
      term *= size;
      sums[kNumeratorTerms + n] += term;
    }
  }
};

// A block takes a copy of the call, whose fields no store can then alias.
template <bool Signed>
void forward_block(const Rational<Real> call, const Terms* terms, Range rows) {
  for (Index channel = 0; channel < call.width; channel += kLanes, ++terms) {
    const Index count = call.width - channel;
    for (Index r = rows.first; r < rows.end(); ++r) {
      const Index at = r * call.width + channel;
      const Point<Signed> point(load_first(call.x + at, count), *terms);
      store_first(call.result + at, point.y, count);
    }
  }
}

template <bool Signed>
void backward_block(const Rational<Real> call, const Terms* terms, Range rows, Terms* sums) {
  for (Index channel = 0, v = 0; channel < call.width; channel += kLanes, ++v) {
    const Index count = call.width - channel;
    Terms own, totals = {};
    KANOPS_EACH(n, kRationalTerms) own[n] = terms[v][n];
    for (Index r = rows.first; r < rows.end(); ++r) {
      const Index at = r * call.width + channel;
      // The processor's own prefetcher loses these streams, which doubles the time.
      const Index ahead = r + kBlockRows < call.rows ? at + kBlockRows * call.width : at;
      __builtin_prefetch(call.x + ahead, 0, 2);
      __builtin_prefetch(call.dy + ahead, 0, 2);
      __builtin_prefetch(call.result + ahead, 1, 2);
      const Point<Signed> point(load_first(call.x + at, count), own);
      const Vec share = load_first(call.dy + at, count) * point.inverse;
      store_first(call.result + at, share * point.scaled_slope(own), count);
      point.add_gradients(share, totals);
    }
    KANOPS_EACH(n, kRationalTerms) sums[v][n] += totals[n];
  }
}

// Runs a task. Going backward, it leaves its (groups, kRationalTerms) share of the gradient.
template <bool Signed>
void run_rows(const Rational<Real>& call, const Terms* terms, Range rows, double* gradient) {
  if (!call.dy) {
    for (Index first = 0; first < rows.count; first += kBlockRows)
      forward_block<Signed>(call, terms, rows.piece(first, kBlockRows));
    return;
  }
  const Index vectors = ceil_div(call.width, kLanes);
  Scratch scratch;
  Terms* sums = scratch.take<Terms>(vectors);
  std::memset(sums, 0, vectors * sizeof(Terms));
  for (Index first = 0; first < rows.count; first += kBlockRows)
    backward_block<Signed>(call, terms, rows.piece(first, kBlockRows), sums);

  const Index group_width = call.width / call.groups;
  for (Index group = 0; group < call.groups; ++group, gradient += kRationalTerms) {
    double totals[kRationalTerms] = {};
    for (Index c = group * group_width; c < (group + 1) * group_width; ++c) {
      KANOPS_EACH(n, kRationalTerms) totals[n] += sums[c / kLanes][n][c % kLanes];
    }
    KANOPS_EACH(n, kRationalTerms) gradient[n] = totals[n];
  }
}

const Terms* spread_coefficients(const Rational<Real>& call, Scratch& scratch) {
  const Index vectors = ceil_div(call.width, kLanes);
  const Index group_width = call.width / call.groups;
  Terms* terms = scratch.take<Terms>(vectors);
  std::memset(terms + vectors - 1, 0, sizeof(Terms));
  for (Index group = 0; group < call.groups; ++group) {
    const Real* own = call.coefficients + group * kRationalTerms;
    for (Index c = group * group_width; c < (group + 1) * group_width; ++c) {
      KANOPS_EACH(n, kRationalTerms) terms[c / kLanes][n][c % kLanes] = own[n];
    }
  }
  return terms;
}

}  // namespace

// The tasks depend on the shape alone, so the bits do not depend on the threads.
void rational(const Rational<Real>& call, int threads) {
  Scratch scratch;
  const Terms* terms = spread_coefficients(call, scratch);
  const Index least_rows = ceil_div(kLeastTaskValues, call.width);
  const Index task_rows = least_rows > kLeastTaskRows ? least_rows : kLeastTaskRows;
  const Index tasks = ceil_div(call.rows, task_rows);
  const Index size = call.dy ? call.groups * kRationalTerms : 0;
  double* shares = scratch.take<double>(tasks * size);
  const auto run = call.is_signed ? run_rows<true> : run_rows<false>;
  if (call.result != call.dy) prefer_huge_pages(call.result, call.rows * call.width * sizeof(Real));
  parallel_for(tasks, threads, [&](Index n) {
    run(call, terms, Range{0, call.rows}.piece(n * task_rows, task_rows), shares + n * size);
  });
  for (Index term = 0; term < size; ++term) {
    double total = 0;
    for (Index n = 0; n < tasks; ++n) total += shares[n * size + term];
    call.gradient[term] = total;
  }
}

}  // namespace kanops::KANOPS_TARGET
