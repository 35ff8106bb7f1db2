// ftp://HOST/PATH and ftps://HOST/PATH
//
// A file is uploaded under a reserved name, and then renamed. Some servers refuse a rename to a
// name that exists; there the old file first steps aside to its backup name. A writer can be
// stopped at that moment, so for as long as a file's own name is missing, its backup stands for it.
#include <algorithm>
#include <cerrno>
#include <set>

#include "persistence/base/cancellation.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/paths.hpp"
#include "persistence/base/retries.hpp"
#include "persistence/objects/clients/ftp_client.hpp"

namespace ferry::detail {
namespace {

constexpr std::string_view backup_mark = ".ferry~old-";
constexpr std::size_t longest_name = 255;

/// Nothing for a name that is reserved, or too long to have one.
std::optional<std::string> backup_of(const std::string& path) {
  const auto name = std::string(backup_mark) + leaf_of(path);
  if (name.size() > longest_name || leaf_of(path).starts_with(reserved_prefix)) return std::nullopt;
  return join_path(parent_of(path), name);
}

class FtpStore final : public ObjectStore {
 public:
  explicit FtpStore(const StoreSettings& settings) : client_(settings), writer_(settings.writer) {
    features = {.atomic_put = true,
                .coarse_versions = true,
                .transfers = 3,
                .moves_directories = true,
                .may_hide_dot_names = true};
  }

  std::string put(const std::string& path, const Upload& upload,
                  const Expected& /*expected*/) override {
    if (path.ends_with('/')) return make_directory(without_slash(path)), "";
    FtpClient::check_path(path);
    const bool is_own = leaf_of(path).starts_with(reserved_prefix);
    const auto part = is_own ? path : hidden_beside(path, "part", writer_);
    try {
      client_.store(part, upload);
      if (is_own) return {};
      // A rename keeps the time, and under its own name the file may already be another writer's.
      const auto stored = client_.stat_file(part);
      if (!stored || stored->size != upload.size) {
        throw store_error(EAGAIN, "the server has kept only a part of it");
      }
      client_.set_clock_by(*stored);
      replace(part, path);
      return stored->version;
    } catch (const Error& error) {
      if (error.code() == Errc::unreachable || error.os_error() == ENOENT) throw;
      const Finally removed([&] {
        tidy_up([&] {
          for (const auto& each : {part, part + "-2"}) client_.command("DELE", each);
        });
      });
      // A server that hangs up on a long upload says why only for a short one.
      const bool is_turned_away = dynamic_cast<const Throttled*>(&error) != nullptr;
      if (error.os_error() == EAGAIN && !is_turned_away) {
        client_.store(part + "-2", upload_of(std::string(16'384, ' ')));
      }
      throw;
    }
  }

  void get(const std::string& path, const std::string& /*version*/, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override try {
    client_.retrieve(path, offset, length, sink);
  } catch (const Error& error) {
    const auto backup = backup_of(path);
    if (error.os_error() != ENOENT || !backup) throw;
    const bool has_backup = client_.stat_file(*backup).has_value();
    client_.retrieve(has_backup ? *backup : path, offset, length, sink);
  }

  void remove(const std::string& path, const Expected& /*expected*/) override {
    if (path.ends_with('/')) return remove_directory(without_slash(path));
    // The backup goes first, or it would come to stand for the file.
    const bool had_backup = remove_backup(path);
    const auto answer = client_.command("DELE", path);
    if (answer.code != CURLE_OK && had_backup && !client_.stat_file(path)) return;
    client_.check(answer, path, path);
  }

  std::vector<ObjectInfo> query(const std::string& directory, const std::string& prefix) override {
    auto found = client_.list(directory, prefix);
    std::set<std::string> names;
    for (const auto& each : found) names.insert(each.name);
    for (auto& each : found) {
      if (!each.name.starts_with(backup_mark)) continue;
      const auto name = each.name.substr(backup_mark.size());
      if (!names.contains(name)) each.name = name;
    }
    return found;
  }

  std::optional<ObjectInfo> stat(const std::string& path) override {
    // A name that ends in a space can be reached only if it is a directory's.
    if (path.ends_with(' ') && client_.is_directory(path)) return ObjectInfo{leaf_of(path), true};
    if (auto file = client_.stat_file(path)) return file;
    if (client_.is_directory(path)) return ObjectInfo{leaf_of(path), true};
    const auto backup = backup_of(path);
    auto file = backup ? client_.stat_file(*backup) : std::nullopt;
    if (file) file->name = leaf_of(path);
    return file;
  }

  std::string rename(const std::string& from, const std::string& to, const Expected&,
                     const Expected& expected_to) override {
    if (from.ends_with('/')) {
      check_directory_move(*this, from, to);
      return check_rename(client_.rename(without_slash(from), without_slash(to)),
                          without_slash(from), without_slash(to)),
             "";
    }
    if (expected_to == "" && stat(to)) throw changed_error();
    auto source = from;
    auto file = client_.stat_file(from);
    if (file) {
      remove_backup(from);
    } else if (const auto backup = backup_of(from)) {
      file = client_.stat_file(source = *backup);
    }
    if (!file) throw missing_error();
    replace(source, to);
    return file->version;
  }

  void check_path(const std::string& path) override { FtpClient::check_path(without_slash(path)); }

 private:
  void make_directory(const std::string& path) {
    if (client_.command("MKD", path).code == CURLE_OK || client_.is_directory(path)) return;
    if (!client_.is_directory(parent_of(path))) throw missing_error();
    const auto answer = client_.command("MKD", path);
    if (!client_.is_directory(path)) client_.check(answer, path);
  }

  void remove_directory(const std::string& path) {
    const auto answer = client_.command("RMD", path);
    if (answer.code == CURLE_OK) return;
    // It may hold what listings leave out, such as a symlink.
    if (std::ranges::any_of(answer.lines,
                            [&](const std::string& line) {
                              return mentions(without_names(line, path), {"not empty"});
                            }) ||
        !client_.list(path, "").empty()) {
      throw store_error(ENOTEMPTY, "Directory not empty");
    }
    client_.check(answer, path, path);
  }

  bool remove_backup(const std::string& path) {
    const auto backup = backup_of(path);
    return backup && client_.command("DELE", *backup).code == CURLE_OK;
  }

  void check_rename(const CurlResponse& answer, const std::string& from, const std::string& to) {
    if (answer.code != CURLE_OK && !client_.is_directory(parent_of(to))) throw missing_error();
    client_.check(answer, join_path(from, to), from);
  }

  /// Renames the file `from`, over any that is at `to`.
  void replace(const std::string& from, const std::string& to) {
    auto answer = client_.rename(from, to);
    const auto backup = backup_of(to);
    const bool is_target_refused =
        answer.code != CURLE_OK && answer.status >= 500 &&
        std::ranges::any_of(answer.lines, [](auto& line) { return line.starts_with("350"); });
    if (is_target_refused && backup && client_.stat_file(to)) {
      remove_backup(to);
      check_rename(client_.rename(to, *backup), to, *backup);
      answer = client_.rename(from, to);
      if (answer.code != CURLE_OK) tidy_up([&] { client_.rename(*backup, to); });
    }
    if (answer.code != CURLE_OK && client_.is_directory(to)) throw changed_error();
    check_rename(answer, from, to);
    tidy_up([&] { remove_backup(to); });
  }

  FtpClient client_;
  std::string writer_;
};
FERRY_STORE(FtpStore, "ftp");
using SecureFtpStore = FtpStore;
FERRY_STORE(SecureFtpStore, "ftps");

}  // namespace
}  // namespace ferry::detail
