#include "targets.h"

#include <stdexcept>

namespace kanops {

#define KANOPS_DECLARE(space, T)                          \
  namespace space {                                       \
  Engine forward(const Layer<T>&, Wishes);                \
  Engine backward(const Layer<T>&, Wishes);               \
  double burn_fmas(Index, int);                           \
  const Kernels<T> kernels{forward, backward, burn_fmas}; \
  }

KANOPS_DECLARE(baseline_float, float)
KANOPS_DECLARE(baseline_double, double)
#if defined(KANOPS_X86)
KANOPS_DECLARE(avx2_float, float)
KANOPS_DECLARE(avx2_double, double)
KANOPS_DECLARE(avx512_float, float)
KANOPS_DECLARE(avx512_double, double)
#endif

namespace {

std::vector<Target> detect() {
  std::vector<Target> targets;
#if defined(KANOPS_X86)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#if defined(KANOPS_EMULATE_AVX512)
  const bool avx512 = avx2;
#else
  const bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
#endif
  if (avx512) targets.push_back({"avx512", avx512_float::kernels, avx512_double::kernels});
  if (avx2) targets.push_back({"avx2", avx2_float::kernels, avx2_double::kernels});
#endif
  targets.push_back({"baseline", baseline_float::kernels, baseline_double::kernels});
  return targets;
}

template <class T>
Engine run(const Kernels<T>& kernels, bool backward, const Layer<T>& layer, Wishes wishes) {
  if (layer.pairs) {
    const Index total = layer.rows * layer.top_k, first = layer.bounds[0], end = layer.bounds[1];
    bool valid = 0 <= first && first <= end && end <= total;
    for (Index p = first; valid && p < end; ++p)
      valid = 0 <= layer.pairs[p] && layer.pairs[p] < total;
    if (!valid) throw std::out_of_range("the row list names rows that the input does not have");
  }
  return (backward ? kernels.backward : kernels.forward)(layer, wishes);
}

}  // namespace

const std::vector<Target>& usable_targets() {
  static const std::vector<Target> targets = detect();
  return targets;
}

Engine run_layer(const Target& target, bool is_double, bool backward, const Words& words,
                 Wishes wishes) {
  return is_double ? run(target.f64, backward, layer_from<double>(words), wishes)
                   : run(target.f32, backward, layer_from<float>(words), wishes);
}

}  // namespace kanops
