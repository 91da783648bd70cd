// Replays a call to kanops._cuda on the host, with the same kernel source.
#include <string>

#include "emulation.h"
#include "replay.h"

// After the emulation, which defines CUDA's keywords.
#include "../../csrc/cuda/plan.cuh"

int main(int, char** argv) {
  using namespace kanops::cuda;
  const Replay call;
  const auto& a = call.arguments;
  if (std::string(argv[1]) == "layer") {
    constexpr int after = 2 + std::tuple_size_v<kanops::PackedCall>;
    run_layer(a[0], a[1], call.packed_call(2), a[after], a[after + 1], Emulation{});
  } else {
    run_route(a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], Emulation{});
  }
}
