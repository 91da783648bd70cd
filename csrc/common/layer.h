// One layer call, as every native back end sees it. Python has checked each shape and dtype.
#pragma once

#include <array>
#include <cstdint>

namespace kanops {

using Index = std::int64_t;

// Each is the `kind` of a record in kanops.bases.
enum class Kind : Index { spline, polynomial, fourier, rbf, wavelet, ridge };

// These are in the order of kanops.bases.WAVELETS.
enum class Wavelet : Index { mexican_hat, morlet, dog, meyer, shannon };

// These are in the order of kanops.bases.PROFILES.
enum class Profile : Index { gaussian, sech2, quartic, sine };

constexpr int kRidgeFields = 3;  // slope, offset and height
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
struct Gradients : Edges<T> {
  T* table;  // ridges only. It needs dx, and a call with no derivative.
};

template <class T>
struct Layer {
  Kind kind;
  Index variant;  // spline: order; polynomial: not 0 to apply tanh; else a Wavelet or a Profile
  Index rows, groups, inputs, outputs, bases;
  Edges<const T> edges;
  const T* table;  // kanops.bases gives its shape for each kind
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
  Gradients<T> grads;

  Index table_stride;  // from one group's table to the next; 0 if they share one

  // Each edge's function is replaced by this derivative, times the multiplier (of x's shape) if
  // there is one. Only wavelets have `by_scale`, and only `by_x` comes with a multiplier.
  Index by_x, by_scale;
  const T* multiplier;
};

// A Layer as it arrives from Python, with addresses as integers. kanops.backends.native.PackedCall
// has these fields, and compares its names with kCallFieldNames when it loads an extension.
// clang-format off
#define KANOPS_CALL_FIELDS(X)                                                                 \
  X(kind) X(variant) X(rows) X(groups) X(inputs) X(outputs) X(bases)                    \
  X(weight) X(scale) X(shift) X(base) X(bias) X(table) X(x) X(y)                        \
  X(dx) X(weight_grad) X(scale_grad) X(shift_grad) X(base_grad) X(bias_grad)            \
  X(table_grad) X(table_stride) X(by_x) X(by_scale) X(multiplier)                       \
  X(pairs) X(bounds) X(top_k) X(gates) X(kept)
// clang-format on

#define KANOPS_FIELD_NUMBER(name) name,
#define KANOPS_FIELD_NAME(name) #name " "
namespace field {
enum : int { KANOPS_CALL_FIELDS(KANOPS_FIELD_NUMBER) count };
}
constexpr char kCallFieldNames[] = KANOPS_CALL_FIELDS(KANOPS_FIELD_NAME);
using PackedCall = std::array<Index, field::count>;

template <class T>
Layer<T> layer_from(const PackedCall& packed) {
  using namespace field;
  const auto real = [&](int n) { return reinterpret_cast<T*>(packed[n]); };
  const auto index = [&](int n) { return reinterpret_cast<const Index*>(packed[n]); };
  Layer<T> layer{};
  layer.kind = static_cast<Kind>(packed[kind]);
  layer.variant = packed[variant];
  layer.bases = packed[bases];
  layer.rows = packed[rows];
  layer.groups = packed[groups];
  layer.inputs = packed[inputs];
  layer.outputs = packed[outputs];
  layer.edges = {real(weight), real(scale), real(shift), real(base), real(bias)};
  layer.table = real(table);
  layer.table_stride = packed[table_stride];
  layer.x = real(x);
  layer.y = real(y);
  layer.dx = real(dx);
  layer.grads = {
      {real(weight_grad), real(scale_grad), real(shift_grad), real(base_grad), real(bias_grad)},
      real(table_grad)};
  layer.by_x = packed[by_x];
  layer.by_scale = packed[by_scale];
  layer.multiplier = real(multiplier);
  layer.pairs = index(pairs);
  layer.bounds = index(bounds);
  layer.top_k = packed[top_k];
  layer.gates = real(gates);
  layer.kept = real(kept);
  return layer;
}

}  // namespace kanops
