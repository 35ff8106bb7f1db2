#include <future>

#include "actors/hosting/scheduler.hpp"
#include "bench/calls/peers.hpp"
#include "bench/commands.hpp"

namespace ferry::bench {
namespace {

void ask(caf::event_based_actor* self, const caf::actor& echo, int left, std::promise<int>* done) {
  self->request(echo, caf::infinite, left).then([=](int answer) {
    answer == 1 ? done->set_value(answer) : ask(self, echo, answer - 1, done);
  });
}

}  // namespace

double bare_caf_seconds(int calls) {
  std::promise<int> done;
  detail::Scheduler::Config config;
  caf::actor_system system(config);
  const auto echo = system.spawn([] { return caf::behavior{[](int number) { return number; }}; });
  return seconds_of([&] {
           system.spawn([&](caf::event_based_actor* self) { ask(self, echo, calls, &done); });
           done.get_future().wait();
         }) /
         calls;
}

}  // namespace ferry::bench
