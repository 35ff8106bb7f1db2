#include "photo/program/second_node.hpp"

#include <unistd.h>

#include <cstdlib>
#include <ferry/error.hpp>
#include <fstream>
#include <sstream>

namespace photo {
namespace {

namespace fs = std::filesystem;

std::string ferry_command() {
  std::error_code unknown;
  const auto beside = fs::read_symlink("/proc/self/exe", unknown).replace_filename("ferry");
  return !unknown && ::access(beside.c_str(), X_OK) == 0 ? beside.string() : "ferry";
}

}  // namespace

SecondNode::TemporaryDirectory::TemporaryDirectory() {
  std::string pattern = fs::temp_directory_path() / "ferry-photo-XXXXXX";
  if (::mkdtemp(pattern.data()) == nullptr) {
    throw ferry::Error::from_errno(errno, "cannot create " + pattern + " for a second node");
  }
  path = pattern;
}

SecondNode::TemporaryDirectory::~TemporaryDirectory() {
  std::error_code ignored;
  fs::remove_all(path, ignored);
}

SecondNode::SecondNode(const fs::path& library)
    : server_({ferry_command(), "serve", "--data", directory_.path / "node", "--listen",
               "127.0.0.1:0", "--load", library},
              directory_.path / "log") {
  for (std::string first_word; first_word != "ready";) {
    std::istringstream(expect_line(server_)) >> first_word >> address_;
  }
  Child invite({ferry_command(), "invite", "--data", directory_.path / "node"},
               directory_.path / "log");
  token_ = expect_line(invite);
}

std::string SecondNode::expect_line(Child& child) const {
  if (auto line = child.read_line()) return *line;
  std::ifstream log(directory_.path / "log");
  std::string cause = "the ferry command did not answer";
  for (std::string line; std::getline(log, line);) cause = line;
  throw std::runtime_error("cannot start a second node: " + cause +
                           " (it needs the ferry command beside ferry-photo or on PATH; "
                           "--on local needs no second node)");
}

}  // namespace photo
