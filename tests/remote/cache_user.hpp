// An offline cache on a store in memory, for tests that need to see or spoil each request.
#pragma once

#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/base/paths.hpp"
#include "tests/remote/client.hpp"
#include "tests/simulation/offline_cache/simulated_store.hpp"

namespace ferry::test {

using namespace detail;

class User {
 public:
  explicit User(StorePtr store, Winner winner = Winner::server)
      : store_(std::move(store)), winner_(winner) {
    restart();
  }
  User(const User&) = delete;
  User& operator=(const User&) = delete;
  ~User() { offline_cache->stop(); }

  /// A stop sends nothing more, and records no more than a kill would have left.
  void restart() {
    if (offline_cache) offline_cache->stop();
    offline_cache =
        std::make_shared<OfflineCache>(*log_, "remote/1/", scratch_ / "blobs",
                                       std::make_shared<CacheSpace>(scratch_.path(), 1 << 20, ""));
    offline_cache->connect({store_, {.winner = winner_}});
  }

  /// Goes on with an empty cache, as a new device that has listed nothing.
  void forget_all() {
    offline_cache->stop();
    value_or_throw(log_->commit({Store::erase_all("remote/1/")}));
    restart();
    offline_cache->reach("");
  }

  std::string read(const std::string& path) const {
    const auto file = offline_cache->open(offline_cache->resolve(path), O_RDONLY);
    std::string bytes;
    value_or_throw(file.backed.backing->read(everything, [&] {
      bytes.resize(size_of(file.blob));
      read_fully(file.blob, 0, bytes);
      return Result<std::size_t>(0);
    }));
    return bytes;
  }

  /// A file that is open to write, until this ends.
  class Writer {
   public:
    Writer(OfflineCache& offline_cache, const std::string& path, bool empties)
        : file_(offline_cache.open(
              offline_cache
                  .find_or_make(offline_cache.resolve(parent_of(path)), leaf_of(path), 0644)
                  .first,
              O_RDWR | (empties ? O_TRUNC : 0))) {
      empties ? truncate(0) : value_or_throw(file_.backed.backing->prepare(everything));
    }

    void truncate(std::uint64_t size) const {
      value_or_throw(file_.backed.backing->change({size, true}, [&] {
        return ::ftruncate(file_.blob.get(), static_cast<off_t>(size)) == 0 ? Result<>()
                                                                            : fail(Errc::io, "");
      }));
    }
    void write(std::uint64_t at, const std::string& bytes) const {
      value_or_throw(file_.backed.backing->change({.end = at + bytes.size(), .begin = at}, [&] {
        return write_fully(file_.blob, at, bytes), Result<>();
      }));
    }
    void append(const std::string& bytes) const { write(size_of(file_.blob), bytes); }
    /// As on a full disk.
    void fail_to_append(std::size_t count) const {
      const auto at = size_of(file_.blob);
      EXPECT_FALSE(file_.backed.backing->change({.end = at + count, .begin = at}, [] {
        return Result<>(tl::unexpected(Error::from_errno(ENOSPC, "cannot write")));
      }));
    }
    void close() const { value_or_throw(file_.backed.backing->closed(file_.backed.writing.get())); }

   private:
    OfflineCache::Opened file_;
  };

  void append(const std::string& path, const std::string& bytes, bool empties) const {
    Writer(*offline_cache, path, empties).append(bytes);
    log(fmt::format("{} {} {}", bytes, empties ? ">" : ">>", path));
  }
  void write(const std::string& path, const std::string& bytes) const { append(path, bytes, true); }

  /// Empties the file, writes `stump`, and fails to write the rest.
  void fail_to_write(const std::string& path, const std::string& stump) const {
    const Writer writer(*offline_cache, path, true);
    writer.append(stump);
    writer.fail_to_append(100);
    log(fmt::format("{} > {} fails", stump, path));
  }

  void make_directory(const std::string& path) const {
    offline_cache->make(offline_cache->resolve(parent_of(path)), leaf_of(path), S_IFDIR | 0755);
    log("mkdir " + path);
  }
  void remove(const std::string& path) const {
    offline_cache->remove(offline_cache->resolve(parent_of(path)), leaf_of(path), {});
    log("rm " + path);
  }

  void rename(const std::string& from, const std::string& to) const {
    const auto directory = offline_cache->resolve(parent_of(from));
    offline_cache->rename(directory, leaf_of(from), offline_cache->resolve(parent_of(to)),
                          leaf_of(to), true);
    log(fmt::format("mv {} {}", from, to));
  }

  Files files(const std::string& directory = {}) const {
    Files all;
    for (const auto& each : offline_cache->list(offline_cache->resolve(directory), true)) {
      const auto path = join_path(directory, each.name);
      if (each.is_directory) all.merge(files(path));
      all[each.is_directory ? path + '/' : path] = each.is_directory ? "" : read(path);
    }
    return all;
  }

  std::shared_ptr<OfflineCache> offline_cache;
  std::function<void(const std::string&)> log = [](const std::string& /*step*/) {};

 private:
  Scratch scratch_;
  std::unique_ptr<Store> log_ = value_or_throw(open_rocks_store(scratch_ / "store"));
  StorePtr store_;
  Winner winner_;
};

}  // namespace ferry::test
