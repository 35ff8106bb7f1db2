// A program that uses all of the public API of Ferry 0.1.0. It must build and pass with every later
// release, so it is NEVER EDITED: the lint checks its hash. A later release adds a file of its own.
//
// usage: api_0_1 EMPTY-DIR FERRY ETCD-URL LIBRARY EARLIER
//
// LIBRARY is this file built as a shared library with -DAS_LIBRARY, and EARLIER is this file built
// with -DAS_EARLIER, which stands for an earlier version of the app. Structs are filled both by
// position and by name, because apps do both.
#include <ferry/actor.hpp>
#include <ferry/consistency.hpp>
#include <ferry/directory.hpp>
#include <ferry/error.hpp>
#include <ferry/ferry.hpp>
#include <ferry/file.hpp>
#include <ferry/file_stream.hpp>
#include <ferry/locker_options.hpp>
#include <ferry/memory_options.hpp>
#include <ferry/node.hpp>
#include <ferry/node_options.hpp>
#include <ferry/object_store.hpp>
#include <ferry/placement.hpp>
#include <ferry/pool_options.hpp>
#include <ferry/spawn_options.hpp>

#include <algorithm>
#include <array>
#include <atomic>
#include <cerrno>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <iostream>
#include <iterator>
#include <map>
#include <mutex>
#include <set>
#include <thread>

#if defined(AS_LIBRARY)

// A store with only what a plug-in must have: it holds one file, which has the volume's host.
class Greeting final : public ferry::ObjectStore {
 public:
  explicit Greeting(const ferry::StoreSettings& settings) : text_(settings.host) {
    features.read_only = true;
  }
  std::string put(const std::string&, const ferry::Upload&, const ferry::Expected&) override {
    throw ferry::store_error(EROFS, "it is read-only");
  }
  void get(const std::string&, const std::string&, std::uint64_t offset, std::uint64_t length,
           const ferry::Sink& sink) override {
    sink(std::string_view(text_).substr(offset, length));
  }
  void remove(const std::string&, const ferry::Expected&) override {
    throw ferry::store_error(EROFS, "it is read-only");
  }
  std::vector<ferry::ObjectInfo> query(const std::string& directory, const std::string&) override {
    if (!directory.empty()) throw ferry::store_error(ENOENT, "there is no such directory");
    return {{.name = "greeting", .is_directory = false, .size = text_.size(), .modified = {},
             .version = "1", .doubt = std::chrono::milliseconds(0)}};
  }

 private:
  std::string text_;
};
FERRY_STORE(Greeting, "greeting");

#elif defined(AS_EARLIER)

struct Thermometer {
  int celsius = 0;
  int read() const { return celsius; }
  MSGPACK_DEFINE_MAP(celsius);
};
FERRY_ACTOR(Thermometer, "api.thermometer", 1, read);

int main(int, char** argv) {
  ferry::Node node({.data = argv[1]});
  node.spawn_with<Thermometer>({.name = "thermometer"}, 20);
}

#else

namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;
using ferry::Errc;

int failures = 0;
fs::path top;

void check(bool holds, const char* text, int line) {
  if (holds) return;
  ++failures;
  std::cerr << "line " << line << ": " << text << '\n';
}
#define CHECK(...) check(static_cast<bool>(__VA_ARGS__), #__VA_ARGS__, __LINE__)

template <class Code>
std::optional<Errc> code_from(const Code& code) {
  try {
    code();
  } catch (const ferry::Error& error) {
    return error.code();
  }
  return std::nullopt;
}
#define FAILS_WITH(...) code_from([&] { (void)(__VA_ARGS__); })

template <class Condition>
bool eventually(const Condition& condition) {
  const auto deadline = std::chrono::steady_clock::now() + 60s;
  while (!condition()) {
    if (std::chrono::steady_clock::now() > deadline) return false;
    std::this_thread::sleep_for(5ms);
  }
  return true;
}

void write_file(const fs::path& path, const std::string& text) {
  fs::create_directories(path.parent_path());
  std::ofstream(path) << text;
}

std::string read_file(const fs::path& path) {
  std::ifstream file(path);
  return {std::istreambuf_iterator<char>(file), {}};
}

