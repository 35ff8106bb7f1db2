#include "actors/net/resolver.hpp"

#include <pthread.h>

#include <deque>
#include <map>
#include <mutex>
#include <set>
#include <thread>

#include "actors/base/limits.hpp"
#include "actors/net/endpoint.hpp"

namespace ferry::detail {

struct Resolver::State {
  std::mutex mutex;
  std::function<void()> on_answer;  ///< Empty once the Resolver is gone.
  std::deque<std::string> queue;
  std::set<std::string> unanswered;  ///< The names that are queued or being looked up.
  std::map<std::string, std::vector<std::string>> known;
  std::vector<Answer> answers;
  std::size_t threads = 0;

  void work() {
    ::pthread_setname_np(::pthread_self(), "ferry.resolver");
    std::unique_lock lock(mutex);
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

  void answer(const std::string& host, Result<std::vector<std::string>> addresses) {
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
  const std::lock_guard lock(state_->mutex);
  state_->on_answer = nullptr;
}

std::vector<std::string> Resolver::look_up(const std::string& host) {
  const std::lock_guard lock(state_->mutex);
  if (!state_->unanswered.insert(host).second) return state_->known[host];
  state_->queue.push_back(host);
  if (state_->threads == limits::name_lookups) return state_->known[host];
  try {
    std::thread([state = state_] { state->work(); }).detach();
    ++state_->threads;
  } catch (const std::system_error& error) {
    state_->queue.pop_back();
    state_->answer(host, fail(Errc::io, "cannot look up " + host + ": " + error.what()));
  }
  return state_->known[host];
}

std::vector<Resolver::Answer> Resolver::take_answers() {
  const std::lock_guard lock(state_->mutex);
  return std::exchange(state_->answers, {});
}

}  // namespace ferry::detail
