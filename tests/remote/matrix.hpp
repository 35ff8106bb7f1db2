// What a client and a server can each do to one file while they are apart, and what must come of
// it.
#pragma once

#include "tests/remote/client.hpp"

namespace ferry::test {

struct Cell {
  std::string client;
  std::string server;
  // What the store has in the end, with % for the cell's name.
  Files if_server_wins;
  Files if_client_wins;
  bool is_conflict = true;

  [[nodiscard]] std::string name() const { return client + "_" + server; }
  [[nodiscard]] std::string path() const { return name() + ".txt"; }
  [[nodiscard]] std::string new_path() const { return name() + "-new.txt"; }

  void prepare(const Bare& store) const {
    if (!client.starts_with("create")) store.put(path(), "base");
  }

  void act(Client& device) const {
    if (client == "remove") return device.volume().remove(path());
    if (client == "rename") return device.volume().rename(path(), new_path());
    device.write(path(), client.ends_with("same") ? "theirs" : "mine");
  }

  void act(const Bare& store) const {
    if (server == "remove") return store->remove(path(), {});
    // To create what exists is to remove it first, unless the client has a new name for it.
    if (server == "create" && client == "rename") return void(store.put(new_path(), "theirs"));
    if (server == "create" && !client.starts_with("create")) store->remove(path(), {});
    if (server != "create" && client == "create") store.put(path(), "first");
    if (server == "come_and_go") return store->remove(path(), {});
    store.put(path(), "theirs");
  }

  [[nodiscard]] Files result(bool client_wins) const {
    Files files;
    for (const auto& [pattern, bytes] : client_wins ? if_client_wins : if_server_wins) {
      files[name() + pattern.substr(1)] = bytes;
    }
    return files;
  }
};

inline void PrintTo(const Cell& cell, std::ostream* out) { *out << cell.name(); }  // NOLINT

inline std::vector<Cell> matrix() {
  const Files theirs_first{{"%.txt", "theirs"}, {"%_conflict_01.txt", "mine"}};
  const Files mine_first{{"%.txt", "mine"}, {"%_conflict_01.txt", "theirs"}};
  const Files theirs{{"%.txt", "theirs"}};
  const Files mine{{"%.txt", "mine"}};
  const Files theirs_aside{{"%_conflict_01.txt", "theirs"}};
  return {
      {"create", "create", theirs_first, mine_first},
      {"create", "update", theirs_first, mine_first},
      {"create", "come_and_go", mine, mine, false},
      {"create_same", "create", theirs, theirs, false},
      {"update", "create", theirs_first, mine_first},
      {"update", "update", theirs_first, mine_first},
      {"update", "remove", {{"%_conflict_01.txt", "mine"}}, mine},
      {"update_same", "update", theirs, theirs, false},
      {"remove", "create", theirs, theirs_aside},
      {"remove", "update", theirs, theirs_aside},
      {"remove", "remove", {}, {}, false},
      {"rename",
       "create",
       {{"%-new.txt", "theirs"}, {"%-new_conflict_01.txt", "base"}},
       {{"%-new.txt", "base"}, {"%-new_conflict_01.txt", "theirs"}}},
      {"rename", "update", {{"%-new.txt", "theirs"}}, {{"%-new.txt", "theirs"}}},
      {"rename", "remove", {{"%-new.txt", "base"}}, {{"%-new.txt", "base"}}},
  };
}

}  // namespace ferry::test