bool run(const std::vector<std::string>& words) {
  std::string line;
  for (const auto& word : words) line += "'" + word + "' ";
  return std::system((line + ">/dev/null").c_str()) == 0;
}

void save(const ferry::Directory& directory, const std::string& path, const std::string& text) {
  auto file = directory.open(path, O_WRONLY | O_CREAT | O_TRUNC);
  file.write(text);
  file.close();
}

// Errors

void use_errors() {
  const std::array codes{Errc::invalid_argument, Errc::not_found, Errc::already_exists,
                         Errc::denied, Errc::io, Errc::corrupt, Errc::version_mismatch, Errc::limit,
                         Errc::busy, Errc::unreachable, Errc::unknown_type, Errc::actor_gone,
                         Errc::handler_failed, Errc::shut_down, Errc::timed_out, Errc::cancelled,
                         Errc::crashed};
  for (std::size_t at = 0; at < codes.size(); ++at)
    CHECK(static_cast<std::size_t>(codes[at]) == at + 1);

  const ferry::Error made(Errc::io, "it broke", EIO);
  const std::runtime_error& base = made;
  CHECK(base.what() == std::string("it broke") && made.os_error() == EIO);
  CHECK(ferry::Error(Errc::limit, "too much").os_error() == 0);
  CHECK(made.within("saving").what() == std::string("saving: it broke"));
  const auto missing = ferry::Error::from_errno(ENOENT, "opening");
  CHECK(missing.code() == Errc::not_found && missing.os_error() == ENOENT);
  CHECK(std::string(missing.what()).starts_with("opening: "));
}

// Files and directories

void use_a_file(ferry::Node& node) {
  CHECK(!ferry::File().is_open());
  ferry::File file;
  file = node.open(top / "file", O_RDWR | O_CREAT | O_EXCL, 0600);
  CHECK(file.is_open() && file.name().ends_with("file"));
  const std::array two{std::byte{'c'}, std::byte{'d'}};
  file.write("ab");
  file.write(std::span<const std::byte>(two));
  file.write_at(4, "ef");
  file.write_at(6, std::span<const std::byte>(two));
  CHECK(file.append("gh") == 8 && file.append(std::span<const std::byte>(two)) == 10);
  CHECK(file.offset() == 4 && file.size() == 12);
  CHECK(file.read_at(0, 100) == "abcdefcdghcd");

  std::array<std::byte, 2> buffer{};
  CHECK(file.read_at(2, buffer) == 2 && buffer == two);
  CHECK(file.seek(1) == 1 && file.seek(1, ferry::Seek::current) == 2);
  CHECK(file.read(buffer) == 2 && buffer == two && file.read(2) == "ef");
  CHECK(file.seek(-1, ferry::Seek::end) == 11 && file.seek(0, ferry::Seek::start) == 0);
  file.truncate(3);
  for (const auto policy : {ferry::Policy::write_invalidate, ferry::Policy::write_update,
                            ferry::Policy::delayed_update, ferry::Policy::adaptive}) {
    file.set_policy(policy);
  }
  file.set_relaxation(0ms);
  file.sync();
  const ferry::FileStatus status = file.stat();
  CHECK(status.type == ferry::FileType::regular && status.size == 3 && status.permissions == 0600);
  CHECK(status.modified > std::chrono::system_clock::now() - 1h);
  const ferry::FileStatus other{ferry::FileType::other, 1, 0644, status.modified};
  CHECK(other.size == 1 && other.permissions == 0644);

  ferry::File twin(file.duplicate());
  {
    ferry::FileStream stream(twin);
    std::iostream& base = stream;
    base << 42 << " words" << std::flush;
  }
  int number = 0;
  ferry::FileStream(file) >> number;
  CHECK(number == 42 && twin.offset() == 8);
  twin.close();
  CHECK(!twin.is_open() && node.open(top / "file").read(100) == "42 words");
  CHECK(FAILS_WITH(node.open(top / "missing")) == Errc::not_found);
}

