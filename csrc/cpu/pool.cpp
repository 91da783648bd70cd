#include "pool.h"

#include <pthread.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <system_error>
#include <thread>

namespace kanops {
namespace {

// A layer's passes follow each other within microseconds, and waking a sleeper takes tens of them.
constexpr std::chrono::microseconds kSpinTime{100};

template <class Condition>
bool spin_until(const Condition& holds) {
  const auto end = std::chrono::steady_clock::now() + kSpinTime;
  while (!holds()) {
    if (std::chrono::steady_clock::now() > end) return false;
    std::this_thread::yield();
  }
  return true;
}

class Pool {
 public:
  void run(int helpers, const std::function<void()>& work) {
    const std::unique_lock<std::mutex> turn(in_use_, std::try_to_lock);
    if (!turn) return work();  // another caller has the cores
    grow(helpers);
    std::unique_lock<std::mutex> lock(mutex_);
    work_ = &work;
    seats_ = helpers;
    lock.unlock();
    posted_.notify_all();
    work();
    lock.lock();
    seats_ = 0;  // nothing is left for a helper that has not started
    lock.unlock();
    const auto idle = [&] { return working_ == 0; };
    if (spin_until(idle)) return;
    lock.lock();
    finished_.wait(lock, idle);
  }

 private:
  void grow(int helpers) {
    try {
      for (; started_ < helpers; ++started_) std::thread([this] { serve(); }).detach();
    } catch (const std::system_error&) {  // fewer threads give the same result
    }
  }

  [[noreturn]] void serve() {
    const auto invited = [&] { return seats_ > 0; };
    for (;;) {
      spin_until(invited);
      std::unique_lock<std::mutex> lock(mutex_);
      posted_.wait(lock, invited);
      --seats_;
      ++working_;
      const std::function<void()>& work = *work_;
      lock.unlock();
      work();
      lock.lock();
      if (--working_ == 0) finished_.notify_one();
    }
  }

  std::mutex in_use_, mutex_;
  std::condition_variable posted_, finished_;
  const std::function<void()>* work_ = nullptr;
  std::atomic<int> seats_{0}, working_{0};
  int started_ = 0;
};

// Never destroyed, since its threads outlive main. A forked child has none of them, and its copy
// of the locks may be held, so it starts afresh.
Pool* pool = [] {
  pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
  return new Pool;
}();

}  // namespace

void run_on_pool(int threads, const std::function<void()>& work) { pool->run(threads - 1, work); }

}  // namespace kanops
