// Back-to-back FMAs on registers: the ceiling that the benchmarks compare with.
#pragma once

#include "runtime.h"
#include "simd.h"

namespace kanops::KANOPS_TARGET {

// Returns the floating-point operations done.
double burn_fmas(Index rounds, int threads) {
  constexpr int chains = 12;  // These hide the latency of an FMA on two ports.
  parallel_for(threads, threads, [&](Index) {
    volatile Real opaque = 0.5;
    const Vec factor = splat(opaque);
    const Vec offset = splat(opaque);
    Vec chain[chains];
    for (Vec& link : chain) link = splat(opaque);
    for (Index round = 0; round < rounds; ++round) {
      KANOPS_UNROLL
      for (int c = 0; c < chains; ++c) chain[c] = chain[c] * factor + offset;
    }
    KANOPS_UNROLL
    for (int c = 0; c < chains; ++c) opaque = sum(chain[c]);
  });
  return 2.0 * chains * kLanes * rounds * threads;
}

}  // namespace kanops::KANOPS_TARGET
