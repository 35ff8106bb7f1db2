// An actor that keeps writing one open log while it moves back and forth.
#include <ferry/ferry.hpp>
#include <iostream>

struct Traveller {
  ferry::File log;  // An open file is state like any other.
  int entries = 0;

  int note(const std::string& text) {
    ferry::FileStream(log) << ++entries << ". " << text << " at " << ferry::this_actor::where()
                           << '\n';
    return entries;
  }
  MSGPACK_DEFINE_MAP(log, entries);
};
FERRY_ACTOR(Traveller, "example.traveller", 1, note);

int main(int argc, char** argv) try {
  const std::string path = argc > 1 ? argv[1] : "travel.log";

  // Both nodes are in this process for brevity. Between machines only the pairing differs.
  ferry::Node cloud({.temporary = true, .listen = "127.0.0.1:0"});
  ferry::Node phone({.temporary = true});
  phone.join(cloud.invite(), "cloud");

  auto traveller = phone.spawn<Traveller>(phone.open(path, O_WRONLY | O_CREAT | O_APPEND));
  for (const char* place : {"cloud", "home", "cloud", "home"}) {
    traveller.move_to(place);
    traveller.call<&Traveller::note>("arrived").get();  // The same line wherever it runs.
  }
  traveller.stop();

  std::cout << phone.open(path).read(1 << 20);
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
