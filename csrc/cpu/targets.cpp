#include "targets.h"

#include <stdexcept>

#if defined(KANOPS_X86)
#include <cpuid.h>
#endif

namespace kanops {

#define KANOPS_DECLARE(space, T)                                                       \
  namespace space {                                                                    \
  Engine forward(const Layer<T>&, RunOptions);                                         \
  Engine backward(const Layer<T>&, RunOptions);                                        \
  void winograd_forward(const Layer<T>&, const Images&, int);                          \
  void winograd_backward(const Layer<T>&, const Images&, int);                         \
  bool look_up(const Tables<T>&, int);                                                 \
  void add_outliers(const Tables<T>&, const Layer<T>&, const T*, int);                 \
  void rational(const Rational<T>&, int);                                              \
  double burn_fmas(Index, int);                                                        \
  const Kernels<T> kernels{forward, backward,     winograd_forward, winograd_backward, \
                           look_up, add_outliers, rational,         burn_fmas};        \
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

#if defined(KANOPS_X86)
// These bits of XCR0 say that the system saves the vector registers of each width.
constexpr unsigned kYmmState = 0x06;
constexpr unsigned kZmmState = 0xe6;

// By hand: Apple's linker may lack the symbol behind __builtin_cpu_supports.
bool supports(unsigned extended_features, unsigned saved_registers) {
  unsigned a, b, c, d;
  constexpr unsigned basic = bit_FMA | bit_OSXSAVE | bit_AVX;
  if (!__get_cpuid(1, &a, &b, &c, &d) || (c & basic) != basic) return false;
  asm volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
  if ((a & saved_registers) != saved_registers) return false;
  return __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & extended_features) == extended_features;
}
#endif

std::vector<Target> detect() {
  std::vector<Target> targets;
#if defined(KANOPS_X86)
  const bool avx2 = supports(bit_AVX2, kYmmState);
#if defined(KANOPS_EMULATE_AVX512)
  const bool avx512 = avx2;
#else
  const bool avx512 = supports(bit_AVX512F | bit_AVX512DQ | bit_AVX512VL | bit_AVX512BW, kZmmState);
#endif
  if (avx512) targets.push_back({"avx512", avx512_float::kernels, avx512_double::kernels});
  if (avx2) targets.push_back({"avx2", avx2_float::kernels, avx2_double::kernels});
#endif
  targets.push_back({"baseline", baseline_float::kernels, baseline_double::kernels});
  return targets;
}

template <class T>
Engine run(const Kernels<T>& kernels, bool backward, const Layer<T>& layer, RunOptions options) {
  if (layer.pairs) check_row_list(layer.pairs, layer.bounds, layer.rows * layer.top_k);
  if (backward) return kernels.backward(layer, options);
  return kernels.forward(layer, options);
}

}  // namespace

const std::vector<Target>& usable_targets() {
  static const std::vector<Target> targets = detect();
  return targets;
}

bool is_amd() {
#if defined(KANOPS_X86)
  unsigned a, b, c, d;
  return __get_cpuid(0, &a, &b, &c, &d) && b == signature_AMD_ebx;
#else
  return false;
#endif
}

Engine run_layer(const Target& target, bool is_double, bool backward, const PackedCall& packed,
                 RunOptions options) {
  if (is_double) return run(target.f64, backward, layer_from<double>(packed), options);
  return run(target.f32, backward, layer_from<float>(packed), options);
}

void run_winograd(const Target& target, bool is_double, bool backward, const PackedCall& packed,
                  const Images& images, int threads) {
  const auto run_pass = [&](const auto& kernels, const auto& layer) {
    (backward ? kernels.winograd_backward : kernels.winograd_forward)(layer, images, threads);
  };
  if (is_double) return run_pass(target.f64, layer_from<double>(packed));
  run_pass(target.f32, layer_from<float>(packed));
}

void run_rational(const Target& target, bool is_double, const PackedRational& packed, int threads) {
  if (is_double) return target.f64.rational(rational_from<double>(packed), threads);
  target.f32.rational(rational_from<float>(packed), threads);
}

void check_row_list(const Index* pairs, const Index* bounds, Index total) {
  const Index first = bounds[0];
  const Index end = bounds[1];
  bool valid = 0 <= first && first <= end && end <= total;
  for (Index p = first; valid && p < end; ++p) valid = 0 <= pairs[p] && pairs[p] < total;
  if (!valid) throw std::out_of_range("the row list names rows that the input does not have");
}

}  // namespace kanops