void use_a_directory(ferry::Node& node) {
  CHECK(!ferry::Directory().is_open());
  fs::create_directory(top / "tree");
  fs::create_symlink("b", top / "tree/link");
  const ferry::Directory tree = node.open_directory(top / "tree");
  CHECK(tree.is_open());
  tree.make_directory("inner");
  tree.make_directory("private", 0700);
  tree.open("a", O_WRONLY | O_CREAT, 0600).write("first");
  save(tree, "b", "second");
  CHECK(FAILS_WITH(tree.rename("a", "b", ferry::IfExists::fail)) == Errc::already_exists);
  tree.rename("a", "b", ferry::IfExists::replace);
  tree.rename("b", "inner/c");
  CHECK(!tree.exists("b") && tree.stat("inner/c").size == 5);
  CHECK(tree.stat("private").permissions == 0700);
  tree.remove("private");
  tree.sync();
  tree.sync("inner");
  tree.sync_tree();
  tree.sync_tree("inner");

  const std::vector<ferry::DirectoryEntry> entries = tree.list();
  CHECK(entries.size() == 2 && entries.at(0).name == "inner");
  CHECK(entries.at(0).status.type == ferry::FileType::directory);
  CHECK(entries.at(1).status.type == ferry::FileType::symlink && tree.list("inner").size() == 1);
  const ferry::DirectoryEntry entry{"name", entries.at(0).status};
  CHECK(entry.name == "name");

  const ferry::Consistency consistency{ferry::Policy::write_update, 10ms};
  CHECK(consistency.policy == ferry::Policy::write_update && consistency.relaxation == 10ms);
  CHECK(tree.subdirectory("inner").with(consistency).open("c").read(10) == "first");
  CHECK(FAILS_WITH(tree.subdirectory("inner", ferry::Access::read_only).remove("c")));
  CHECK(FAILS_WITH(node.open_directory(top / "tree", ferry::Access::read_only).remove("link")));
  CHECK(FAILS_WITH(tree.open("../file")) == Errc::denied);
  CHECK(node.open_volume("file://" + (top / "tree").string()).exists("inner"));
}

// Actors

struct Stateless {
  int twice(int number) const noexcept { return 2 * number; }
  void leave() { ferry::this_actor::stop(); }
};
FERRY_ACTOR(Stateless, "api.stateless", 1, twice, leave);

struct Worker {
  ferry::File log;
  ferry::Directory folder;
  int total = 0;
  int saves = 0;
  std::string ended;
  ferry::Ref<Stateless> child;

  int add(int number) { return total += number; }
  std::string note(const std::string& text) {
    log.write(text);
    return ferry::this_actor::where();
  }
  ferry::File open(std::string path) { return folder.open(path); }
  std::vector<std::string> count(ferry::Directory directory, ferry::File file) {
    return {directory.list().at(0).name, file.read(100)};
  }
  void fail(bool is_ferrys) {
    if (is_ferrys) throw ferry::Error(Errc::limit, "too much");
    throw std::runtime_error("it broke");
  }
  void wait_until_cancelled() {
    while (!ferry::this_actor::is_cancelled()) std::this_thread::sleep_for(5ms);
  }
  bool set_timers() {
    const ferry::TimerId distant = ferry::this_actor::after<&Worker::add>(1h, 1'000'000);
    ferry::this_actor::after<&Worker::add>(1ms, 100);
    return ferry::this_actor::cancel(distant);
  }
  ferry::Ref<Worker> itself() { return ferry::this_actor::self<Worker>(); }
  int raise_child() {
    child = ferry::this_actor::spawn<Stateless>();
    ferry::this_actor::monitor<&Worker::on_end>(child);
    const int answer = child.call<&Stateless::twice>(21).get();
    child.tell<&Stateless::leave>();
    return answer;
  }
  void on_end(ferry::Ref<Stateless> other, std::string failure) {
    ended = other == child && failure.empty() ? "child" : "other";
  }
  std::string who_ended() const { return ended; }
  void go(const std::string& node) { ferry::this_actor::move_to(node); }
  void save_soon() { ferry::this_actor::checkpoint(); }
  int times_saved() const { return saves; }
  void before_save() { ++saves; }
  MSGPACK_DEFINE_MAP(log, folder, total, saves, ended, child);
};
FERRY_ACTOR(Worker, "api.worker", 1, add, note, open, count, fail, wait_until_cancelled, set_timers,
            itself, raise_child, on_end, who_ended, go, save_soon, times_saved);

