// Runs one kernel call outside Python: under an emulator, or with sanitizers.
//
// Standard input holds 64-bit words: the number of buffers, each as a length and its bytes; then
// the number of arguments, each as a buffer (-1 for a plain integer) and an offset into it. The
// buffers go back on standard output. Each has its own exact allocation, so overruns show.
#pragma once

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <vector>

#include "../../csrc/common/layer.h"

class Replay {
 public:
  std::vector<kanops::Index> arguments;

  Replay() : buffers_(word()) {
    for (auto& buffer : buffers_) {
      buffer.resize(word());
      if (!buffer.empty() && !std::fread(buffer.data(), buffer.size(), 1, stdin)) std::abort();
    }
    arguments.resize(word());
    for (auto& argument : arguments) {
      const kanops::Index buffer = word();
      argument =
          word() + (buffer < 0 ? 0 : reinterpret_cast<kanops::Index>(buffers_[buffer].data()));
    }
  }

  ~Replay() {
    for (const auto& buffer : buffers_) {
      if (!buffer.empty()) std::fwrite(buffer.data(), buffer.size(), 1, stdout);
    }
  }

  kanops::PackedCall packed_call(int first) const {
    kanops::PackedCall packed;
    std::copy_n(arguments.begin() + first, packed.size(), packed.begin());
    return packed;
  }

 private:
  static kanops::Index word() {
    kanops::Index value;
    if (!std::fread(&value, sizeof value, 1, stdin)) std::abort();
    return value;
  }

  std::vector<std::vector<char>> buffers_;
};
