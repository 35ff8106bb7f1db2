#include "tests/authoring/actors.hpp"

#include <csignal>
#include <random>
#include <thread>

namespace ferry::test {
namespace {

using namespace std::chrono_literals;

void pass(const Ref<Gate>& gate, int point) {
  if (gate) gate.call<&Gate::pass>(point).get();
}

std::uint64_t random_number() {
  std::random_device device;
  return std::uniform_int_distribution<std::uint64_t>()(device);
}

}  // namespace

Postponed<void> Gate::pass(int point) {
  ++passes;
  furthest = std::max(furthest, point);
  const auto answer = this_actor::postpone<void>();
  waiting.emplace(point, answer);
  open_to(opened_to);
  return answer;
}

void Gate::open_to(int point) {
  opened_to = point;
  const auto end = waiting.upper_bound(point);
  for (auto each = waiting.begin(); each != end; ++each) each->second.answer();
  waiting.erase(waiting.begin(), end);
}

long square(long n) { return n * n; }

long square_unless(long n, long refused) {
  if (n == refused) throw std::runtime_error("not " + std::to_string(n));
  return n * n;
}

std::string place_after(int point, const Ref<Gate>& gate) {
  pass(gate, point);
  return this_actor::where();
}

std::string place_of(int /*item*/) {
  std::this_thread::sleep_for(5ms);
  return this_actor::where();
}

void run_until_cancelled(const Ref<Gate>& gate) {
  pass(gate, 1);
  while (!this_actor::is_cancelled()) std::this_thread::sleep_for(1ms);
  gate.tell<&Gate::pass>(2);
}

void crash() { std::raise(SIGSEGV); }

void append_to(const std::string& text, File file) { file.append(text); }

int count_up(Yield<int> yield, int end, const Ref<Gate>& gate) {
  for (int next = 0; next < end; ++next) {
    pass(gate, next);
    yield(next);
  }
  return end;
}

Step<std::vector<std::string>> count_in_steps(Yield<int> yield, int next, int end,
                                              const Ref<Gate>& gate,
                                              std::vector<std::string> places) {
  if (next == end) return places;
  pass(gate, next);
  yield(next);
  places.push_back(this_actor::where());
  return next_step<count_in_steps>(yield, next + 1, end, gate, std::move(places));
}

Step<void> report_place(Yield<std::string> yield) {
  std::this_thread::sleep_for(10ms);
  yield(this_actor::where());
  return next_step<report_place>(yield);
}

Step<int> Tally::count(Yield<int> yield, int next, int end, const Ref<Gate>& gate) {
  if (next == end) return end;
  pass(gate, next);
  if (log.is_open()) log.write(std::to_string(next) + ' ');
  yield(next);
  places.push_back(this_actor::where());
  return next_step<&Tally::count>(yield, next + 1, end, gate);
}

Step<int> Tally::fail_at(int next, int failing) {
  if (next == failing) throw Error(Errc::not_found, "step " + std::to_string(next));
  places.push_back(this_actor::where());
  return next_step<&Tally::fail_at>(next + 1, failing);
}

void Tally::flood(Yield<std::string> yield, int count, const Ref<Gate>& gate) const {
  for (int sent = 1; sent <= count && !this_actor::is_cancelled(); ++sent) {
    yield(std::string(10'000, 'x'));
    gate.tell<&Gate::pass>(sent);
  }
}

void Tally::yield_then_fail(Yield<int> yield) const {
  yield(1);
  yield(2);
  throw Error(Errc::not_found, "no third");
}

std::uint64_t Tally::draw(Yield<std::uint64_t> yield, const Ref<Gate>& gate) const {
  const auto number = this_actor::once(random_number);
  yield(number);
  pass(gate, 1);
  return number;
}

std::string Tally::draw_failure(Yield<std::string> yield, const Ref<Gate>& gate) const try {
  this_actor::once([] { throw Error(Errc::io, std::to_string(random_number())); });
  return {};
} catch (const Error& error) {
  yield(error.what());
  pass(gate, 1);
  return error.what();
}

void Tally::send_inside_once(const Ref<Gate>& gate) const {
  this_actor::once([&] { gate.tell<&Gate::pass>(1); });
}

Postponed<std::vector<std::string>> Collector::pass_all(const Ref<Gate>& gate, int count) {
  for (int point = 1; point <= count; ++point)
    gate.reply_to<&Collector::passed>(point).call<&Gate::pass>(point);
  awaited = count;
  return pending = this_actor::postpone<std::vector<std::string>>();
}

void Collector::passed(const Future<void>& reply, int point) {
  try {
    reply.get();
    heard.push_back(std::to_string(point) + " at " + this_actor::where());
    if (--awaited == 0) pending.answer(heard);
  } catch (const Error& error) {
    pending.fail(error);
  }
}

Postponed<std::vector<std::string>> Collector::listen(const Ref<Tally>& tally, int end,
                                                      const Ref<Gate>& gate) {
  tally.reply_to<&Collector::counted>().call<&Tally::count>(
      this_actor::yield_to<&Collector::value>(), 0, end, gate);
  return pending = this_actor::postpone<std::vector<std::string>>();
}

void Collector::value(int number) { heard.push_back(std::to_string(number)); }

void Collector::counted(const Future<int>& reply) {
  heard.push_back("of " + std::to_string(reply.get()));
  pending.answer(heard);
}

void Collector::wait_with_a_callback(const Ref<Gate>& gate) const {
  gate.call<&Gate::reached>().then([](const Future<int>&) {});
}

Ref<Family> Family::spawn_child() const {
  auto child = this_actor::spawn<Family>();
  child.call<&Family::follow>(this_actor::self<Family>()).get();
  return child;
}

void Family::follow(const Ref<Family>& parent) const {
  this_actor::monitor<&Family::parent_ended>(parent);
}

void Family::parent_ended(const Ref<Family>& /*parent*/, const std::string& /*failure*/) const {
  this_actor::stop();
}

std::vector<std::string> Index::add(const std::string& word) {
  words.push_back(word);
  return words;
}

}  // namespace ferry::test
