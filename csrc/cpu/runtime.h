// Threads and scratch memory. Compiled once, for the baseline instruction set.
#pragma once

#include <cstddef>

#include "../common/layer.h"

namespace kanops {

// Runs task(context, 0..count-1) with denormals flushed to zero, and restores each thread's
// floating-point state. Tasks own their outputs, so the bits do not depend on who runs which.
void run_tasks(Index count, int threads, void (*task)(const void*, Index), const void* context);

template <class Body>
void parallel_for(Index count, int threads, const Body& body) {
  run_tasks(
      count, threads, [](const void* b, Index i) { (*static_cast<const Body*>(b))(i); }, &body);
}

// Uninitialised, cache-line aligned memory that lives as long as this object. It comes from a
// per-thread stack of reused buffers, so objects must be destroyed in reverse order.
class Scratch {
 public:
  Scratch();
  Scratch(const Scratch&) = delete;
  ~Scratch();

  template <class T>
  __attribute__((always_inline)) T* take(Index count) {
    return static_cast<T*>(take_bytes(count * sizeof(T)));
  }

 private:
  void* take_bytes(std::size_t bytes);
  std::size_t mark_;
};

bool has_threads();

}  // namespace kanops
