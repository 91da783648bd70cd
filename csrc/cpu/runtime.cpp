#include "runtime.h"

#include <algorithm>
#include <atomic>
#include <exception>
#include <memory>
#include <new>
#include <vector>

#include "pool.h"

#if defined(__linux__)
#include <sys/mman.h>
#endif
#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace kanops {
namespace {

// Gaussian tails are full of denormals, which cost a hundred cycles each on some CPUs.
class FlushDenormals {
 public:
#if defined(__x86_64__)
  FlushDenormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | kFlushToZero | kDenormalsAreZero); }
  ~FlushDenormals() { _mm_setcsr(saved_); }

 private:
  static constexpr unsigned kFlushToZero = 1u << 15;
  static constexpr unsigned kDenormalsAreZero = 1u << 6;
  unsigned saved_;
#elif defined(__aarch64__)
  FlushDenormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved_));
    asm volatile("msr fpcr, %0" : : "r"(saved_ | kFlushToZero));
  }
  ~FlushDenormals() { asm volatile("msr fpcr, %0" : : "r"(saved_)); }

 private:
  static constexpr std::uint64_t kFlushToZero = 1u << 24;
  std::uint64_t saved_;
#endif
};

constexpr std::size_t kHugePage = 2 << 20;

// Scratch memory lies on huge pages where the system has them. On small ones, the sparse engine's
// jumps between rows miss the TLB, and a buffer's pages may crowd into a few sets of L2.
#if defined(__SANITIZE_ADDRESS__)
// Every buffer gets its own exact allocation.
constexpr std::size_t kPage = 1;
constexpr std::size_t kLargestKept = 0;
#else
constexpr std::size_t kPage = kHugePage;
constexpr std::size_t kLargestKept = 4 * kHugePage;  // A larger block is freed after its call.
#endif
constexpr std::size_t kCacheLine = 64;
constexpr std::align_val_t kAlignment{std::max(kPage, kCacheLine)};

std::size_t round_up(std::size_t bytes, std::size_t step) {
  return (bytes + step - 1) / step * step;
}

struct Release {
  void operator()(char* memory) const { ::operator delete(memory, kAlignment); }
};

struct Block {
  std::unique_ptr<char, Release> memory;
  std::size_t bytes = 0;
};

struct Arena {
  std::vector<Block> blocks;
  Scratch::Mark used{};
};

thread_local Arena arena;

}  // namespace

void prefer_huge_pages([[maybe_unused]] void* memory, [[maybe_unused]] std::size_t bytes) {
#if defined(MADV_HUGEPAGE)
  const auto address = reinterpret_cast<std::size_t>(memory);
  const std::size_t first = round_up(address, kHugePage);
  const std::size_t end = (address + bytes) / kHugePage * kHugePage;
  if (memory && first < end) madvise(reinterpret_cast<void*>(first), end - first, MADV_HUGEPAGE);
#endif
}

Scratch::Scratch() : mark_(arena.used) {}

Scratch::~Scratch() {
  Arena& own = arena;
  for (std::size_t n = mark_.blocks; n < own.used.blocks; ++n) {
    if (own.blocks[n].bytes > kLargestKept) own.blocks[n] = {};
  }
  own.used = mark_;
}

void* Scratch::take_bytes(std::size_t bytes) {
  Arena& own = arena;
  Mark& used = own.used;
  if (!used.blocks || used.bytes + bytes > own.blocks[used.blocks - 1].bytes) {
    if (used.blocks == own.blocks.size()) own.blocks.emplace_back();
    Block& block = own.blocks[used.blocks];
    if (!block.memory || block.bytes < bytes) {
      const std::size_t size = round_up(std::max<std::size_t>(bytes, 1), kPage);
      block = {decltype(block.memory)(static_cast<char*>(::operator new(size, kAlignment))), size};
      prefer_huge_pages(block.memory.get(), size);
    }
    used = {used.blocks + 1, 0};
  }
  char* memory = own.blocks[used.blocks - 1].memory.get() + used.bytes;
  used.bytes += round_up(bytes, kCacheLine);
  return memory;
}

void run_tasks(Index count, int threads, void (*task)(const void*, Index), const void* context) {
  if (threads <= 1 || count <= 1) {
    [[maybe_unused]] const FlushDenormals flush;
    for (Index i = 0; i < count; ++i) task(context, i);
    return;
  }
  std::atomic<Index> next{0};
  std::atomic_flag failed = ATOMIC_FLAG_INIT;
  std::exception_ptr failure;
  const auto work = [&] {
    [[maybe_unused]] const FlushDenormals flush;
    try {
      for (Index i; (i = next++) < count;) task(context, i);
    } catch (...) {
      if (!failed.test_and_set()) failure = std::current_exception();
    }
  };
#if defined(_OPENMP)
  // The team keeps torch's size even for fewer tasks: libgomp ends the threads a team leaves out.
#pragma omp parallel num_threads(threads)
  work();
#else
  run_on_pool(int(std::min<Index>(threads, count)), work);
#endif
  if (failure) std::rethrow_exception(failure);
}

const char* thread_source() {
#if defined(_OPENMP)
  return "OpenMP";
#else
  return "its own pool";
#endif
}

}  // namespace kanops
