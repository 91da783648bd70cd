// The compiled copies of the kernels, and which of them this CPU can run.
#pragma once

#include <vector>

#include "images.h"
#include "rational.h"
#include "tables.h"
#include "tiling.h"

namespace kanops {

template <class T>
struct Kernels {
  Engine (*forward)(const Layer<T>&, RunOptions);
  Engine (*backward)(const Layer<T>&, RunOptions);
  void (*winograd_forward)(const Layer<T>&, const Images&, int threads);
  void (*winograd_backward)(const Layer<T>&, const Images&, int threads);
  // It returns whether an input lay outside the tables. The next adds what those left out.
  bool (*look_up)(const Tables<T>&, int threads);
  void (*add_outliers)(const Tables<T>&, const Layer<T>&, const T* offsets, int threads);
  void (*rational)(const Rational<T>&, int threads);
  double (*burn_fmas)(Index rounds, int threads);
};

struct Target {
  const char* name;
  Kernels<float> f32;
  Kernels<double> f64;
};

// Fastest first. The last is always the baseline.
const std::vector<Target>& usable_targets();

bool is_amd();

// Checks the row list, which Python cannot do cheaply, and runs one pass.
Engine run_layer(const Target& target, bool is_double, bool backward, const PackedCall& packed,
                 RunOptions options);

// The call's x, y and dx are images, and its rows count for nothing. Backward adds to dx.
void run_winograd(const Target& target, bool is_double, bool backward, const PackedCall& packed,
                  const Images& images, int threads);

void run_rational(const Target& target, bool is_double, const PackedRational& packed, int threads);

// Throws unless pairs[bounds[0]:bounds[1]] are all below `total`.
void check_row_list(const Index* pairs, const Index* bounds, Index total);

}  // namespace kanops
