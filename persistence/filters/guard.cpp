#include <algorithm>
#include <cerrno>
#include <list>

#include "persistence/base/cancellation.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/base/paths.hpp"
#include "persistence/base/result.hpp"
#include "persistence/base/retries.hpp"
#include "persistence/filters/layers.hpp"
#include "persistence/filters/lease.hpp"

namespace ferry::detail {
namespace {

/// Below this, a put is over before its lock could be taken beside it.
constexpr std::uint64_t overlapped_bytes = 64U << 10U;

class Guard final : public StoreLayer {
 public:
  Guard(StorePtr inner, std::string writer, bool takes_locks)
      : StoreLayer(std::move(inner)),
        writer_(std::move(writer)),
        takes_locks_(takes_locks),
        has_server_locks_(features.locks) {}

  std::string put(const std::string& path, const Upload& upload, const Expected& expected) override
      try {
    return with_parents(path, [&] {
      if (path.ends_with('/')) return inner_->put(path, {}, {});
      if (conditions_at(path) == Conditions::heeded) {
        return known(path, missing_is_stale([&] { return inner_->put(path, upload, expected); }),
                     upload.size);
      }
      return put_under_lock(path, upload, expected);
    });
  } catch (const ServerFailure& failure) {
    throw narrowed_to(path, failure);
  }

