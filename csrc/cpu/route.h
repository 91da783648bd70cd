// Top-k routing: each row's experts, and a stable grouping of the (row, rank) pairs by expert.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "../common/route.h"
#include "runtime.h"

namespace kanops {

template <class T>
void route(const T* logits, Index rows, Index experts, Index top_k, Index* chosen, Index* pairs,
           Index* bounds, int threads) {
  constexpr Index block = 2048;  // These rows outweigh the cost of handing a task to a thread.
  parallel_for((rows + block - 1) / block, threads, [&](Index n) {
    for (Index r = n * block; r < std::min(rows, (n + 1) * block); ++r) {
      choose_experts(logits + r * experts, experts, top_k, chosen + r * top_k);
    }
  });
  std::fill_n(bounds, experts + 1, 0);
  for (Index p = 0; p < rows * top_k; ++p) ++bounds[chosen[p] + 1];
  std::partial_sum(bounds, bounds + experts + 1, bounds);
  std::vector<Index> next(bounds, bounds + experts);
  for (Index p = 0; p < rows * top_k; ++p) pairs[next[chosen[p]]++] = p;
}

inline void run_route(bool is_double, Index logits, Index rows, Index experts, Index top_k,
                      Index chosen, Index pairs, Index bounds, int threads) {
  const auto indices = [](Index address) { return reinterpret_cast<Index*>(address); };
  const auto run = [&](const auto* values) {
    route(values, rows, experts, top_k, indices(chosen), indices(pairs), indices(bounds), threads);
  };
  if (is_double) {
    run(reinterpret_cast<double*>(logits));
  } else {
    run(reinterpret_cast<float*>(logits));
  }
}

}  // namespace kanops
