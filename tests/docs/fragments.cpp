// The manual's code, with what it needs to compile. docs_test.cpp checks that all of it is here.
#include <ferry/ferry.hpp>
#include <map>

namespace manual {

struct Counter {
  int total = 0;
  int add(int n) { return total += n; }
  MSGPACK_DEFINE_MAP(total);  // the state that moves
};
FERRY_ACTOR(Counter, "example.counter", 1, add);  // name, version, handlers

int actors(ferry::Node& node) {
  auto counter = node.spawn<Counter>();
  counter.move_to("cloud");
  counter.tell<&Counter::add>(1);
  int total = counter.call<&Counter::add>(2).get();
  counter.stop();
  return total;
}

void files(ferry::Node& node) {
  ferry::File photo = node.open("beach.jpg");             // grants this file, read-only
  ferry::Directory album = node.open_directory("album");  // grants all below it
  ferry::Directory share = node.open_volume("ferry://nas/photos");
  auto notes = node.open_volume("memory:///srv/app");
}

void locks_and_attributes(const ferry::Directory& album) {
  ferry::File index = album.open("index.txt", O_RDWR | O_CREAT);
  index.lock();  // waits for other holders, on any node
  index.append("beach.jpg\n");
  index.unlock();

  album.make_symlink("beach.jpg", "cover.jpg");
  album.set_permissions("beach.jpg", 0640);
  album.set_modified("beach.jpg", std::chrono::system_clock::now());
}

void placement(ferry::Node& node, const ferry::Ref<Counter>& task, double pixels,
               double pixels_to_come) {
  task.move_to("auto");  // also this_actor::move_to and ferry move
  ferry::Decision why = node.place(task, {.size = pixels, .queued = pixels_to_come});
}

void own_placement(bool (*on_charger)()) {
  ferry::Node node({.placement = [&](const ferry::Situation& situation) {
    return on_charger() ? ferry::Decision{"home", "charging"} : ferry::choose_node(situation);
  }});
}

struct Logger {
  ferry::File log;
  int kelvin = 0;

  void upgrade(std::uint32_t version, const msgpack::object& state) {
    if (version == 1) kelvin = state.as<std::map<std::string, int>>().at("celsius") + 273;
  }
  MSGPACK_DEFINE_MAP(log, kelvin);
};
FERRY_ACTOR(Logger, "example.logger", 2);

void recovery() {
  ferry::Node node({.data = "state"});
  auto log = node.find<Logger>("log");  // from an earlier run, however that ended
  if (!log)
    log = node.spawn_with<Logger>({.name = "log"}, node.open("log.txt", O_WRONLY | O_APPEND));
}

void detached(ferry::Node& node) {
  auto nightly = node.spawn_with<Logger>({.name = "nightly", .is_detached = true},
                                         node.open("log.txt", O_WRONLY | O_APPEND));
  nightly.move_to("cloud");  // returns once the server has the task and its open files
}

}  // namespace manual
