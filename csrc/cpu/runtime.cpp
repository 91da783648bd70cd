#include "runtime.h"

#include <algorithm>
#include <exception>
#include <memory>
#include <new>
#include <vector>

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace kanops {
namespace {

// Gaussian tails are full of denormals, which cost a hundred cycles each on some CPUs.
class FlushDenormals {
 public:
#if defined(__x86_64__)
  FlushDenormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_;
#elif defined(__aarch64__)
  FlushDenormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved_));
    asm volatile("msr fpcr, %0" : : "r"(saved_ | 1u << 24));
  }
  ~FlushDenormals() { asm volatile("msr fpcr, %0" : : "r"(saved_)); }

 private:
  std::uint64_t saved_;
#endif
};

constexpr std::align_val_t kCacheLine{64};

// Larger buffers are returned to the system after each call.
#if defined(__SANITIZE_ADDRESS__)
constexpr std::size_t kLargestKept = 0;  // so that every buffer has its exact size
#else
constexpr std::size_t kLargestKept = 8 << 20;
#endif

struct Release {
  void operator()(void* memory) const { ::operator delete(memory, kCacheLine); }
};

struct Buffer {
  std::unique_ptr<void, Release> memory;
  std::size_t bytes = 0;
};

thread_local std::vector<Buffer> buffers;
thread_local std::size_t in_use = 0;

}  // namespace

Scratch::Scratch() : mark_(in_use) {}

Scratch::~Scratch() {
  for (; in_use > mark_; --in_use) {
    if (buffers[in_use - 1].bytes > kLargestKept) buffers[in_use - 1] = {};
  }
}

void* Scratch::take_bytes(std::size_t bytes) {
  if (in_use == buffers.size()) buffers.emplace_back();
  Buffer& buffer = buffers[in_use];
  if (buffer.bytes < bytes) {
    buffer.memory.reset(::operator new(bytes, kCacheLine));
    buffer.bytes = bytes;
  }
  ++in_use;
  return buffer.memory.get();
}

void run_tasks(Index count, int threads, void (*task)(const void*, Index), const void* context) {
  if (threads <= 1 || count <= 1) {
    [[maybe_unused]] const FlushDenormals flush;
    for (Index i = 0; i < count; ++i) task(context, i);
    return;
  }
  std::exception_ptr failure;
  // The team keeps torch's size even for fewer tasks: libgomp ends the threads a team leaves out.
#pragma omp parallel num_threads(threads)
  {
    [[maybe_unused]] const FlushDenormals flush;
#pragma omp for schedule(dynamic) nowait
    for (Index i = 0; i < count; ++i) {
      try {
        task(context, i);
      } catch (...) {
#pragma omp critical(kanops_failure)
        failure = std::current_exception();
      }
    }
  }
  if (failure) std::rethrow_exception(failure);
}

bool has_threads() {
#if defined(_OPENMP)
  return true;
#else
  return false;
#endif
}

}  // namespace kanops
