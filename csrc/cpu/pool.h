// Threads for builds with no OpenMP runtime to share with torch, as on macOS.
#pragma once

#include <functional>

namespace kanops {

// Runs `work` on this thread and on up to threads - 1 others, and returns when all are done. It
// must not throw, and must get everything done even if it runs only once.
void run_on_pool(int threads, const std::function<void()>& work);

}  // namespace kanops
