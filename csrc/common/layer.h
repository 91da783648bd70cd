// One layer call, as every native back end sees it. Python has checked each shape and dtype.
#pragma once

#include <array>
#include <cstdint>

namespace kanops {

using Index = std::int64_t;

// Mirrors kanops.edges.Kind.
enum class Kind : Index { spline, polynomial, fourier, rbf, wavelet };

// Mirrors kanops.edges.WAVELETS.
enum class Wavelet : Index { mexican_hat, morlet, dog, meyer, shannon };

constexpr int kMaxOrder = 5;
constexpr int kMaxDerivative = 24;  // of a call, plus one for its dx

// Parameters, or their gradients. All are contiguous, and null when absent or unwanted.
template <class T>
struct Edges {
  T* weight;  // (groups, outputs, inputs, bases)
  T* scale;   // (groups, outputs, inputs): multiplies the weights, or dilates a wavelet
  T* shift;   // (groups, outputs, inputs): wavelets only
  T* base;    // (groups, outputs, inputs): weight of SiLU(x)
  T* bias;    // (groups, outputs)
};

template <class T>
struct Layer {
  Kind kind;
  Index variant;  // spline: order; polynomial: 1 to apply tanh; wavelet: a Wavelet
  Index rows, groups, inputs, outputs, bases;
  Edges<const T> edges;
  const T* table;  // knots (groups, inputs, bases + order + 1), or a few constants per basis
  const T* x;      // (rows, groups, inputs)
  T* y;            // (rows, groups, outputs): the result going forward, its gradient going back

  // Sparse dispatch. A pair is row * top_k + rank. The layer serves pairs[bounds[0]:bounds[1]],
  // and adds to y and dx instead of overwriting them.
  const Index* pairs;
  const Index* bounds;
  Index top_k;
  const T* gates;  // (rows, top_k)
  T* kept;         // (rows, top_k, outputs): ungated results, for the gradient of the gates

  T* dx;
  Edges<T> grads;

  Index table_stride;  // from one group's table to the next; 0 if they share one

  // Each edge's function is replaced by this derivative, times the multiplier (of x's shape) if
  // there is one. Only wavelets have `by_scale`, and only `by_x` comes with a multiplier.
  Index by_x, by_scale;
  const T* multiplier;
};

// A Layer as it arrives from Python, with addresses as integers. kanops.backends.native.Words has
// these fields, and compares its names with kWordNames when it loads an extension.
// clang-format off
#define KANOPS_WORDS(X)                                                                 \
  X(kind) X(variant) X(rows) X(groups) X(inputs) X(outputs) X(bases)                    \
  X(weight) X(scale) X(shift) X(base) X(bias) X(table) X(x) X(y)                        \
  X(dx) X(weight_grad) X(scale_grad) X(shift_grad) X(base_grad) X(bias_grad)            \
  X(table_stride) X(by_x) X(by_scale) X(multiplier)                                     \
  X(pairs) X(bounds) X(top_k) X(gates) X(kept)
// clang-format on

#define KANOPS_WORD_NUMBER(name) name,
#define KANOPS_WORD_NAME(name) #name " "
namespace word {
enum : int { KANOPS_WORDS(KANOPS_WORD_NUMBER) count };
}
constexpr char kWordNames[] = KANOPS_WORDS(KANOPS_WORD_NAME);
using Words = std::array<Index, word::count>;

template <class T>
Layer<T> layer_from(const Words& w) {
  using namespace word;
  const auto real = [&](int n) { return reinterpret_cast<T*>(w[n]); };
  const auto index = [&](int n) { return reinterpret_cast<const Index*>(w[n]); };
  Layer<T> l{};
  l.kind = static_cast<Kind>(w[kind]), l.variant = w[variant], l.bases = w[bases];
  l.rows = w[rows], l.groups = w[groups], l.inputs = w[inputs], l.outputs = w[outputs];
  l.edges = {real(weight), real(scale), real(shift), real(base), real(bias)};
  l.table = real(table), l.table_stride = w[table_stride];
  l.x = real(x), l.y = real(y), l.dx = real(dx);
  l.grads = {real(weight_grad), real(scale_grad), real(shift_grad), real(base_grad),
             real(bias_grad)};
  l.by_x = w[by_x], l.by_scale = w[by_scale], l.multiplier = real(multiplier);
  l.pairs = index(pairs), l.bounds = index(bounds), l.top_k = w[top_k];
  l.gates = real(gates), l.kept = real(kept);
  return l;
}

}  // namespace kanops
