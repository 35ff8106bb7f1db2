// The app whose tasks are in the stored fixtures. record.py compiles it against a release to write
// them, and the tests compile it against this build to resume them. So it uses only the released
// API, and the state and handlers of its actors must stay readable.
//
//   app begin DATA stop|kill NAME VOLUME NODE...   starts a ledger for each three words
//   app resume DATA NAME                           prints what that ledger holds
//   app leave DATA POOL                            leaves a diary at work in a pool
//   app read DATA                                  prints that diary
//   app place DATA                                 prints whether placement knows a diary's work
//   app serve DATA                                 runs a node until it is killed
#include <unistd.h>

#include <csignal>
#include <ferry/ferry.hpp>
#include <iostream>
#include <thread>

namespace {

using namespace std::chrono_literals;
using Words = std::vector<std::string>;

/// record.py sets it, so a handler can tell the recording from a replay in a test.
bool is_recording() { return std::getenv("FERRY_RECORDING") != nullptr; }

struct Diary {
  std::string notes;

  void note(const std::string& text) { notes += " " + text; }
  void stamp() {
    note(is_recording() ? "stamped-then" : "stamped-now");
    ferry::this_actor::checkpoint();
  }
  void stamp_later() { ferry::this_actor::after<&Diary::stamp>(2s); }
  [[nodiscard]] std::string read() const { return notes; }
  MSGPACK_DEFINE_MAP(notes);
};
FERRY_ACTOR(Diary, "released.diary", 1, note, stamp, stamp_later, read);

/// Each `add` changes all of this in a way that shows if it is done twice, or not at all.
struct Ledger {
  ferry::Directory folder;
  ferry::Ref<Diary> diary;
  ferry::File log;
  ferry::File table;
  ferry::File input;
  std::string bulk;  ///< Large enough for checkpoints to be stored as deltas.
  ferry::TimerId distant_timer = 0;
  int rings = 0;

  void open() {
    log = folder.open("log", O_RDWR | O_CREAT | O_APPEND);
    table = folder.open("table", O_RDWR);
    input = folder.open("input");
    for (int number = 0; number < 5000; ++number) bulk += std::to_string(number * 7 % 10'000);
  }

  void add(const std::string& text) {
    log.write(text + "=" + input.read(2) + " ");
    auto count = table.read_at(0, 1);
    ++count.at(0);
    table.write_at(0, count);
    bulk += "+" + text;
    diary.tell<&Diary::note>(text);
  }

  /// Only on a disk can a task keep a file that has lost its name.
  void reshape(bool is_on_disk) {
    table.truncate(table.size() - 4);
    table.truncate(table.size() + 2);
    folder.make_directory("made");
    if (is_on_disk) folder.remove("input");
  }

  void set_timers() {
    distant_timer = ferry::this_actor::after<&Ledger::ring>(24h);
    ferry::this_actor::after<&Ledger::ring>(2s);
  }
  void ring() { ++rings; }
  [[nodiscard]] bool has_rung() const { return rings > 0; }

  /// Keeps the messages behind it unhandled until the recording is killed.
  void block() {
    while (is_recording()) std::this_thread::sleep_for(1s);
  }

  std::string report() {
    auto cells = table.read_at(0, 100);
    std::ranges::replace(cells, '\0', '_');
    return "log " + log.read_at(0, 100) + "\ntable " + cells + "\ninput " + input.read(100) +
           "\nbulk " + std::to_string(bulk.find('+')) + bulk.substr(bulk.find('+')) + "\ndiary" +
           diary.call<&Diary::read>().get() + "\nrings " + std::to_string(rings) +
           "\ndistant timer " + (ferry::this_actor::cancel(distant_timer) ? "set" : "lost") +
           "\nfolder " + (folder.exists("made") ? "made" : "lost") + "\n";
  }
  MSGPACK_DEFINE_MAP(folder, diary, log, table, input, bulk, distant_timer, rings);
};
FERRY_ACTOR(Ledger, "released.ledger", 1, open, add, reshape, set_timers, ring, has_rung, block,
            report);

void begin(ferry::Node& node, bool is_killed, const Words& plans) {
  std::vector<ferry::Ref<Ledger>> ledgers;
  for (std::size_t at = 0; at + 2 < plans.size(); at += 3) {
    const auto diary = node.spawn_with<Diary>({plans[at] + "-diary", 0ms});
    const auto& ledger = ledgers.emplace_back(
        node.spawn_with<Ledger>({plans[at], 0ms}, node.open_volume(plans[at + 1]), diary));
    ledger.call<&Ledger::open>().get();
    ledger.move_to(plans[at + 2]);
    ledger.checkpoint();
    ledger.call<&Ledger::add>("one").get();
  }
  for (std::size_t index = 0; index < ledgers.size(); ++index) {
    const auto& ledger = ledgers[index];
    ledger.call<&Ledger::set_timers>().get();
    ledger.checkpoint();
    ledger.call<&Ledger::add>("two").get();
    ledger.call<&Ledger::reshape>(plans[3 * index + 1].starts_with("file:")).get();
    ledger.call<&Ledger::add>("three").get();
    if (is_killed) ledger.tell<&Ledger::block>();
    ledger.tell<&Ledger::add>("four");
  }
  if (!is_killed) return;
  std::this_thread::sleep_for(1s);  // Nothing tells when a message has reached the journal.
  std::raise(SIGKILL);
}

template <class Actor>
ferry::Ref<Actor> find(ferry::Node& node, const std::string& name) {
  auto found = node.find<Actor>(name);
  if (!found) throw std::runtime_error("there is no task called " + name);
  return found;
}

void run(const std::string& verb, const std::string& data, const Words& rest) {
  ferry::Node node({.data = data, .placement = [](const ferry::Situation& situation) {
                      const bool is_known = situation.estimates.at(0).is_measured;
                      return ferry::Decision{"home", is_known ? "measured" : "guessed"};
                    }});
  if (verb == "begin") {
    begin(node, rest.at(0) == "kill", {rest.begin() + 1, rest.end()});
  } else if (verb == "resume") {
    const auto ledger = find<Ledger>(node, rest.at(0));
    while (!ledger.call<&Ledger::has_rung>().get()) std::this_thread::sleep_for(20ms);
    std::cout << ledger.call<&Ledger::report>().get();
  } else if (verb == "leave") {
    const auto diary = node.spawn_with<Diary>({"diary"});
    diary.move_to(rest.at(0));
    diary.call<&Diary::note>("left").get();
    diary.call<&Diary::stamp_later>().get();
  } else if (verb == "read") {
    std::cout << find<Diary>(node, "diary").call<&Diary::read>().get() << '\n';
  } else if (verb == "place") {
    const auto diary = node.spawn<Diary>();
    std::cout << node.place(diary).reason << '\n';
    diary.call<&Diary::note>("work").get();
    node.place(diary);
    diary.stop();
  } else if (verb == "serve") {
    std::cout << "ready" << std::endl;  // NOLINT(performance-avoid-endl): its reader waits
    ::pause();
  } else {
    throw std::runtime_error("there is no verb " + verb);
  }
}

}  // namespace

int main(int argc, char** argv) try {
  if (argc < 3) throw std::runtime_error("usage: app VERB DATA ...");
  run(argv[1], argv[2], {argv + 3, argv + argc});
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
