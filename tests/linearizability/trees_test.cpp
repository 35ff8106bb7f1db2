// Caches of one tree on several nodes, beside users of the API. This is what mounts are made of.
#include <future>

#include "actors/runtime/runtime.hpp"
#include "fsapi/service/directories.hpp"
#include "tests/linearizability/clients.hpp"
#include "tests/simulation/seeds.hpp"
#include "tests/support/scratch.hpp"

namespace ferry::test {
namespace {

using detail::FileSystem;
using detail::root_ino;

constexpr int calls_per_client = 120;

void perform(FileSystem& tree, detail::FileHandle& file, Scale scale, FileCall& call) {
  const auto data = scale.enlarge(call.bytes);
  std::string buffer(call.size * scale.run, '\0');
  switch (call.kind) {
    case FileCall::Kind::read_at:
      buffer.resize(file.read(call.offset * scale.run, std::as_writable_bytes(std::span(buffer))));
      call.bytes = scale.reduce(buffer);
      return;
    case FileCall::Kind::write_at:
      file.write(call.offset * scale.run, std::as_bytes(std::span(data)));
      return;
    case FileCall::Kind::append:
      call.offset = scale.reduce(file.write(std::nullopt, std::as_bytes(std::span(data))));
      return;
    case FileCall::Kind::truncate:
      return tree.change(file.ino(), {.size = call.size * scale.run}, true);
    default:
      call.size = scale.reduce(static_cast<std::uint64_t>(tree.status(file.ino()).status.st_size));
  }
}

void perform(FileSystem& tree, DirectoryCall& call) {
  const std::string name{call.name};
  if (call.kind == DirectoryCall::Kind::create) {
    tree.create(root_ino, name, O_WRONLY | O_EXCL, call.permissions);
  } else if (call.kind == DirectoryCall::Kind::remove) {
    tree.remove(root_ino, name, false);
  } else if (call.kind == DirectoryCall::Kind::exists) {
    if (tree.find(root_ino, name).ino == 0) call.outcome = DirectoryCall::Outcome::missing;
  } else {
    tree.rename(root_ino, name, root_ino, {call.new_name},
                call.kind == DirectoryCall::Kind::rename ? 0 : RENAME_NOREPLACE);
  }
}

class TreeHistories : public testing::Test {
 protected:
  TreeHistories() {
    left.join(home.invite(), "hub");
    right.join(home.invite(), "hub");
  }

  /// Two threads share the first tree. The last client is given none, and uses the API.
  template <class Client>
  void run_clients(Dice& dice, const Client& client) {
    std::vector<std::shared_ptr<FileSystem>> trees;
    for (auto* node : {&left, &right}) {
      const auto subtree = detail::subtree_of(node->open_volume("ferry://hub/docs"));
      detail::Runtime& runtime = subtree->runtime();
      auto& directories = runtime.extension<detail::DirectoriesOwner>().directories();
      trees.push_back(directories.open_cache("docs", [subtree] { return subtree->connect(); }));
    }
    std::vector<std::future<void>> clients;
    for (auto* tree :
         {trees[0].get(), trees[0].get(), trees[1].get(), static_cast<FileSystem*>(nullptr)}) {
      clients.push_back(
          std::async(std::launch::async, client, clients.size(), tree, Dice(dice.any())));
    }
    for (auto& each : clients) each.get();
    for (const auto& tree : trees) tree->close();
  }

  /// With no pauses, one cache would finish on its delegations before another had asked.
  static void pause(Dice& dice) {
    if (dice.percent(30)) std::this_thread::sleep_for(dice.up_to(std::chrono::milliseconds(2)));
  }

  Scratch files;
  Node home{{.temporary = true, .listen = "127.0.0.1:0", .shares = {{"docs", files.path()}}}};
  Node left{{.temporary = true}};
  Node right{{.temporary = true}};
};

TEST_F(TreeHistories, OfAFileAreLinearizable) {
  auto& journal = Journal<FileCall>::shared();
  for_each_seed(10, [&](Dice& dice) {
    const Scale scale{dice.percent(50) ? 1U : 20'000U};
    const auto name = std::to_string(dice.any());
    write_file(files / name, scale.enlarge("start"));
    run_clients(dice, [&](std::size_t number, FileSystem* tree, Dice own) {
      const auto file =
          tree != nullptr ? tree->open(tree->find(root_ino, name).ino, O_RDWR) : nullptr;
      // A session ends all caching by trees, so it is open only now and then.
      for (int made = 0; made < (file ? calls_per_client : 10); ++made) {
        for (int pauses = file ? 1 : 12; pauses > 0; --pauses) pause(own);
        journal.record(number, FileCall::random(own), [&](FileCall& call) {
          if (file) return perform(*tree, *file, scale, call);
          auto session = home.open(files / name, O_RDWR);
          perform(session, scale, call);
        });
      }
    });
    journal.record(4, {FileCall::Kind::read_at, 0, std::string::npos},
                   [&](FileCall& call) { call.bytes = scale.reduce(read_file(files / name)); });
    ASSERT_TRUE(is_linearizable(journal.take(), "start"));
  });
}

TEST_F(TreeHistories, OfNamesAreLinearizable) {
  const auto mask = ::umask(0);
  const auto directory = right.open_volume("ferry://hub/docs");
  for_each_seed(6, [&](Dice& dice) {
    for (const auto& entry : directory.list()) directory.remove(entry.name);
    run_clients(dice, [&](std::size_t number, FileSystem* tree, Dice own) {
      for (int made = 0; made < (tree != nullptr ? calls_per_client : 20); ++made) {
        for (int pauses = tree != nullptr ? 1 : 6; pauses > 0; --pauses) pause(own);
        auto chosen = DirectoryCall::random(own);
        // A tree gives a listing's statuses one by one.
        if (tree != nullptr && chosen.kind == DirectoryCall::Kind::list)
          chosen.kind = DirectoryCall::Kind::exists;
        Journal<DirectoryCall>::shared().record(number, chosen, [&](DirectoryCall& call) {
          try {
            tree != nullptr ? perform(*tree, call) : perform(directory, call);
          } catch (const Error& error) {
            if (error.os_error() != ENOENT && error.os_error() != EEXIST) throw;
            call.outcome = error.os_error() == ENOENT ? DirectoryCall::Outcome::missing
                                                      : DirectoryCall::Outcome::taken;
          }
        });
      }
    });
    ASSERT_TRUE(is_linearizable(Journal<DirectoryCall>::shared().take()));
  });
  ::umask(mask);
}

}  // namespace
}  // namespace ferry::test
