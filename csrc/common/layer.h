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
};

// The fields of Layer in order, addresses as integers.
using Words = std::array<Index, 26>;

template <class T>
Layer<T> layer_from(const Words& w) {
  const auto real = [&](int i) { return reinterpret_cast<T*>(w[i]); };
  const auto index = [&](int i) { return reinterpret_cast<const Index*>(w[i]); };
  return {static_cast<Kind>(w[0]),
          w[1],
          w[2],
          w[3],
          w[4],
          w[5],
          w[6],
          {real(7), real(8), real(9), real(10), real(11)},
          real(12),
          real(13),
          real(14),
          index(15),
          index(16),
          w[17],
          real(18),
          real(19),
          real(20),
          {real(21), real(22), real(23), real(24), real(25)}};
}

}  // namespace kanops
