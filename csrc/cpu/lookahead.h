// Fetches what the next tile needs into L2, a few cache lines at a time while this tile is summed.
#pragma once

#include "runtime.h"
#include "simd.h"

namespace kanops::KANOPS_TARGET {

class Lookahead {
 public:
  explicit Lookahead(Scratch& scratch) : lines_(scratch.take<std::uintptr_t>(kMostLines)) {}

  // Forgets the lines asked for so far.
  void clear() { next_ = count_ = 0; }

  // Asks for `rows` runs of `width` values, `stride` apart. A null address asks for nothing.
  void add(const Real* from, Index width, Index rows = 1, Index stride = 0) {
    for (Index r = 0; from && r < rows; ++r) {
      const auto first = reinterpret_cast<std::uintptr_t>(from + r * stride);
      const std::uintptr_t start = first / kLine * kLine;
      const Index lines =
          least(ceil_div(first - start + width * sizeof(Real), kLine), kMostLines - count_);
      std::uintptr_t* to = lines_ + count_;
      for (Index n = 0; n < lines; ++n) to[n] = start + n * kLine;
      count_ += lines;
    }
  }

  void spread_over(Index steps) { pace_ = ceil_div(count_, steps); }

  KANOPS_INLINE void step() {
    const Index end = least(next_ + pace_, count_);
    for (Index n = next_; n < end; ++n)
      __builtin_prefetch(reinterpret_cast<void*>(lines_[n]), 0, 2);
    next_ = end;
  }

 private:
  static constexpr Index kLine = 64;
  static constexpr Index kMostLines = 6144;  // More would push each other out of L2.
  std::uintptr_t* const lines_;
  Index count_ = 0;
  Index next_ = 0;
  Index pace_ = 0;
};

}  // namespace kanops::KANOPS_TARGET
