// Top-k routing: one thread chooses for each row, then one block lists each expert's pairs.
#pragma once

#include "../common/route.h"

namespace kanops::cuda {

template <class T>
__global__ void route_choose(const T* logits, Index rows, Index experts, Index top_k,
                             Index* chosen) {
  const Index row = Index(blockIdx.x) * blockDim.x + threadIdx.x;
  if (row < rows) choose_experts(logits + row * experts, experts, top_k, chosen + row * top_k);
}

// Each thread takes a run of consecutive pairs, so the list comes out in order.
__global__ void route_group(const Index* chosen, Index total, Index* pairs, Index* bounds) {
  Index* earlier = shared_memory<Index>();  // pairs of lower experts, by thread
  Index* own = earlier + blockDim.x;
  const Index expert = blockIdx.x;
  const Index run = (total + blockDim.x - 1) / blockDim.x;
  const Index first = threadIdx.x * run;
  const Index end = first + run < total ? first + run : total;
  Index lower = 0;
  Index equal = 0;
  for (Index p = first; p < end; ++p) {
    lower += chosen[p] < expert;
    equal += chosen[p] == expert;
  }
  earlier[threadIdx.x] = lower;
  own[threadIdx.x] = equal;
  __syncthreads();

  Index place = 0;
  for (unsigned t = 0; t < blockDim.x; ++t) place += earlier[t] + (t < threadIdx.x ? own[t] : 0);
  if (threadIdx.x == 0) bounds[expert] = place;
  if (threadIdx.x == 0 && expert + 1 == gridDim.x) bounds[expert + 1] = total;
  for (Index p = first; p < end; ++p) {
    if (chosen[p] == expert) pairs[place++] = p;
  }
}

}  // namespace kanops::cuda
