// dav://HOST/PATH and davs://HOST/PATH
#include <algorithm>
#include <cerrno>
#include <ranges>

#include "persistence/base/cancellation.hpp"
#include "persistence/base/result.hpp"
#include "persistence/base/retries.hpp"
#include "persistence/objects/clients/dav_removal.hpp"

namespace ferry::detail {
namespace {

/// Whether `name` is one of Ferry's own, in the form for a server that hides or forbids dot names.
/// The whole name must fit, as a user's file may start in the same way.
bool lacks_its_dot(const std::string& name) {
  if (!name.starts_with("ferry~")) return false;
  std::vector<std::string_view> fields;
  for (const auto field : std::views::split(name, '-'))
    fields.emplace_back(field.begin(), field.end());
  const auto is_hex = [&](std::size_t field, std::optional<std::size_t> digits = {}) {
    return field < fields.size() && fields[field].size() == digits.value_or(fields[field].size()) &&
           fields[field].find_first_not_of("0123456789abcdef") == std::string_view::npos;
  };
  const auto kind = fields.front();
  // From DavRemoval: ferry~removed-WRITER-RANDOM-NAME.
  if (kind == "ferry~removed") return fields.size() > 3 && is_hex(1) && is_hex(2, 8);
  if (kind == "ferry~probe") {
    // A probe's second name ends in "-2". DavClient's own probe is ferry~probe-RANDOM.
    if (fields.back() == "2") fields.pop_back();
    if (fields.size() == 2) return is_hex(1, 32);
  } else if (kind != "ferry~lock" && kind != "ferry~part") {
    return false;
  }
  // From hidden_beside(): ferry~KIND-HASH-WRITER.
  return fields.size() == 3 && is_hex(1, 16) && is_hex(2);
}

bool is_reserved(const std::string& path) {
  return leaf_of(path).starts_with(reserved_prefix) || lacks_its_dot(leaf_of(path));
}

/// Writers find each other's lock files, and what failed uploads have left, only in listings.
bool must_be_listed(const std::string& path) {
  return leaf_of(path).starts_with(lock_file_prefix) || leaf_of(path).starts_with(".ferry~part-");
}

class DavStore final : public ObjectStore {
 public:
  explicit DavStore(const StoreSettings& settings)
      : writer_(settings.writer),
        client_(settings),
        dot_names_(*this, settings.writer),
        removal_(client_, dot_names_, settings.writer) {
    features = {.locks = true,
                .checks_version = true,
                .transfers = 16,
                .moves_directories = true,
                .may_hide_dot_names = true};
  }

  std::string put(const std::string& path, const Upload& upload,
                  const Expected& /*expected*/) override {
    if (path.ends_with('/')) return make_directory(path), "";
    if (upload.size == 0) client_.forget_placeholder(path);
    const auto moved_version = put_by_move(path, upload);
    const auto answer = moved_version ? CurlResponse() : send(on_server(path), upload);
    client_.forget_placeholder(path);
    if (is_reserved(path)) return {};
    auto version = bare_etag(answer.header("etag"));
    if (!version.empty() && client_.lists_etags()) return version;
    // A file of another size is another writer's, and its version must not pass for this one's.
    const auto stored = stat(path);
    if (!stored) throw store_error(EIO, "the store took it, but does not show it under that name");
    if (stored->is_directory || stored->size != upload.size) throw changed_error();
    if (moved_version && stored->version != *moved_version && !moves_change_versions_) {
      // Either another writer has replaced it, or this server gives a moved file a new version.
      if (upload.size > 0 && !has_contents(path, stored->version, upload)) throw changed_error();
      moves_change_versions_ = true;
    }
    return stored->version;
  }

