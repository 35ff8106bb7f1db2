#include "fsapi/backends/locker/locker_store.hpp"

#include <cerrno>

#include "fsapi/backends/locker/device/device.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail::locker {
namespace {

ObjectInfo info_of(const Version& version) {
  using std::chrono::system_clock;
  return {leaf_of(version.path), version.is_directory, version.size,
          system_clock::time_point(std::chrono::floor<system_clock::duration>(version.created)),
          text_of(version.id)};
}

class LockerStore final : public ObjectStore {
 public:
  explicit LockerStore(Device& device) : replica_(device.replica()), files_(device.files()) {
    features = {.conditions = true,
                .atomic_put = true,
                .checks_version = true,
                .implicit_directories = true};
  }

  std::string put(const std::string& path, const Upload& upload,
                  const Expected& expected) override {
    if (!path.ends_with('/')) return text_of(files_.create(path, upload, expected));
    replica_.submit(
        Create{{.id = random_secret(), .path = without_slash(path), .is_directory = true}});
    return {};
  }

  void get(const std::string& path, const std::string& version, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override {
    // A version that has been replaced can still be read to its end, while its chunks last.
    std::optional<Version> found;
    replica_.with_ledger([&](const Ledger& ledger) {
      const auto* known = version.empty() ? ledger.at(path) : ledger.get(id_of(version));
      if (known != nullptr) found = *known;
    });
    if (!found) throw store_error(ENOENT, "it has been removed");
    if (offset >= found->size) return;
    try {
      files_.read(*found, offset, offset + std::min(length, found->size - offset), sink);
    } catch (const Error& error) {
      if (!found->retired || error.os_error() != EHOSTUNREACH) throw;
      throw store_error(ESTALE, "it has been replaced");
    }
  }

  void remove(const std::string& path, const Expected& expected) override {
    replica_.submit(Remove{without_slash(path), path.ends_with('/'), expected});
  }

  std::string rename(const std::string& from, const std::string& to, const Expected& expected_from,
                     const Expected& expected_to) override {
    replica_.submit(Rename{from, to, expected_from, expected_to});
    return expected_from.value_or("");
  }

  std::vector<ObjectInfo> query(const std::string& directory, const std::string&) override {
    replica_.catch_up();
    std::vector<ObjectInfo> entries;
    replica_.with_ledger([&](const Ledger& ledger) {
      const auto* there = ledger.at(directory);
      if (!directory.empty() && (there == nullptr || !there->is_directory)) {
        throw store_error(there != nullptr ? ENOTDIR : ENOENT, "there is no such directory");
      }
      for (const auto* each : ledger.list(directory)) entries.push_back(info_of(*each));
    });
    return entries;
  }

  std::optional<ObjectInfo> stat(const std::string& path) override {
    replica_.catch_up();
    std::optional<ObjectInfo> info;
    replica_.with_ledger([&](const Ledger& ledger) {
      if (const auto* there = ledger.at(path)) info = info_of(*there);
    });
    return info;
  }

 private:
  LedgerReplica& replica_;
  DeviceFiles& files_;
};

}  // namespace

OfflineCache::Connection connection_to(Device& device) {
  // The device's copy of the namespace answers, so asking often costs little.
  constexpr std::chrono::seconds freshness{1};
  return {.store = std::make_shared<LockerStore>(device),
          .settings = {.file_freshness = freshness, .directory_freshness = freshness},
          .knows_names_offline = true,
          .make_safe = [&device](const std::string& top) { device.files().make_safe(top); },
          .advice = [&device](const std::string& top) { return device.files().advice(top); }};
}

}  // namespace ferry::detail::locker
