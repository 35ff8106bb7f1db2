// The code of the manual's how-to pages, with what it needs to compile. docs_test.cpp checks that
// all of it is here.
#include <sqlite3.h>

#include <cassert>
#include <ferry/ferry.hpp>
#include <ferry/test_cluster.hpp>
#include <iostream>
#include <random>

namespace how_to {

using namespace std::chrono_literals;

struct Counter {
  int total = 0;
  int add(int n) { return total += n; }
  MSGPACK_DEFINE_MAP(total);
};
FERRY_ACTOR(Counter, "how_to.counter", 1, add);

long square(long n) { return n * n; }
FERRY_FUNCTION(square, "app.square", 1);  // name, version

long run(ferry::Node& node) {
  long sixteen = node.run<square>("cloud", 4).get();
  auto result = node.run_with<square>({.node = "cloud", .timeout = 2s}, 4);
  return sixteen + result.get();
}

std::vector<long> map(ferry::Node& node, const std::vector<long>& numbers) {
  for (long result : node.map<square>("cloud", numbers)) std::cout << result << '\n';

  std::vector<long> all = node.map<square>("auto", numbers).collect().get();
  return all;
}

struct Loop {
  std::function<void(std::function<void()>)> post;
};

void call_back(ferry::Node& node, Loop& loop, const ferry::Ref<Counter>& counter,
               void (*show)(const ferry::Future<int>&)) {
  node.run<square>("cloud", 4).then([](ferry::Future<long> done) {
    std::cout << done.get() << '\n';  // get() returns or throws at once
  });

  ferry::CallbackExecutor on_loop = [&](std::function<void()> job) { loop.post(std::move(job)); };
  counter.try_call<&Counter::add>(1).then(on_loop, [&](ferry::Future<int> done) { show(done); });
}

long combine(ferry::Node& node) {
  std::vector<ferry::Future<long>> both{node.run<square>("cloud", 3), node.run<square>("home", 4)};
  std::size_t first = ferry::when_any(both).get();          // the index of the first to be ready
  std::vector<long> squares = ferry::when_all(both).get();  // throws the first failure in the list
  return squares[first];
}

ferry::Future<long> fourth_power(ferry::Node* node, long n) {
  const long squared = co_await node->run<square>("cloud", n);
  co_return co_await node->run<square>("cloud", squared);
}

struct Adder {
  int sum = 0;
  std::size_t awaited = 0;
  ferry::Postponed<int> caller;

  ferry::Postponed<int> add_up(const std::vector<ferry::Ref<Counter>>& counters) {
    caller = ferry::this_actor::postpone<int>();
    for (const auto& each : counters) each.reply_to<&Adder::heard>().call<&Counter::add>(0);
    awaited = counters.size();
    if (awaited == 0) caller.answer(0);
    return caller;  // the call stays open
  }

  void heard(const ferry::Future<int>& reply) try {
    sum += reply.get();
    if (--awaited == 0) caller.answer(sum);
  } catch (const ferry::Error& error) {
    caller.fail(error);
  }
  MSGPACK_DEFINE_MAP(sum, awaited, caller);
};
FERRY_ACTOR(Adder, "example.adder", 1, add_up, heard);

long count_lines(ferry::Yield<long> progress, ferry::File text) {
  ferry::FileStream in(text);
  long lines = 0;
  for (std::string line; std::getline(in, line);) {
    if (++lines % 10'000 == 0) progress(lines);
  }
  return lines;
}
FERRY_FUNCTION(count_lines, "example.count_lines", 1);

long stream(ferry::Node& node) {
  auto counting = node.stream<count_lines>("cloud", node.open("big.txt"));
  for (long so_far : counting) std::cout << so_far << " lines\r";
  long total = counting.result().get();
  return total;
}

long primes_between(long from, long to) {
  long found = 0;
  for (long number = std::max(from, 2L); number < to; ++number) {
    long divisor = 2;
    while (divisor * divisor <= number && number % divisor != 0) ++divisor;
    found += divisor * divisor > number ? 1 : 0;
  }
  return found;
}

ferry::Step<long> count_primes(long from, long to, long found) {
  if (from >= to) return found;
  const long end = std::min(from + 100'000, to);
  return ferry::next_step<count_primes>(end, to, found + primes_between(from, end));
}
FERRY_FUNCTION(count_primes, "example.count_primes", 1);

long steps(ferry::Node& node) {
  long primes = node.run<count_primes>("auto", 0, 1'000'000'000, 0).get();
  return primes;
}

unsigned once(void (*send_mail)(const std::string&), const std::string& address) {
  const auto seed = ferry::this_actor::once([] { return std::random_device()(); });
  ferry::this_actor::once([&] { send_mail(address); });
  return seed;
}

sqlite3* open_by_path(const ferry::Directory& folder) {
  sqlite3* database = nullptr;
  sqlite3_open((folder.local_path() / "notes.db").c_str(), &database);
  return database;
}

struct Index {
  ferry::Directory photos;
  std::vector<std::string> names;
  void add(const std::string& name) { names.push_back(name); }
  MSGPACK_DEFINE_MAP(photos, names);
};
FERRY_ACTOR(Index, "example.index", 1, add);

void services(ferry::Node& node) {
  ferry::Ref<Index> index = node.find<Index>("cloud", "index");
  index.call<&Index::add>("beach.jpg").get();

  node.publish<Index>("index", [&] { return Index{node.open_directory("photos")}; });
}

void test_with_a_cluster() {
  ferry::TestCluster cluster({"device", "cloud"});
  auto counter = cluster["device"].spawn<Counter>();
  counter.move_to("cloud");
  counter.call<&Counter::add>(2).get();

  cluster.cut("device", "cloud");
  auto total = counter.call<&Counter::add>(3);
  cluster.advance(1min);  // returns at once; the device gives the cloud up
  assert(total.get() == 5 && counter.where() == "home");
}

enum class Quality : std::uint8_t { draft, best };
struct Order {
  std::filesystem::path output;
  Quality quality = Quality::draft;
  std::chrono::seconds limit{};
  MSGPACK_DEFINE_MAP(output, quality, limit);
};

struct Thumbnailer {
  ferry::File photo;
  std::vector<std::byte> decoded;  // read again when it is needed
  MSGPACK_DEFINE_MAP(photo);
  FERRY_TRANSIENT(decoded);
};

struct Helper {
  void follow(const ferry::Ref<Counter>& parent) const {
    ferry::this_actor::monitor<&Helper::parent_ended>(parent);
  }
  void parent_ended(const ferry::Ref<Counter>& /*parent*/, const std::string& /*failure*/) const {
    ferry::this_actor::stop();
  }
};
FERRY_ACTOR(Helper, "example.helper", 1, follow, parent_ended);

}  // namespace how_to