  void get(const std::string& path, const std::string& version, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override {
    const auto answer = get_range(
        *this, {path, version, offset, length, sink}, {},
        [&](const CurlTransfer& transfer) { return client_.send("GET", path, transfer); });
    if (!is_success(answer)) throw_http_error(answer);
  }

  void remove(const std::string& path, const Expected& expected) override {
    if (path.ends_with('/')) return removal_.remove(without_slash(path));
    if (must_be_listed(path)) return client_.remove_file(on_server(path), {});
    const auto seen = client_.stat(path);
    if (!seen) throw missing_error();
    if (seen->info.is_directory || seen->info.version != expected.value_or(seen->info.version)) {
      throw changed_error();
    }
    client_.remove_file(path, *seen);
  }

  std::vector<ObjectInfo> query(const std::string& directory, const std::string&) override {
    auto found = client_.list(directory);
    if (removal_.resume(directory, found)) found = client_.list(directory);
    for (auto& each : found) {
      if (lacks_its_dot(each.name)) each.name.insert(each.name.begin(), '.');
    }
    return found;
  }

  std::optional<ObjectInfo> stat(const std::string& path) override {
    const auto seen = client_.stat(path);
    if (!seen || client_.is_placeholder(path, *seen)) return std::nullopt;
    return seen->info;
  }

  std::string rename(const std::string& from, const std::string& to, const Expected&,
                     const Expected& expected_to) override {
    if (from.ends_with('/')) {
      check_directory_move(*this, from, to);
      return client_.move(from, to), "";
    }
    // A move that replaces a directory deletes all that is in it.
    const auto replaced = client_.stat(to);
    if (replaced && !client_.is_placeholder(to, *replaced) &&
        (replaced->info.is_directory ||
         replaced->info.version != expected_to.value_or(replaced->info.version))) {
      throw changed_error();
    }
    // Some servers delete the target before they find that the source is missing, as it is when a
    // move is repeated because its reply was lost.
    if (replaced && stat(from).value_or(ObjectInfo{.is_directory = true}).is_directory) {
      throw missing_error();
    }
    try {
      client_.move(from, to, replaced);
    } catch (const Error& error) {
      // The move may have been made all the same.
      if (error.os_error() != ENOENT && error.os_error() != EXDEV) client_.forget_placeholder(to);
      throw;
    }
    client_.forget_placeholder(to);
    return {};
  }

  void lock(const std::string& path, std::chrono::seconds time) override {
    client_.lock(path, time);
  }
  void unlock(const std::string& path) override { client_.unlock(path); }

  void check_path(const std::string& path) override {
    const auto name = leaf_of(path);
    if (lacks_its_dot(name) || name.starts_with(".davfs.tmp")) {
      throw store_error(EINVAL, "that name is kept for lock files and unfinished changes");
    }
  }

 private:
  std::string on_server(const std::string& path) {
    return must_be_listed(path) && dot_names_.anywhere(path) != DotNames::listed ? without_dot(path)
                                                                                 : path;
  }

  CurlResponse send(const std::string& path, const Upload& upload) try {
    auto answer = client_.change("PUT", path, {.upload = upload});
    client_.check_change(answer, path);
    return answer;
  } catch (const ServerFailure&) {
    if (is_reserved(path)) tidy_up([&] { remove_partial_copies(path); });
    throw;
  }

  /// If its temporary directory is on another disk, nginx copies an upload to NAME.0000000123 and
  /// renames that. A copy that does not fit stays, and takes all the room that there was.
  void remove_partial_copies(const std::string& reserved) {
    for (const auto& each : client_.list(parent_of(reserved))) {
      if (each.is_directory || !each.name.starts_with(leaf_of(reserved) + ".")) continue;
      client_.remove_file(join_path(parent_of(reserved), each.name), {});
    }
  }

  /// Many servers write an upload straight into the file, so one that fails destroys the old
  /// version, or leaves a part of a new file. Returns the version that was moved to `path`. Does
  /// nothing if there is no such danger, or if the server allows no other way.
  std::optional<std::string> put_by_move(const std::string& path, const Upload& upload) {
    // Nextcloud and ownCloud upload atomically, and a move would drop the file's shares and
    // history.
    if (is_reserved(path) || ("/" + path).find("/remote.php/") != std::string::npos)
      return std::nullopt;
    const auto old = client_.has_atomic_put() ? std::nullopt : client_.stat(path);
    const bool has_old_bytes = old && old->info.size != 0;
    if (client_.has_atomic_put() || (old && old->info.is_directory) ||
        (!has_old_bytes && upload.size == 0)) {
      return std::nullopt;
    }
    std::string part;
    try {
      part = on_server(hidden_beside(path, "part", writer_));
      send(part, upload);
      const auto stored = client_.stat(part);
      if (!stored || stored->info.size != upload.size) {
        throw store_error(EIO, "the server has stored only a part of it");
      }
      client_.move(part, path, old);
      return stored->info.version;
    } catch (const Error& error) {
      // A move deletes the old file first. If only that has happened, the new one must stay.
      tidy_up([&] {
        if (!part.empty() && (!has_old_bytes || client_.stat(path))) remove_part(part);
      });
      if (error.os_error() != EACCES && error.os_error() != EXDEV) throw;
      return std::nullopt;
    }
  }

  /// rclone's server keeps a file locked until it has noticed that the upload broke off. This waits
  /// for as long as tidy_up() lets it.
  void remove_part(const std::string& part) {
    for (;; pause_for(std::chrono::milliseconds(50))) {
      const auto removed = as_result([&] { remove(part, {}); });
      if (removed || removed.error().os_error() != EBUSY) return value_or_throw(removed);
    }
  }

  bool has_contents(const std::string& path, const std::string& version, const Upload& upload) {
    std::uint64_t offset = 0;
    bool is_same = true;
    get(path, version, 0, upload.size, [&](std::string_view bytes) {
      std::string own(bytes.size(), '\0');
      upload.read_at(offset, own);
      offset += bytes.size();
      is_same &= own == bytes;
    });
    return is_same;
  }

  void make_directory(const std::string& path) {
    const auto answer = client_.change("MKCOL", path);
    const bool may_be_there = answer.status == 405 || answer.status == 403;
    if (!may_be_there || !stat(without_slash(path))) client_.check_change(answer, path);
  }

  std::string writer_;
  DavClient client_;
  DotNameProbe dot_names_;
  DavRemoval removal_;
  std::atomic<bool> moves_change_versions_ = false;
};
FERRY_STORE(DavStore, "dav");
using SecureDavStore = DavStore;
FERRY_STORE(SecureDavStore, "davs");

}  // namespace
}  // namespace ferry::detail
