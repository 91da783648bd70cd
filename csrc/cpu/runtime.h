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
// per-thread stack that is reused, so objects must be destroyed in reverse order.
class Scratch {
 public:
  struct Mark {
    std::size_t blocks, bytes;  // blocks in use, and bytes in use of the last
  };

  Scratch();
  Scratch(const Scratch&) = delete;
  ~Scratch();

  template <class T>
  __attribute__((always_inline)) T* take(Index count) {
    return static_cast<T*>(take_bytes(count * sizeof(T)));
  }

 private:
  void* take_bytes(std::size_t bytes);
  Mark mark_;
};

// A hint, for memory that is about to be written in full: its page faults are then few. They
// would take half of a step of a wide layer on a few rows.
void prefer_huge_pages(void* memory, std::size_t bytes);

const char* thread_source();

}  // namespace kanops
