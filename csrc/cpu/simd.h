// The vector type that all CPU kernels are written in.
//
// The kernels are compiled once for each instruction set and dtype. KANOPS_TARGET names the
// namespace of that copy, so the linker cannot hand AVX-512 code to an AVX2 machine.
#pragma once

#include <cstring>
#include <type_traits>
#include <utility>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#include "tiling.h"

#define KANOPS_INLINE inline __attribute__((always_inline))
#define KANOPS_LAMBDA __attribute__((always_inline))
#define KANOPS_APART __attribute__((noinline))  // a loop that needs all the registers
#define KANOPS_UNROLL _Pragma("GCC unroll 32")
#define KANOPS_EACH(n, count) \
  KANOPS_UNROLL               \
  for (int n = 0; n < int(count); ++n)

namespace kanops::KANOPS_TARGET {

using Real = KANOPS_REAL;
constexpr bool kSingle = sizeof(Real) == 4;
using Int = std::conditional_t<kSingle, std::int32_t, std::int64_t>;

template <class T, int N>
struct VectorOf {
  typedef T type __attribute__((vector_size(N * sizeof(T))));
};

constexpr int kLanes = KANOPS_VECTOR_BYTES / sizeof(Real);
using Vec = VectorOf<Real, kLanes>::type;
using Mask = VectorOf<Int, kLanes>::type;
using Bits = VectorOf<std::make_unsigned_t<Int>, kLanes>::type;
using Quad = VectorOf<Real, 4>::type;

#if KANOPS_VECTOR_BYTES == 64 || defined(__aarch64__)
constexpr int kRegisters = 32;
#else
constexpr int kRegisters = 16;
#endif

constexpr Index least(Index a, Index b) { return a < b ? a : b; }

// Calls body(std::integral_constant<int, n>) for a run-time n from 1 to Most.
template <int Most, class Body>
KANOPS_INLINE void with_constant(Index n, Body&& body) {
  if (n == Most) return body(std::integral_constant<int, Most>{});
  if constexpr (Most > 1) with_constant<Most - 1>(n, body);
}

// Makes the compiler compute an address once. Left alone it prefers indexed addressing, which on
// Intel's cores splits each instruction in two, or keeps more addresses than it has registers.
template <class T>
KANOPS_INLINE T* opaque(T* address) {
  asm("" : "+r"(address));
  return address;
}

// Makes the compiler load a vector once, not again for each instruction that reads it.
KANOPS_INLINE Vec in_register(Vec v) {
#if defined(__x86_64__) && (KANOPS_VECTOR_BYTES < 64 || defined(__AVX512F__))
  asm("" : "+v"(v));
#endif
  return v;
}

KANOPS_INLINE Vec splat(Real x) { return x - Vec{}; }
KANOPS_INLINE Vec keep(Mask mask, Vec v) { return (Vec)(mask & (Mask)v); }
KANOPS_INLINE Vec absolute(Vec v) { return (Vec)((Mask)v & ~(Mask)splat(-0.0)); }

// Both let a NaN in v through.
KANOPS_INLINE Vec at_least(Vec v, Real bound) {
#if defined(__AVX2__) && KANOPS_VECTOR_BYTES == 32
  if constexpr (kSingle) return (Vec)_mm256_max_ps((__m256)splat(bound), (__m256)v);
#elif defined(__AVX512F__) && KANOPS_VECTOR_BYTES == 64
  if constexpr (kSingle) return (Vec)_mm512_max_ps((__m512)splat(bound), (__m512)v);
#endif
  return splat(bound) > v ? splat(bound) : v;
}
KANOPS_INLINE Vec at_most(Vec v, Real bound) {
#if defined(__AVX2__) && KANOPS_VECTOR_BYTES == 32
  if constexpr (kSingle) return (Vec)_mm256_min_ps((__m256)splat(bound), (__m256)v);
#elif defined(__AVX512F__) && KANOPS_VECTOR_BYTES == 64
  if constexpr (kSingle) return (Vec)_mm512_min_ps((__m512)splat(bound), (__m512)v);
#endif
  return splat(bound) < v ? splat(bound) : v;
}

// 1 / v, to within a rounding or two.
KANOPS_INLINE Vec reciprocal(Vec v) {
#if defined(__AVX512F__) && KANOPS_VECTOR_BYTES == 64
  if constexpr (kSingle) {
    const auto rough = (Vec)_mm512_rcp14_ps((__m512)v);
    return rough + rough * (1 - v * rough);
  }
#endif
  return 1 / v;
}

KANOPS_INLINE bool any(Mask mask) {
#if defined(__AVX2__) && KANOPS_VECTOR_BYTES == 32
  return !_mm256_testz_si256((__m256i)mask, (__m256i)mask);
#elif defined(__AVX512F__) && KANOPS_VECTOR_BYTES == 64
  return _mm512_test_epi32_mask((__m512i)mask, (__m512i)mask) != 0;
#else
  Int found = 0;
  for (int l = 0; l < kLanes; ++l) found |= mask[l];
  return found != 0;
#endif
}

template <class V = Vec>
KANOPS_INLINE V load(const Real* from) {
  V v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

template <class V>
KANOPS_INLINE void store(Real* to, V v) {
  std::memcpy(to, &v, sizeof v);
}

template <int... L>
constexpr Mask lane_numbers(std::integer_sequence<int, L...>) {
  return Mask{L...};
}
constexpr auto kEachLane = std::make_integer_sequence<int, kLanes>{};

// Reads min(count, kLanes) values and touches no memory past them. Other lanes are zero.
KANOPS_INLINE Vec load_first(const Real* from, Index count) {
  if (count >= kLanes) return load(from);
#if defined(__AVX512F__) && KANOPS_VECTOR_BYTES == 64
  if constexpr (kSingle) return (Vec)_mm512_maskz_loadu_ps((1u << count) - 1, from);
  return (Vec)_mm512_maskz_loadu_pd((1u << count) - 1, from);
#elif defined(__AVX2__) && KANOPS_VECTOR_BYTES == 32 && !defined(__SANITIZE_ADDRESS__)
  const auto mask = (__m256i)(lane_numbers(kEachLane) < Int(count));
  if constexpr (kSingle) return (Vec)_mm256_maskload_ps((const float*)from, mask);
  return (Vec)_mm256_maskload_pd((const double*)from, mask);
#else
  Vec v{};
  for (int l = 0; l < count; ++l) v[l] = from[l];
  return v;
#endif
}

// In power-of-two pieces, because AVX2's masked store is microcoded on AMD.
KANOPS_INLINE void store_first(Real* to, Vec v, Index count) {
  if (count >= kLanes) return store(to, v);
#if defined(__AVX512F__) && KANOPS_VECTOR_BYTES == 64 && !defined(__SANITIZE_ADDRESS__)
  if constexpr (kSingle) return _mm512_mask_storeu_ps(to, (1u << count) - 1, (__m512)v);
  return _mm512_mask_storeu_pd(to, (1u << count) - 1, (__m512d)v);
#endif
  const Real* from = reinterpret_cast<const Real*>(&v);
  KANOPS_UNROLL
  for (int piece = kLanes / 2; piece > 0; piece /= 2) {
    if (!(count & piece)) continue;
    std::memcpy(to, from, piece * sizeof(Real));
    to += piece;
    from += piece;
  }
}

KANOPS_INLINE void add_first(Real* to, Vec v, Index count) {
  store_first(to, load_first(to, count) + v, count);
}

// Lane l is lane index[l] of v.
KANOPS_INLINE Vec permute(Vec v, Mask index) {
#if defined(__clang__)
  Vec picked;
  KANOPS_EACH(l, kLanes) picked[l] = v[index[l] & (kLanes - 1)];
  return picked;
#else
  return __builtin_shuffle(v, index);
#endif
}

template <int... L>
KANOPS_INLINE Vec gather(const Real* table, Mask index, std::integer_sequence<int, L...>) {
  return Vec{table[index[L]]...};
}
KANOPS_INLINE Vec gather(const Real* table, Mask index) { return gather(table, index, kEachLane); }

// Adds the two halves of v until To lanes are left.
template <int To, class V>
KANOPS_INLINE auto fold(V v) {
  constexpr int lanes = sizeof(V) / sizeof(Real);
  if constexpr (lanes <= To) {
    return v;
  } else {
    typename VectorOf<Real, lanes / 2>::type halves[2];
    std::memcpy(halves, &v, sizeof v);
    return fold<To>(halves[0] + halves[1]);
  }
}

template <class V>
KANOPS_INLINE Real sum(V v) {
  const auto part = fold<16 / sizeof(Real)>(v);
  if constexpr (kSingle) return (part[0] + part[2]) + (part[1] + part[3]);
  return part[0] + part[1];
}

// Lane l of the result is lane Pattern::source(l) of a and b joined.
template <class Pattern, int... L>
KANOPS_INLINE Vec shuffle(Vec a, Vec b, std::integer_sequence<int, L...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Pattern::source(L)...);
#else
  return __builtin_shuffle(a, b, Mask{Pattern::source(L)...});
#endif
}

// Shuffles that stay within 128 bits are the cheap ones on x86.
constexpr int kNear = 16 / sizeof(Real);

template <int High>
struct Interleave {
  static constexpr int source(int l) {
    return l / kNear * kNear + l % kNear / 2 + High * kNear / 2 + l % 2 * kLanes;
  }
};

// Within 128 bits: the even or odd lanes of a, then those of b.
template <int Odd>
struct Alternate {
  static constexpr int source(int l) {
    return l / kNear * kNear + 2 * l % kNear + Odd + (l % kNear >= kNear / 2) * kLanes;
  }
};

template <int Run, int High>
struct Exchange {
  static constexpr int source(int l) { return (l & Run ? l - Run + kLanes : l) + High * Run; }
};

template <int High>
KANOPS_INLINE Vec interleave(Vec a, Vec b) {
  return shuffle<Interleave<High>>(a, b, kEachLane);
}

template <int Run>
KANOPS_INLINE void exchange_runs(Vec (&m)[kLanes]) {
  if constexpr (Run < kLanes) {
    KANOPS_UNROLL
    for (int r = 0; r < kLanes; ++r) {
      if (r & Run) continue;
      const Vec a = m[r];
      const Vec b = m[r + Run];
      m[r] = shuffle<Exchange<Run, 0>>(a, b, kEachLane);
      m[r + Run] = shuffle<Exchange<Run, 1>>(a, b, kEachLane);
    }
    exchange_runs<Run * 2>(m);
  }
}

KANOPS_INLINE void transpose(Vec (&m)[kLanes]) {
  KANOPS_UNROLL
  for (int round = 1; round < kNear; round *= 2) {
    Vec next[kLanes];
    KANOPS_UNROLL
    for (int r = 0; r < kLanes; r += 2) {
      const int from = r / kNear * kNear + r % kNear / 2;
      next[r] = interleave<0>(m[from], m[from + kNear / 2]);
      next[r + 1] = interleave<1>(m[from], m[from + kNear / 2]);
    }
    KANOPS_UNROLL
    for (int r = 0; r < kLanes; ++r) m[r] = next[r];
  }
  exchange_runs<kNear>(m);
}

// Lane l is the sum of the lanes of from[l], for three operations a lane.
template <int Count = kLanes>
KANOPS_INLINE Vec lane_sums(const Vec* from) {
  if constexpr (Count == 1) {
    return *from;
  } else {
    constexpr int run = Count / 2;
    const Vec a = lane_sums<run>(from);
    const Vec b = lane_sums<run>(from + run);
    if constexpr (run < kNear)
      return shuffle<Alternate<0>>(a, b, kEachLane) + shuffle<Alternate<1>>(a, b, kEachLane);
    else
      return shuffle<Exchange<run, 0>>(a, b, kEachLane) +
             shuffle<Exchange<run, 1>>(a, b, kEachLane);
  }
}

// {sum(a), sum(b), sum(c), sum(d)}, at about the price of one sum.
template <class V>
KANOPS_INLINE Quad sum_each(V a, V b, V c, V d) {
  if constexpr (sizeof(a[0]) == 4) {
    const auto pair = [](V p, V q)
                          KANOPS_LAMBDA { return interleave<0>(p, q) + interleave<1>(p, q); };
    return fold<4>(pair(pair(a, c), pair(b, d)));
  } else {
    return Quad{sum(a), sum(b), sum(c), sum(d)};
  }
}

}  // namespace kanops::KANOPS_TARGET
