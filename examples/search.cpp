// Searches every file below a folder for a text, on all cores of another node. It shows how far it
// is, and Ctrl-C cancels the work.
//
//   ferry-search NODE FOLDER TEXT        NODE is a peer, a pool, "auto" or "home"
#include <csignal>
#include <ferry/ferry.hpp>
#include <iostream>

struct Match {
  long line = 0;
  std::string text;
  MSGPACK_DEFINE_MAP(line, text);
};

// The folder stays on the device. Only the blocks that this reads cross the link.
std::vector<Match> search_file(const std::string& path, const ferry::Directory& folder,
                               const std::string& wanted) {
  auto file = folder.open(path);
  ferry::FileStream lines(file);
  std::vector<Match> matches;
  Match next;
  while (std::getline(lines, next.text) && !ferry::this_actor::is_cancelled()) {
    ++next.line;
    if (next.text.find(wanted) != std::string::npos) matches.push_back(next);
  }
  return matches;
}
FERRY_FUNCTION(search_file, "example.search_file", 1);

namespace {

volatile std::sig_atomic_t is_interrupted = 0;

std::vector<std::string> files_below(const std::filesystem::path& folder) {
  std::vector<std::string> paths;
  for (const auto& entry : std::filesystem::recursive_directory_iterator(folder)) {
    if (entry.is_regular_file() && !entry.is_symlink())
      paths.push_back(entry.path().lexically_relative(folder));
  }
  std::ranges::sort(paths);
  return paths;
}

}  // namespace

int main(int argc, char** argv) try {
  if (argc != 4) {
    std::cerr << "usage: ferry-search NODE FOLDER TEXT\n";
    return 2;
  }
  std::signal(SIGINT, [](int) { is_interrupted = 1; });
  ferry::Node node;
  const auto folder = node.open_directory(argv[2], ferry::Access::read_only);
  const auto paths = files_below(argv[2]);

  // One call for each path. The results come in the order of the paths.
  const auto results = node.map<search_file>(argv[1], paths, folder, std::string(argv[3]));
  int status = 0;
  std::size_t done = 0;
  for (const auto& path : paths) {
    const auto result = results.next();
    while (!is_interrupted && !result.wait_for(std::chrono::milliseconds(200)))
      std::cerr << "searched " << done << " of " << paths.size() << " files\r";
    if (is_interrupted) {
      results.cancel();
      std::cerr << "cancelled after " << done << " of " << paths.size() << " files\n";
      return 130;
    }
    try {
      for (const auto& match : result.get().value_or(std::vector<Match>()))
        std::cout << path << ':' << match.line << ':' << match.text << '\n';
    } catch (const ferry::Error& error) {
      if (error.os_error() == 0) throw;  // The trouble is with the node, not with this file.
      std::cerr << error.what() << '\n';
      status = 1;
    }
    ++done;
  }
  std::cerr << "searched " << done << " of " << paths.size() << " files\n";
  return status;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
