// What a storage plug-in implements. docs/stores.md walks through one.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "ferry/error.hpp"

namespace ferry {

struct ObjectInfo {
  std::string name;  ///< The last part of its path.
  bool is_directory = false;
  std::optional<std::uint64_t> size;  ///< A listing may leave it to stat().
  std::chrono::system_clock::time_point modified;
  /// Differs whenever the contents do: an ETag, or time and size. A listing may leave it to stat().
  std::string version;
  /// For how long the contents can still change under the same version, as by a coarse clock.
  std::chrono::milliseconds doubt{0};
};

/// Contents that do not change while they are sent.
struct Upload {
  std::uint64_t size = 0;
  /// Fills all of the buffer. Any thread may call it. If it throws, the put must fail likewise.
  std::function<void(std::uint64_t offset, std::span<char> buffer)> read_at;
};

/// Takes the next bytes. If it throws, the get must fail likewise.
using Sink = std::function<void(std::string_view bytes)>;

/// The version that a change must find: nothing for any, and "" for no object at all.
using Expected = std::optional<std::string>;

struct StoreFeatures {
  bool read_only = false;
  /// It passes each Expected on to the server. Ferry tests whether the server heeds them.
  bool conditions = false;
  bool locks = false;                 ///< It has lock() and unlock().
  bool atomic_put = false;            ///< Nothing shows until the last byte of a put has been read.
  bool checks_version = false;        ///< get() heeds `version`.
  bool implicit_directories = false;  ///< A put needs no directory above it.
  bool coarse_versions = false;       ///< The version that put() returns is in doubt for a second.
  std::size_t transfers = 4;          ///< At once, each way.
  bool moves_directories = false;     ///< rename() also takes directories.
  /// query() may leave out a name that starts with a dot, which stat() still finds.
  bool may_hide_dot_names = false;
};

struct StoreSettings {
  std::string scheme;
  std::string host;  ///< What follows "://", up to the path.
  std::string user;
  std::string password;
  std::map<std::string, std::string> options;      ///< From the volume's table in ferry.toml.
  std::map<std::string, std::string> environment;  ///< Its user's HOME, AWS_, FERRY_ and RCLONE_.
  std::string writer;  ///< Hex digits that stand for this client, the same after a restart.

  /// The option `key`, or else the variable, or else nothing.
  [[nodiscard]] std::string option(const std::string& key, const std::string& variable = {}) const;
};

/// Paths have no slash in front; the top is "". Any thread may call it, and many at once.
///
/// A failure throws store_error() with ENOENT, EACCES, EROFS, ENOSPC, ENOTEMPTY, ESTALE (not the
/// expected version), EBUSY (locked), EAGAIN (worth a retry), EHOSTUNREACH, or else EIO.
class ObjectStore {
 public:
  static constexpr std::uint64_t to_end = UINT64_MAX;

  virtual ~ObjectStore() = default;

  /// Returns the new version, or "" to leave that to stat(). With a slash at the end of `path` it
  /// makes a directory, unless there is one.
  virtual std::string put(const std::string& path, const Upload& upload,
                          const Expected& expected) = 0;
  /// `length` is above 0. The range may reach past the end. An empty `version` is any.
  virtual void get(const std::string& path, const std::string& version, std::uint64_t offset,
                   std::uint64_t length, const Sink& sink) = 0;
  /// With a slash at the end of `path` it removes an empty directory, and never what is in one.
  virtual void remove(const std::string& path, const Expected& expected) = 0;
  /// What is in `directory`: at least all whose names start with `prefix`.
  virtual std::vector<ObjectInfo> query(const std::string& directory,
                                        const std::string& prefix) = 0;

  /// By default it picks from query().
  virtual std::optional<ObjectInfo> stat(const std::string& path);
  /// Of a file; returns as put() does. By default it fails with EXDEV, and Ferry copies instead.
  ///
  /// With `moves_directories`, both paths may end in a slash. The directory then moves with all
  /// that is in it, listed or not, and replaces nothing: if `to` exists, it fails with ESTALE.
  virtual std::string rename(const std::string& from, const std::string& to,
                             const Expected& expected_from, const Expected& expected_to);
  /// Takes the server's own lock for `time`, or renews it. ENOTSUP if this server has none.
  virtual void lock(const std::string& path, std::chrono::seconds time);
  virtual void unlock(const std::string& path);
  /// Throws if nothing could ever be stored at `path`. It must not use the network.
  virtual void check_path(const std::string& path);

  StoreFeatures features;  ///< Set by the constructor, which must not use the network.
};

Error store_error(int os_error, const std::string& message);

/// Throws once nobody waits for this thread's call any more. Call it during long waits.
void throw_if_cancelled();

using StoreFactory = std::function<std::unique_ptr<ObjectStore>(const StoreSettings&)>;
bool register_store(const std::string& scheme, StoreFactory factory);

}  // namespace ferry

/// Makes URLs that start with `scheme`:// open a `Type`, which is made from StoreSettings.
#define FERRY_STORE(Type, scheme)                                                  \
  [[maybe_unused]] static const bool ferry_store_##Type =                          \
      ::ferry::register_store(scheme, [](const ::ferry::StoreSettings& settings) { \
        return std::unique_ptr<::ferry::ObjectStore>(new Type(settings));          \
      })
