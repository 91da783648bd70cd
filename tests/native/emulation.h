// CUDA's blocks, threads, shared memory and barriers on the host. Each thread is a coroutine that
// runs up to its next barrier, so a missing barrier gives a wrong result every time.
#pragma once

#include <ucontext.h>

#include <cmath>
#include <functional>
#include <memory>
#include <stdexcept>
#include <vector>

#include "../../csrc/common/layer.h"

#define __global__
#define __device__
#define __host__
#define __forceinline__ inline
#define __launch_bounds__(threads)

namespace kanops::cuda {

using std::exp;

inline struct {
  unsigned x;
} threadIdx, blockIdx, blockDim, gridDim;

struct Thread {
  ucontext_t context;
  bool done;
};

inline ucontext_t scheduler;
inline std::vector<Thread> threads;
inline std::vector<unsigned char> shared_bytes;
inline std::function<void()> thread_body;

template <class T>
T* shared_memory() {
  return reinterpret_cast<T*>(shared_bytes.data());
}

inline void __syncthreads() { swapcontext(&threads[threadIdx.x].context, &scheduler); }

inline void run_block(char* stacks, std::size_t stack_bytes) {
  threads.assign(blockDim.x, {});
  for (Thread& thread : threads) {
    getcontext(&thread.context);
    thread.context.uc_stack = {stacks, 0, stack_bytes};
    thread.context.uc_link = &scheduler;
    stacks += stack_bytes;
    makecontext(&thread.context, [] { thread_body(), threads[threadIdx.x].done = true; }, 0);
  }
  for (unsigned done = 0; done < blockDim.x;) {
    for (unsigned t = 0; t < blockDim.x; ++t) {
      threadIdx.x =
          blockIdx.x % 2 ? blockDim.x - 1 - t : t;  // races show in one order or the other
      swapcontext(&scheduler, &threads[threadIdx.x].context);
      done += threads[threadIdx.x].done;
    }
    if (done % blockDim.x)
      throw std::logic_error("some threads left while others wait at a barrier");
  }
}

struct Emulation {
  template <class... Arguments>
  void operator()(void (*kernel)(Arguments...), Index blocks, int width, Index shared,
                  Arguments... arguments) const {
    if (blocks < 1 || width > 1024 || shared > 48 << 10)
      throw std::logic_error("CUDA would refuse this launch");
    constexpr std::size_t stack_bytes = 32 << 10;
    const std::unique_ptr<char[]> stacks(new char[width * stack_bytes]);
    thread_body = [&] { kernel(arguments...); };
    gridDim.x = blocks, blockDim.x = width;
    for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
      shared_bytes = std::vector<unsigned char>(shared, 0xff);  // NaN until written
      run_block(stacks.get(), stack_bytes);
    }
  }
};

}  // namespace kanops::cuda
