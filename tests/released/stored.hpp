#pragma once

#include <gmock/gmock.h>

#include <list>
#include <msgpack.hpp>
#include <nlohmann/json.hpp>

#include "tests/programs/device.hpp"

namespace ferry::test {

/// The releases that have fixtures in tests/released/stored, such as "0.1.0".
Words releases();

/// `text` as a part of a test's name.
std::string as_name(std::string text);

/// HOST:PORT by the name that record.py gave a server.
using Addresses = std::map<std::string, std::string>;

/// A fixture that a release has written, unpacked into a scratch directory.
///
/// Stored records name their files by path, inode and birth time, and their peers by port, and no
/// archive can bring those back. So the records that hold any are given the new values, and are
/// otherwise as the release wrote them. That is done with RocksDB and msgpack-cxx, not with Ferry.
class Stored {
 public:
  /// `addresses` says where servers of the recording are now. Any other gets a reserved port.
  Stored(const std::string& release, const std::string& name, Addresses addresses = {});

  std::filesystem::path operator/(const std::string& path) const { return top_ / path; }
  [[nodiscard]] const std::string& address(const std::string& name) const {
    return addresses_.at(name);
  }
  /// What the recording noted for its test.
  [[nodiscard]] const nlohmann::json& note(const std::string& name) const {
    return manifest_.at("notes").at(name);
  }

  /// A ferry command, such as "ls" or "locker status", on the data directory `node`.
  [[nodiscard]] Words ferry(const std::string& node, const std::string& command,
                            const Words& rest = {}) const;
  /// Runs that command, and returns its output. Throws unless it succeeds.
  std::string must(const std::string& node, const std::string& command,
                   const Words& rest = {}) const;
  /// A command of app.cpp, on the data directory `node`.
  [[nodiscard]] Words app(const std::string& verb, const std::string& node,
                          const Words& rest = {}) const;
  /// Starts a node, and waits until it serves. It is killed with this object.
  Process& start(const Words& command);

  /// A value of a store, with this copy's paths, inodes and ports.
  [[nodiscard]] std::string relocated(const std::string& value) const;

 private:
  struct Identity {
    std::uint64_t inode = 0;
    std::int64_t born = 0;
    auto operator<=>(const Identity&) const = default;
  };

  void find_new_identities();
  void relocate_store(const std::filesystem::path& path) const;
  [[nodiscard]] std::string relocated_text(std::string text) const;
  bool relocate(msgpack::object& object, msgpack::zone& zone) const;

  Scratch top_;
  nlohmann::json manifest_;
  Addresses addresses_;
  std::map<std::string, std::string> new_texts_;
  std::map<Identity, Identity> new_identities_;
  std::list<Process> nodes_;
};

/// Paths with their contents. An empty directory's ends in a slash, and a symlink is "-> TARGET".
using Tree = std::map<std::string, std::string>;
Tree tree_at(const std::filesystem::path& top);

/// What record.py puts into its long files.
std::string long_text(std::size_t size);

}  // namespace ferry::test
