// usage: ferry-test-traveller DATA FOLDER PLACE...
//
// Finds its task in the data directory, or starts it, and has it make a visit at each place. A
// visit uses FOLDER's files "input" and "log", and prints what it has found.
#include <ferry/ferry.hpp>
#include <iostream>

namespace {

#if defined(__aarch64__) || defined(__arm__)
constexpr const char* processor = "ARM";
#else
constexpr const char* processor = "x86";
#endif

/// Past what 32 bits can count.
constexpr std::uint64_t far_offset = 5ULL << 30;

struct Traveller {
  ferry::Directory folder;
  ferry::File input;
  ferry::File log;
  char letter = '\xe8';
  std::vector<char> letters;
  int visits = 0;

  std::string visit(char step) {
    letters.push_back(letter = static_cast<char>(letter - step));
    const auto number = std::to_string(++visits);
    const auto word = input.read(3);
    log.write(word);
    folder.make_directory("visit " + number);
    auto sparse = folder.open("sparse", O_RDWR | O_CREAT);
    sparse.write_at(far_offset + visits, number);
    return std::string(processor) + ' ' + word + ' ' +
           std::to_string(static_cast<unsigned char>(letter)) + ' ' +
           std::to_string(folder.list().size()) + ' ' + sparse.read_at(far_offset + 1, 99);
  }
  MSGPACK_DEFINE_MAP(folder, input, log, letter, letters, visits);
};
FERRY_ACTOR(Traveller, "test.traveller", 1, visit);

}  // namespace

int main(int count, char** arguments) try {
  ferry::Node node({.data = arguments[1]});
  auto traveller = node.find<Traveller>("traveller");
  if (!traveller) {
    const auto folder = node.open_directory(arguments[2]);
    traveller = node.spawn_with<Traveller>({.name = "traveller"}, folder, folder.open("input"),
                                           folder.open("log", O_WRONLY | O_CREAT));
  }
  for (int place = 3; place < count; ++place) {
    traveller.move_to(arguments[place]);
    std::cout << traveller.call<&Traveller::visit>('\xff').get() << '\n';
  }
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
