#include "actors/net/resolver.hpp"

#include <pthread.h>

#include <deque>
#include <map>
#include <set>
#include <thread>

#include "actors/base/limits.hpp"
#include "actors/net/endpoint.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

struct Resolver::State {
  Mutex mutex;
  std::function<void()> on_answer FERRY_GUARDED_BY(mutex);  ///< Empty once the Resolver is gone.
  std::deque<std::string> queue FERRY_GUARDED_BY(mutex);
  std::set<std::string> unanswered
      FERRY_GUARDED_BY(mutex);  ///< The names that are queued or being looked up.
  std::map<std::string, std::vector<std::string>> known FERRY_GUARDED_BY(mutex);
  std::vector<Answer> answers FERRY_GUARDED_BY(mutex);
  std::size_t threads FERRY_GUARDED_BY(mutex) = 0;

  void work() {
    ::pthread_setname_np(::pthread_self(), "ferry.resolver");
    MutexLock lock(mutex);
    while (on_answer && !queue.empty()) {
      const auto host = std::move(queue.front());
      queue.pop_front();
      lock.unlock();
      auto addresses = addresses_of(host);
      lock.lock();
      answer(host, std::move(addresses));
    }
    --threads;
  }

  void answer(const std::string& host, Result<std::vector<std::string>> addresses)
      FERRY_REQUIRES(mutex) {
    unanswered.erase(host);
    if (addresses) known[host] = *addresses;
    answers.push_back({host, std::move(addresses)});
    if (on_answer) on_answer();
  }
};

Resolver::Resolver(std::function<void()> on_answer) : state_(std::make_shared<State>()) {
  state_->on_answer = std::move(on_answer);
}

Resolver::~Resolver() {
  const MutexLock lock(state_->mutex);
  state_->on_answer = nullptr;
}

std::vector<std::string> Resolver::look_up(const std::string& host) {
  const MutexLock lock(state_->mutex);
  if (!state_->unanswered.insert(host).second) return state_->known[host];
  state_->queue.push_back(host);
  if (state_->threads == limits::name_lookups) return state_->known[host];
  try {
    // getaddrinfo() blocks and cannot be interrupted. A JobGroup would make shutdown wait for it.
    std::thread([state = state_] { state->work(); }).detach();
    ++state_->threads;
  } catch (const std::system_error& error) {
    state_->queue.pop_back();
    state_->answer(host, fail(Errc::io, "cannot look up " + host + ": " + error.what()));
  }
  return state_->known[host];
}

std::vector<Resolver::Answer> Resolver::take_answers() {
  const MutexLock lock(state_->mutex);
  return std::exchange(state_->answers, {});
}

}  // namespace ferry::detail
