// The CUDA entry points. Each runs on the given device and stream, and throws if a launch fails.
#pragma once

#include <vector>

#include "../common/layer.h"

namespace kanops::cuda {

void layer(bool is_double, bool backward, const PackedCall& packed, Index workspace, Index shares,
           int device, Index stream);

// The blocks, threads and shared bytes of each launch that `layer` would make. It needs no GPU.
using Plan = std::vector<std::array<Index, 3>>;
Plan plan(bool is_double, bool backward, const PackedCall& packed, Index workspace, Index shares);

void route(bool is_double, Index logits, Index rows, Index experts, Index top_k, Index chosen,
           Index pairs, Index bounds, int device, Index stream);

}  // namespace kanops::cuda