struct Thermometer {
  int kelvin = 0;
  int read() const { return kelvin; }
  void upgrade(std::uint32_t version, const msgpack::object& state) {
    if (version == 1) kelvin = state.as<std::map<std::string, int>>().at("celsius") + 273;
  }
  MSGPACK_DEFINE_MAP(kelvin);
};
FERRY_ACTOR(Thermometer, "api.thermometer", 2, read);

void use_actors(ferry::Node& node) {
  CHECK(!ferry::Ref<Worker>());
  const ferry::Ref<Worker> worker = node.spawn<Worker>(
      node.open(top / "log", O_WRONLY | O_CREAT | O_APPEND), node.open_directory(top / "tree"));
  CHECK(worker && !worker.id().empty() && worker.where() == "home");
  worker.tell<&Worker::add>(1);
  ferry::Future<int> sum;
  sum = worker.call<&Worker::add>(2);
  CHECK(sum.wait_for(60s) && sum.get() == 3);
  CHECK(worker.call<&Worker::raise_child>().get() == 42);
  CHECK(eventually([&] { return worker.call<&Worker::who_ended>().get() == "child"; }));

  worker.move_to("cloud");
  CHECK(worker.where() == "cloud" && worker.call<&Worker::note>("away ").get() == "cloud");
  CHECK(worker.call<&Worker::itself>().get() == worker);
  CHECK(worker.call<&Worker::open>("inner/c").get().read(10) == "first");
  auto sent = node.open(top / "file");
  const auto seen = worker.call<&Worker::count>(node.open_directory(top / "tree"), sent).get();
  CHECK(seen == std::vector<std::string>{"inner", "42 words"});
  const ferry::FileTraffic traffic = sent.traffic();
  CHECK(traffic.from_home <= 1'000'000 && traffic.to_home == 0 && traffic.transfers <= 1'000);
  CHECK(ferry::FileTraffic{1, 2, 3}.transfers == 3);

  CHECK(FAILS_WITH(worker.call<&Worker::fail>(true).get()) == Errc::limit);
  CHECK(FAILS_WITH(worker.call<&Worker::fail>(false).get()) == Errc::handler_failed);
  CHECK(FAILS_WITH(worker.within(50ms).call<&Worker::wait_until_cancelled>().get()) ==
        Errc::timed_out);
  const ferry::Future<void> waiting = worker.call<&Worker::wait_until_cancelled>();
  CHECK(!waiting.wait_for(10ms));
  waiting.cancel();
  CHECK(FAILS_WITH(waiting.get()) == Errc::cancelled);
  CHECK(worker.call<&Worker::set_timers>().get());
  CHECK(eventually([&] { return worker.call<&Worker::add>(0).get() == 103; }));

  const int saves = worker.call<&Worker::times_saved>().get();
  worker.checkpoint();
  const int more_saves = worker.call<&Worker::times_saved>().get();
  worker.call<&Worker::save_soon>().get();
  CHECK(more_saves > saves && worker.call<&Worker::times_saved>().get() > more_saves);
  worker.call<&Worker::go>("home").get();
  CHECK(worker.call<&Worker::note>("back").get() == "home");
  CHECK(FAILS_WITH(worker.move_to("nowhere")) == Errc::not_found);

  const ferry::Future<void> end = worker.monitor();
  worker.stop();
  end.get();
  CHECK(read_file(top / "log") == "away back");
  CHECK(FAILS_WITH(worker.call<&Worker::add>(1).get()) == Errc::actor_gone);
}

void use_named_actors(const std::string& earlier) {
  const auto data = top / "named";
  CHECK(run({earlier, data}));
  {
    ferry::Node node({data});
    CHECK(node.find<Thermometer>("thermometer").call<&Thermometer::read>().get() == 293);
    CHECK(!node.find<Worker>("first"));
    node.spawn_with<Worker>(ferry::SpawnOptions{"first", 1s, 2, true}).tell<&Worker::add>(5);
    node.spawn_with<Stateless>({.name = "second", .checkpoint_interval = 0ms, .restart_limit = 1,
                                .has_relaxed_durability = false});
  }
  ::setenv("FERRY_DATA", data.c_str(), 1);
  ferry::Node node;
  ::unsetenv("FERRY_DATA");
  CHECK(fs::equivalent(node.data_directory(), data));
  CHECK(node.find<Worker>("first").call<&Worker::add>(0).get() == 5);
  CHECK(node.find<Stateless>("second").call<&Stateless::twice>(2).get() == 4);
}

// Placement

ferry::Decision prefer_cloud(const ferry::Situation& situation) {
  if (situation.job.kind != "heavy") return ferry::choose_node(situation);
  CHECK(situation.type == "api.stateless" && !situation.since_move);
  CHECK(situation.job.size == 2 && situation.job.queued == 3);
  CHECK(situation.job.favour == ferry::Favour::battery && situation.estimates.size() == 2);
  for (const ferry::Estimate& each : situation.estimates) {
    CHECK(each.is_current == (each.node == "home") && !each.is_measured);
    CHECK(each.total() == each.work + each.wait + each.round_trips + each.transfer);
    CHECK(each.node != "home" || each.bytes == 0);
  }
  return {.node = "cloud", .reason = "it is heavy"};
}

void use_placement(ferry::Node& node) {
  const auto actor = node.spawn<Stateless>();
  const ferry::Decision chosen = node.place(actor, {.size = 2, .kind = "heavy", .queued = 3});
  CHECK(chosen.node == "cloud" && chosen.reason == "it is heavy" && actor.where() == "cloud");
  const ferry::Decision again = node.place(actor);
  CHECK(again.node == actor.where() && !again.reason.empty());
  actor.move_to("auto");
  actor.stop();

  using Seconds = ferry::Estimate::Seconds;
  const Seconds none(0);
  const ferry::Estimate slow{"home", true, true, Seconds(100), none, none, none, 0};
  const ferry::Estimate quick{"cloud", false, true, Seconds(1), none, none, none, 100'000'000};
  const auto choice = [&](ferry::Favour favour) {
    const ferry::Situation situation{"type", ferry::Job{1, "kind", 0, favour}, {slow, quick}, {}};
    return ferry::PlacementPolicy(ferry::choose_node)(situation).node;
  };
  CHECK(choice(ferry::Favour::time) == "cloud" && choice(ferry::Favour::data) == "home");
}

// Store plug-ins

struct Objects {
  std::recursive_mutex mutex;
  std::map<std::string, std::pair<std::string, std::string>> contents_and_versions;
  std::set<std::string> locked;
  int changes = 0;
  int locks = 0;
  ferry::StoreSettings settings;
} objects;

// A store that overrides all that it can, and keeps its objects in this process.
class Shelf final : public ferry::ObjectStore {
 public:
  explicit Shelf(const ferry::StoreSettings& settings) {
    const std::lock_guard lock(objects.mutex);
    objects.settings = settings;
    features = ferry::StoreFeatures{false, false, true, true, true, true, false, 2};
  }

  std::string put(const std::string& path, const ferry::Upload& upload,
                  const ferry::Expected&) override {
    ferry::throw_if_cancelled();
    std::string contents(upload.size, '\0');
    if (!contents.empty()) upload.read_at(0, contents);
    const std::lock_guard lock(objects.mutex);
    return (objects.contents_and_versions[path] = {contents, std::to_string(++objects.changes)})
        .second;
  }
  void get(const std::string& path, const std::string& version, std::uint64_t offset,
           std::uint64_t length, const ferry::Sink& sink) override {
    const auto [contents, current] = find(path);
    if (!version.empty() && version != current) throw ferry::store_error(ESTALE, "it has changed");
    if (offset < contents.size())
      sink(contents.substr(offset, length == to_end ? std::string::npos : length));
  }
  void remove(const std::string& path, const ferry::Expected&) override {
    const std::lock_guard lock(objects.mutex);
    find(path);
    objects.contents_and_versions.erase(path);
  }
  std::vector<ferry::ObjectInfo> query(const std::string& directory, const std::string&) override {
    const std::lock_guard lock(objects.mutex);
    std::vector<ferry::ObjectInfo> found;
    for (const auto& [path, object] : objects.contents_and_versions) {
      if (!directory.empty()) break;
      found.push_back({path, false, object.first.size(), std::chrono::system_clock::time_point(1h),
                       object.second, 0ms});
    }
    return found;
  }
  std::optional<ferry::ObjectInfo> stat(const std::string& path) override {
    return ObjectStore::stat(path);
  }
  std::string rename(const std::string& from, const std::string& to, const ferry::Expected&,
                     const ferry::Expected&) override {
    const std::lock_guard lock(objects.mutex);
    const auto moved = find(from);
    objects.contents_and_versions.erase(from);
    return (objects.contents_and_versions[to] = moved).second;
  }
  void lock(const std::string& path, std::chrono::seconds) override {
    const std::lock_guard lock(objects.mutex);
    objects.locked.insert(path);
    ++objects.locks;
  }
  void unlock(const std::string& path) override {
    const std::lock_guard lock(objects.mutex);
    objects.locked.erase(path);
  }
  void check_path(const std::string& path) override {
    if (path.find('*') != std::string::npos) throw ferry::store_error(EACCES, "it has a star");
  }

 private:
  static std::pair<std::string, std::string> find(const std::string& path) {
    const std::lock_guard lock(objects.mutex);
    const auto found = objects.contents_and_versions.find(path);
    if (found == objects.contents_and_versions.end()) throw ferry::store_error(ENOENT, "no such");
    return found->second;
  }
};
FERRY_STORE(Shelf, "shelf");

void use_stores(const std::string& library) {
  const ferry::StoreFactory factory = [](const ferry::StoreSettings& settings) {
    return std::make_unique<Shelf>(settings);
  };
  CHECK(ferry::register_store("rack", factory));
  write_file(top / "stores/ferry.toml",
             "[volumes.v]\nurl = 'shelf://host'\nuser = 'me'\npassword = 'secret'\n"
             "options.colour = 'red'\n");
  ::setenv("FERRY_SHADE", "dark", 1);
  ferry::Node node({.data = top / "stores", .load = {library}});
  CHECK(node.open_volume("greeting://hello").open("greeting").read(100) == "hello");

  const auto volume = node.open_volume("v");
  save(volume, "first", "one");
  save(volume, "second", "two");
  volume.sync_tree();
  volume.rename("first", "third");
  volume.remove("second");
  volume.sync_tree();
  CHECK(FAILS_WITH(save(volume, "a*", "")));
  {
    const std::lock_guard lock(objects.mutex);
    CHECK(objects.contents_and_versions.size() == 1);
    CHECK(objects.contents_and_versions["third"].first == "one");
    CHECK(objects.locks > 0 && objects.locked.empty());
    const ferry::StoreSettings& given = objects.settings;
    CHECK(given.scheme == "shelf" && given.host == "host" && !given.writer.empty());
    CHECK(given.user == "me" && given.password == "secret" && given.options.contains("colour"));
    CHECK(given.option("colour") == "red" && given.option("shade", "FERRY_SHADE") == "dark");
    CHECK(given.environment.contains("FERRY_SHADE"));
  }
  CHECK(node.open_volume("rack://host").open("third").read(100) == "one");

  Shelf direct(ferry::StoreSettings{"shelf", "host", "me", "secret", {}, {}, "0a"});
  const ferry::Upload upload{2, [](std::uint64_t, std::span<char> buffer) {
                               std::ranges::fill(buffer, 'x');
                             }};
  direct.put("direct", upload, ferry::Expected(""));
  const ferry::ObjectInfo info = direct.stat("direct").value();
  CHECK(info.name == "direct" && info.size == 2U && !info.is_directory && info.doubt == 0ms);
  CHECK(!info.version.empty() && info.modified.time_since_epoch() == 1h);
  CHECK(FAILS_WITH(direct.ObjectStore::rename("direct", "moved", {}, {})));
  const ferry::StoreFeatures& has = direct.features;
  CHECK(!has.read_only && !has.conditions && has.locks && has.atomic_put && has.checks_version);
  CHECK(has.implicit_directories && !has.coarse_versions && has.transfers == 2);
  CHECK(ferry::store_error(ENOSPC, "it is full").os_error() == ENOSPC);
}

// Memory volumes

struct CloseAtOnce final : ferry::ClosingPolicy {
  bool should_close(std::uint64_t written, std::uint64_t overwritten) override {
    return written > overwritten;
  }
};

struct AlwaysIdle final : ferry::IdlePredictor {
  void user_acted(Time) override { ++acts; }
  Forecast forecast(ferry::IdlePredictor::Time) override {
    const Forecast positional{1h, 10ms};
    return {.idle = positional.idle, .ask_again_after = positional.ask_again_after};
  }
  std::atomic<int> acts = 0;
};

struct FirstInLine final : ferry::CheckpointScheduler {
  Choice choose(std::span<const App> apps, std::uint64_t) override {
    const App first{apps.front().id, apps.front().transactions};
    const Choice positional{0, first.transactions.size()};
    ++choices;
    return {.app = positional.app, .count = positional.count};
  }
  std::atomic<int> choices = 0;
};

void use_memory_volumes() {
  const auto predictor = std::make_shared<AlwaysIdle>();
  const auto scheduler = std::make_shared<FirstInLine>();
  const ferry::MemoryOptions options{4 << 20, 1h, 32 << 20,
                                     [] { return std::make_unique<CloseAtOnce>(); }, predictor,
                                     scheduler};
  ferry::Node node({.temporary = true,
                    .memory = {.stale_bytes = options.stale_bytes, .stale_time = options.stale_time,
                               .memory_bytes = options.memory_bytes, .closing = options.closing,
                               .predictor = options.predictor, .scheduler = options.scheduler}});
  fs::create_directory(top / "memory");
  const auto volume = node.open_volume("memory://" + (top / "memory").string());
  node.user_acted();
  save(volume, "first", "one");
  CHECK(eventually([&] { return read_file(top / "memory/first") == "one"; }));
  CHECK(predictor->acts == 1 && scheduler->choices > 0);
  save(volume, "second", "two");
  node.release_memory();
  CHECK(read_file(top / "memory/second") == "two");
}

// The locker

void use_a_locker(const std::string& program) {
  const std::set reclaims{ferry::Reclaim::lru, ferry::Reclaim::fifo, ferry::Reclaim::access_count,
                          ferry::Reclaim::random};
  CHECK(reclaims.size() == 4);
  std::string slow;
  const ferry::LockerOptions options{ferry::Reclaim::fifo, false, false, std::uint16_t{0}, 1h,
                                     [&](const ferry::SlowOpen& open) {
                                       if (open.estimate > 1s) slow = open.path;
                                     }};
  ferry::Node node({.data = top / "locker",
                    .locker = {.reclaim = options.reclaim, .acquires_ahead = options.acquires_ahead,
                               .delegates = options.delegates, .beacon = options.beacon,
                               .slow_open = options.slow_open,
                               .on_slow_open = options.on_slow_open}});
  const std::string data = node.data_directory();
  CHECK(run({program, "locker", "init", "--survive", "0", "--data", data}));
  CHECK(run({program, "locker", "attach", "local", "--profile", "nas", "--capacity", "50MB",
             "--data", data}));
  node.set_power(ferry::Power{false, true});
  node.set_power({.has_charger = true, .is_metered = false});
  const auto locker = node.open_volume("locker://");
  save(locker, "photo", "pixels");
  locker.sync_tree();
  CHECK(locker.open("photo").read(100) == "pixels" && slow.empty());
  options.on_slow_open(ferry::SlowOpen{"path", 2s});
  CHECK(slow == "path");
}

// Pools

void use_a_pool(const std::string& etcd) {
  const ferry::PoolOptions all{"farm", {etcd}, "vault", "", 2s, 1h, "user", "password",
                               "password-file", "ca", "cert", "key", 100, 16 << 20, 32 << 20};
  CHECK(all.user == "user" && all.password == "password" && all.password_file == "password-file");
  CHECK(all.ca_file == "ca" && all.cert_file == "cert" && all.key_file == "key");
  fs::create_directory(top / "vault");
  write_file(top / "member/ferry.toml",
             "[volumes.vault]\nlocks = true\nurl = 'file://" + (top / "vault").string() + "'\n");
  ferry::Node member(
      {.data = top / "member", .listen = "127.0.0.1:0", .name = "m0",
       .pool = {.name = all.name, .etcd = all.etcd, .checkpoints = all.checkpoints,
                .advertise = all.advertise, .lease = all.lease, .absence = all.absence,
                .device_actors = all.device_actors, .device_cache_bytes = all.device_cache_bytes,
                .device_queued_bytes = all.device_queued_bytes}});
  ferry::Node device({.temporary = true, .name = "device"});
  device.join(member.invite(), "pool");
  const auto actor = device.spawn<Stateless>();
  CHECK(eventually([&] { return !FAILS_WITH(actor.move_to("pool")); }));
  CHECK(actor.where() == "pool.m0" && actor.call<&Stateless::twice>(4).get() == 8);
  actor.stop();
}

// Nodes

void use_two_nodes() {
  write_file(top / "shared/file", "shared");
  write_file(top / "mirror/file", "mirrored");
  const ferry::Share share{"docs", top / "shared", ferry::Access::read_only, {}};
  CHECK(share.name == "docs" && share.access != ferry::Access::read_write);
  ferry::Node cloud(ferry::NodeOptions{
      top / "cloud", false, "127.0.0.1:0", "cloud", 30s, 16 << 20, {},
      {share, {.name = "more", .directory = share.directory, .consistency = share.consistency}},
      {}, {top / "mirror"}, ferry::Favour::time, {}, true, {}, {}, "127.0.0.1:0", {}});
  ferry::Node phone({.data = {}, .temporary = true, .listen = "", .name = "phone",
                     .peer_timeout = 30s, .cache_bytes = 16 << 20, .load = {}, .shares = {},
                     .consistency = {.policy = ferry::Policy::adaptive, .relaxation = 0ms},
                     .mirrors = {top / "mirror"}, .favour = ferry::Favour::battery,
                     .placement = prefer_cloud, .allow_exec = false, .memory = {}, .locker = {},
                     .http = "", .pool = {}});
  CHECK(cloud.address().starts_with("127.0.0.1:") && phone.address().empty());
  CHECK(cloud.http_address().starts_with("127.0.0.1:") && phone.http_address().empty());
  phone.join(cloud.invite(1min), "cloud", cloud.address());
  CHECK(phone.open_volume("ferry://cloud/docs").open("file").read(100) == "shared");
  CHECK(FAILS_WITH(phone.open_volume("ferry://cloud/docs").remove("file")));

  const std::vector<ferry::Peer> peers = phone.peers();
  const ferry::Peer& peer = peers.at(0);
  CHECK(peer.name == "cloud" && !peer.id.empty() && peer.address == cloud.address());
  CHECK(peer.connected && peer.problem.empty() && peer.bytes_sent > 0 && peer.bytes_received > 0);
  CHECK(ferry::Peer{"name", "id", "address", true, "problem", 1, 2}.bytes_received == 2);

  use_a_file(phone);
  use_a_directory(phone);
  use_actors(phone);
  use_placement(phone);
  phone.forget("cloud");
  CHECK(phone.peers().empty());
}

}  // namespace

int main(int argc, char** argv) try {
  if (argc != 6) throw std::runtime_error("usage: api_0_1 EMPTY-DIR FERRY ETCD-URL LIBRARY EARLIER");
  top = argv[1];
  use_errors();
  use_two_nodes();
  use_named_actors(argv[5]);
  use_stores(argv[4]);
  use_memory_volumes();
  use_a_locker(argv[2]);
  use_a_pool(argv[3]);
  if (failures == 0) std::cout << "all of the API works\n";
  return failures == 0 ? 0 : 1;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}

#endif
