// The CUDA entry points. Each runs on the given device and stream, and throws if a launch fails.
#pragma once

#include "../common/layer.h"

namespace kanops::cuda {

void layer(bool is_double, bool backward, const Words& words, Index partials, Index shares,
           int device, Index stream);

void route(bool is_double, Index logits, Index rows, Index experts, Index top_k, Index chosen,
           Index pairs, Index bounds, int device, Index stream);

}  // namespace kanops::cuda