  void get(const std::string& path, const std::string& version, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override {
    const bool checks = !features.checks_version && !version.empty();
    if (checks) verify(path, version);
    inner_->get(path, version, offset, length, sink);
    if (checks && offset > 0) verify(path, version);
  }

  void remove(const std::string& path, const Expected& expected) override try {
    if (path.ends_with('/')) return remove_directory(path);
    if (conditions_at(path) == Conditions::heeded) return inner_->remove(path, expected);
    Leases leases;
    try {
      acquire(leases, path);
    } catch (const Error& error) {
      // A full store may not even take an empty lock file, and removing is how it gets room.
      if (error.os_error() != ENOSPC) throw;
    }
    verify(path, expected);
    inner_->remove(path, as_hint(expected));
  } catch (const ServerFailure& failure) {
    throw narrowed_to(path, failure);
  }

  std::vector<ObjectInfo> query(const std::string& directory, const std::string& prefix) override {
    auto found = inner_->query(directory, prefix);
    // The names are a server's word, and become paths on this disk in a copy.
    std::erase_if(found, [](const ObjectInfo& info) {
      return !is_name(info.name) || info.name.starts_with(reserved_prefix);
    });
    check_listing(found.size());
    return found;
  }

  std::string rename(const std::string& from, const std::string& to, const Expected& expected_from,
                     const Expected& expected_to) override try {
    if (from.ends_with('/')) return move_directory(from, to);
    return with_parents(to, [&] {
      if (conditions_at(to) == Conditions::heeded) {
        verify(from, expected_from);  // The probe does not show that a copy heeds its source.
        // The probe has shown only that a copy can be kept from replacing anything.
        if (expected_to != "") verify(to, expected_to);
        return known(to, inner_->rename(from, to, expected_from, expected_to));
      }
      Leases leases;
      try {
        acquire(leases, std::min(from, to));
        acquire(leases, std::max(from, to));
      } catch (const Error& error) {
        if (error.os_error() == ENOENT) verify(from, expected_from);
        throw;
      }
      verify(from, expected_from);
      verify(to, expected_to);
      return known(to, inner_->rename(from, to, as_hint(expected_from), as_hint(expected_to)));
    });
  } catch (const ServerFailure& failure) {
    throw narrowed_to(to, failure);
  }

  void check_path(const std::string& path) override {
    if (leaf_of(path).starts_with(reserved_prefix)) {
      throw store_error(EINVAL, "names that start with .ferry~ are kept for lock files");
    }
    inner_->check_path(path);
  }

 private:
  using Leases = std::list<Lease>;
  enum class Conditions : std::uint8_t { useless, on_put_only, heeded };

  /// What to pass on of a version that has been verified under a lock. A plug-in may check it once
  /// more, against programs that take no locks, but must send no condition that its server refuses.
  [[nodiscard]] Expected as_hint(const Expected& expected) const {
    return features.conditions ? Expected() : expected;
  }

  /// A server that fails a change but can still look at `path` is not offline. The failure is then
  /// that change's own, and holds back no other.
  Error narrowed_to(const std::string& path, const ServerFailure& failure) {
    if (!as_result([&] { inner_->stat(without_slash(path)); })) return failure;
    return store_error(EIO,
                       std::string(failure.what()) + " (it may be full, or unable to write there)");
  }

  static bool is_name(const std::string& name) {
    return !name.empty() && name != "." && name != ".." &&
           name.find_first_of(std::string_view("/\0", 2)) == std::string::npos;
  }

  /// Where nothing shows before the last byte, only that byte waits for the lock.
  std::string put_under_lock(const std::string& path, const Upload& upload,
                             const Expected& expected) {
    Leases leases;
    const bool overlaps = features.atomic_put && !features.locks && upload.size > overlapped_bytes;
    const auto ready = std::async(overlaps ? std::launch::async : std::launch::deferred,
                                  [&, check = CancellationScope::current()] {
                                    const CancellationScope shared(check);
                                    acquire(leases, path);
                                    verify(path, expected);
                                  })
                           .share();
    if (!overlaps) ready.get();
    const auto read_at = [&](std::uint64_t offset, std::span<char> buffer) {
      const bool is_last = offset + buffer.size() == upload.size;
      if (is_last || ready.wait_for(std::chrono::seconds(0)) == std::future_status::ready) {
        ready.get();
        for (const auto& lease : leases) lease.check();
      }
      upload.read_at(offset, buffer);
    };
    const bool is_heeded = conditions_at(path) == Conditions::on_put_only;
    return known(path, inner_->put(path, {upload.size, read_at}, is_heeded ? expected : Expected()),
                 upload.size);
  }

  std::string move_directory(const std::string& from, const std::string& to) {
    if (!features.moves_directories) throw store_error(EXDEV, "the store moves only files");
    return with_parents(to, [&] { return inner_->rename(from, to, {}, ""); });
  }

  void remove_directory(const std::string& path) {
    // WebDAV would remove all that is in it too.
    Leases leases;
    if (has_server_locks_ && inner_->stat(without_slash(path))) acquire(leases, path);
    auto left = inner_->query(without_slash(path), "");
    std::erase_if(left, [](const ObjectInfo& info) {
      return info.name.empty() || info.name == "." || info.name == "..";
    });
    if (!std::ranges::all_of(left,
                             [](auto& info) { return info.name.starts_with(reserved_prefix); })) {
      throw store_error(ENOTEMPTY, "Directory not empty");
    }
    for (const auto& each : left) tidy_up([&] { inner_->remove(path + each.name, {}); });
    inner_->remove(path, {});
  }

  void acquire(Leases& leases, const std::string& path) {
    if (!takes_locks_) return;
    try {
      if (has_server_locks_) leases.emplace_back(*inner_, path, Lease::Kind::server_lock, writer_);
    } catch (const Error& error) {
      if (error.os_error() != ENOTSUP) throw;
      has_server_locks_ = false;
    }
    if (!has_server_locks_) leases.emplace_back(*inner_, path, Lease::Kind::lock_file, writer_);
  }

  void verify(const std::string& path, const Expected& expected) {
    if (!expected) return;
    const auto info = inner_->stat(path);
    if (info ? info->is_directory || expected->empty() || info->version != *expected
             : !expected->empty()) {
      throw changed_error();
    }
  }

  /// The version of what was just stored. A later look is proof only if it shows the right size.
  std::string known(const std::string& path, const std::string& version,
                    std::optional<std::uint64_t> size = {}) {
    if (!version.empty()) return version;
    const auto info = inner_->stat(path);
    if (!info) throw store_error(EIO, "the store took it, but does not show it under that name");
    if (size && info->size && info->size != size) {
      throw store_error(EIO, "the store took it, but shows another size under that name");
    }
    return info->version;
  }

  static std::string missing_is_stale(const std::function<std::string()>& change) try {
    return change();
  } catch (const Error& error) {
    if (error.os_error() == ENOENT) throw changed_error();
    throw;
  }

  std::string with_parents(const std::string& path, const std::function<std::string()>& change) {
    try {
      return change();
    } catch (const Error& error) {
      if (error.os_error() != ENOENT || parent_of(path).empty()) throw;
    }
    put(parent_of(path) + "/", {}, {});
    return change();
  }

  Conditions conditions_at(const std::string& path) {
    if (!features.conditions) return Conditions::useless;
    const MutexLock lock(mutex_);
    if (!conditions_) conditions_ = try_conditions(hidden_beside(path, "probe", writer_));
    return *conditions_;
  }

  /// Many servers take a condition without a word, and ignore it.
  Conditions try_conditions(const std::string& path) {
    const auto other = path + "-2";
    const std::string wrong = "0123456789abcdef0123456789abcdef";
    const auto body = upload_of("Ferry probe 1: this may be removed.\n");
    bool may_have_made = false;
    const auto is_refused = [&](const auto& change) {
      try {
        change();
        may_have_made = true;
        return false;
      } catch (const Error& error) {
        if (error.os_error() == ENOTSUP || error.os_error() == EXDEV) return false;
        if (error.os_error() != ESTALE && error.os_error() != ENOENT) throw;
        return true;
      }
    };
    auto found = Conditions::useless;
    if (is_refused([&] { inner_->put(path, body, wrong); })) {
      may_have_made = true;
      for (const auto& each : {path, other}) inner_->put(each, body, {});
      if (is_refused([&] { inner_->put(path, body, wrong); }) &&
          is_refused([&] { inner_->put(path, body, ""); })) {
        const bool heeds_all = is_refused([&] { inner_->rename(other, path, {}, ""); }) &&
                               is_refused([&] { inner_->remove(path, wrong); });
        found = heeds_all ? Conditions::heeded : Conditions::on_put_only;
      }
      tidy_up([&] { inner_->remove(other, {}); });
    }
    if (may_have_made) tidy_up([&] { inner_->remove(path, {}); });
    return found;
  }

  std::string writer_;
  bool takes_locks_;
  std::atomic<bool> has_server_locks_;
  Mutex mutex_;
  std::optional<Conditions> conditions_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace

StorePtr guarded(StorePtr inner, const std::string& writer, bool takes_locks) {
  return std::make_shared<Guard>(std::move(inner), writer, takes_locks);
}

}  // namespace ferry::detail
