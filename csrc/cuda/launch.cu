#include <cuda_runtime.h>

#include <limits>
#include <stdexcept>
#include <string>

#include "launch.h"

namespace kanops::cuda {

template <class T>
__device__ T* shared_memory() {
  extern __shared__ __align__(16) char bytes[];
  return reinterpret_cast<T*>(bytes);
}

}  // namespace kanops::cuda

#include "plan.cuh"

namespace kanops::cuda {
namespace {

void check(cudaError_t status, const char* action) {
  if (status != cudaSuccess) {
    throw std::runtime_error(std::string("CUDA failed to ") + action + ": " +
                             cudaGetErrorString(status));
  }
}

// Makes a device current for as long as it lives, and launches on one of its streams.
class Stream {
 public:
  Stream(int device, Index stream)
      : device_(device), stream_(reinterpret_cast<cudaStream_t>(stream)) {
    check(cudaGetDevice(&previous_), "find the current device");
    if (previous_ != device_) check(cudaSetDevice(device_), "select the tensor's device");
  }
  ~Stream() {
    if (previous_ != device_) cudaSetDevice(previous_);
  }

  template <class... Arguments>
  void operator()(void (*kernel)(Arguments...), Index blocks, int threads, Index shared,
                  Arguments... arguments) const {
    if (blocks > std::numeric_limits<int>::max())
      throw std::length_error("the call needs too many CUDA blocks");
    kernel<<<unsigned(blocks), threads, shared, stream_>>>(arguments...);
    check(cudaGetLastError(), "launch a kernel");
  }

 private:
  int device_, previous_;
  cudaStream_t stream_;
};

}  // namespace

void layer(bool is_double, bool backward, const PackedCall& packed, Index workspace, Index shares,
           int device, Index stream) {
  run_layer(is_double, backward, packed, workspace, shares, Stream(device, stream));
}

Plan plan(bool is_double, bool backward, const PackedCall& packed, Index workspace, Index shares) {
  Plan launches;
  run_layer(is_double, backward, packed, workspace, shares,
            [&](auto, Index blocks, Index threads, Index shared, auto...) {
              launches.push_back({blocks, threads, shared});
            });
  return launches;
}

void route(bool is_double, Index logits, Index rows, Index experts, Index top_k, Index chosen,
           Index pairs, Index bounds, int device, Index stream) {
  run_route(is_double, logits, rows, experts, top_k, chosen, pairs, bounds, Stream(device, stream));
}

}  // namespace kanops::cuda
