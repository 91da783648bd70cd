// Top-k selection for one row, shared by the CPU and CUDA routers.
#pragma once

#include "bspline.h"
#include "layer.h"

namespace kanops {

// Writes the top_k experts by falling logit. Ties go to the lower index and NaN counts as -inf,
// so every row gets top_k distinct experts whatever it holds.
template <class T>
KANOPS_SHARED void choose_experts(const T* logits, Index experts, Index top_k, Index* chosen) {
  const auto key = [&](Index e) {
    return logits[e] == logits[e] ? logits[e] : -T(__builtin_inff());
  };
  for (Index rank = 0; rank < top_k; ++rank) {
    const Index last = rank ? chosen[rank - 1] : 0;
    Index best = -1;
    for (Index e = 0; e < experts; ++e) {
      const bool free = rank == 0 || key(e) < key(last) || (key(e) == key(last) && e > last);
      if (free && (best < 0 || key(e) > key(best))) best = e;
    }
    chosen[rank] = best;
  }
}

}  // namespace kanops
