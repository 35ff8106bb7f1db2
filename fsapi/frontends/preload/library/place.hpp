#pragma once

#include "fsapi/frontends/preload/library/channel.hpp"

namespace ferry::preload {

/// Where a path leads: into a map, or to this machine's own files.
class Place {
 public:
  /// For a call that makes or removes the last name, which a slash then does not lead past.
  static constexpr int as_entry = 1 << 30;

  /// Of `flags`, AT_SYMLINK_NOFOLLOW, AT_EMPTY_PATH and as_entry count.
  Place(int directory, const char* path, int flags = 0);
  Place(const Place&) = delete;
  Place& operator=(const Place&) = delete;

  /// If not, libc gets directory() and path(), which differ from those given if the way there led
  /// through a map.
  [[nodiscard]] bool is_served() const { return is_served_; }
  [[nodiscard]] int directory() const { return directory_; }
  [[nodiscard]] const char* path() const { return path_; }
  /// Whether a walk down from it would come to a map.
  [[nodiscard]] bool is_above_a_map() const { return is_above_a_map_; }

  // The rest is for one that is served. The first three set errno if they return false.
  [[nodiscard]] bool has_parent() const { return error_ == 0 || fail(error_) == 0; }
  [[nodiscard]] bool has_fit_name() const {
    return has_parent() && (reply_.last_error == 0 || fail(reply_.last_error) == 0);
  }
  [[nodiscard]] bool exists() const {
    if (!has_fit_name()) return false;
    if (!is_taken()) return fail(ENOENT) == 0;
    return !ends_in_slash() || S_ISDIR(status().st_mode) || fail(ENOTDIR) == 0;
  }
  [[nodiscard]] bool is_taken() const { return reply_.found.ino != 0; }
  [[nodiscard]] const Subject& subject() const { return reply_.found; }
  [[nodiscard]] const Subject& parent() const { return reply_.directory; }
  [[nodiscard]] const struct stat& status() const { return reply_.status; }
  /// "." for the root of a map.
  [[nodiscard]] std::string_view name() const { return text_.view(); }
  [[nodiscard]] bool has_own_name() const { return name() != "." && name() != ".."; }
  [[nodiscard]] bool ends_in_slash() const { return reply_.result != 0; }

  /// Performs `request` on what is there.
  [[nodiscard]] int ask(Request request, std::string_view first = {},
                        std::string_view second = {}) const {
    request.subject = subject();
    return exists() ? static_cast<int>(preload::ask(request, first, second)) : -1;
  }

 private:
  bool start(Subject& base);
  bool walk(bool follows, Subject& base);

  int directory_;
  const char* path_;
  bool is_served_ = false;
  bool is_above_a_map_ = false;
  int error_ = 0;
  Reply reply_;
  Path text_;
};

/// Returns false unless the current directory is in a map. Otherwise `path` is the real one, or
/// empty.
bool is_current_directory_served(Subject& subject, Path& path);

/// A descriptor of a removed directory whose name stands for `directory`. As the current directory,
/// it goes through fork and exec, and nothing past the library finds files in it.
int open_stand_in(const Subject& directory);

}  // namespace ferry::preload
