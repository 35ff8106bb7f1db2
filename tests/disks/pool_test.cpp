// A pool's checkpoints, in a directory that fills up or goes away.
#include "offload/pool/member/task_store.hpp"
#include "persistence/filters/layers.hpp"
#include "tests/disks/disks.hpp"
#include "tests/support/runner.hpp"
#include "tests/support/servers/etcd_server.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;
using detail::pool::TaskStore;

class PoolOnDisk : public testing::Test {
 protected:
  PoolOnDisk() { device.join(member.invite(), "cloud"); }

  void start_task() {
    auto runner = device.spawn_with<Runner>({"task", 100ms}, scratch / "task", File());
    runner.move_to("cloud");
  }
  [[nodiscard]] bool says(const std::string& problem) const {
    return eventually(
        [&] { return member.ferry({"status"}).out.find(problem) != std::string::npos; });
  }
  [[nodiscard]] bool stores_the_task() const {
    return eventually([&] { return !run(shell(disk.device(), "ls farm")).out.empty(); });
  }

  SmallDisk disk{mib};
  EtcdServer etcd;
  Served member{{"--pool", "farm", "--etcd", etcd.url(), "--load", FERRY_TEST_ACTORS,
                 "--checkpoints", "file://" + disk.path().string()}};
  Scratch scratch;
  Node device{{.data = scratch / "data"}};
};

TEST_F(PoolOnDisk, AMemberStartsAndWorksWhileItsCheckpointsHaveNoRoom) {
  member.stop();
  disk.fill();
  member.start();
  start_task();
  EXPECT_TRUE(says("the store is full"));
  disk.empty();
  EXPECT_TRUE(stores_the_task());
}

TEST_F(PoolOnDisk, AMemberKeepsNoCheckpointsInABareMountPoint) {
  member.stop();
  disk.unplug();
  member.start();
  start_task();
  EXPECT_TRUE(says("no disk is mounted at"));
  EXPECT_THAT(names_in(disk.path()), IsEmpty());
  disk.plug_in();
  EXPECT_TRUE(stores_the_task());
}

/// Writes in place, as some WebDAV servers do, and can run out of room half way.
class InPlace final : public detail::StoreLayer {
 public:
  explicit InPlace(detail::StorePtr inner) : StoreLayer(std::move(inner)) {
    features.atomic_put = false;
  }

  std::string put(const std::string& path, const Upload& upload,
                  const Expected& expected) override {
    if (!is_full) return inner_->put(path, upload, expected);
    inner_->put(path, {upload.size / 2, upload.read_at}, expected);
    throw store_error(ENOSPC, "the store is full");
  }

  std::string rename(const std::string& from, const std::string& to, const Expected& expected_from,
                     const Expected& expected_to) override {
    if (!breaks_renames) return inner_->rename(from, to, expected_from, expected_to);
    inner_->remove(to, {});
    throw store_error(EIO, "the server has failed after deleting the target");
  }

  bool is_full = false;
  bool breaks_renames = false;
};

class PoolRecords : public testing::Test {
 protected:
  void store(detail::pool::Term term, const std::string& move_request) {
    task_store.store(task, term,
                     {.image = std::make_shared<detail::ImagePtr::element_type>(),
                      .move_request = move_request});
  }
  std::string load(detail::pool::Term term) {
    const auto record = task_store.load(task, term, 1h);
    return record ? record->move_request : "nothing";
  }

  Scratch root;
  std::shared_ptr<InPlace> volume = std::make_shared<InPlace>(
      detail::open_plugin({.scheme = "file", .host = root.path(), .writer = "0a"}));
  detail::pool::Etcd unused{{.name = "farm", .etcd = {"http://" + reserved_address()}}};
  TaskStore task_store{unused, volume};
  std::string task = TaskStore::name_of({});
};

TEST_F(PoolRecords, TheLastCheckpointOutlivesAPutThatIsCutShort) {
  store(5, "first");
  volume->is_full = true;
  EXPECT_EQ(errno_from([&] { store(5, "second"); }), ENOSPC);
  EXPECT_EQ(load(5), "first");
  EXPECT_THAT(names_in(root.path()), ElementsAre(task + ".5"));
}

TEST_F(PoolRecords, ACheckpointOutlivesARenameThatOnlyDeletesItsTarget) {
  store(5, "first");
  volume->breaks_renames = true;
  EXPECT_EQ(errno_from([&] { store(5, "second"); }), EIO);
  EXPECT_EQ(load(7), "second");
  task_store.remove_before(task, 8);
  EXPECT_THAT(names_in(root.path()), IsEmpty());
}

TEST_F(PoolRecords, ATakeoverLooksPastADamagedCheckpointAndOtherProgramsFiles) {
  store(5, "earlier");
  write_file(root / (task + ".7"), "stump");
  write_file(root / (task + ".5.backup"), "theirs");
  EXPECT_EQ(load(7), "earlier");
  task_store.remove_before(task, 8);
  EXPECT_THAT(names_in(root.path()), ElementsAre(task + ".5.backup"));
}

}  // namespace
}  // namespace ferry::test
