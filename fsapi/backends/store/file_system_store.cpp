#include "fsapi/backends/store/file_system_store.hpp"

#include <fcntl.h>
#include <xxhash.h>

#include <cstdio>

#include "fsapi/vfs/cache_snapshot.hpp"
#include "fsapi/vfs/limits.hpp"
#include "fsapi/vfs/part_names.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

/// Each put takes several round trips, so many small files must be on their way at once.
constexpr std::size_t transfers_at_once = 32;

Error not_as_expected() { return store_error(ESTALE, "it has changed at its home"); }

EntryInfo info_of(const std::string& name, const struct stat& status) {
  const auto modified = since_epoch(Moment::of(status.st_mtim));
  const auto size = static_cast<std::uint64_t>(status.st_size);
  const bool is_directory = S_ISDIR(status.st_mode);
  return {{.name = name,
           .is_directory = is_directory,
           .size = is_directory ? 0 : size,
           .modified = std::chrono::system_clock::time_point(modified),
           .version = is_directory ? "" : PosixStore::version_of(modified, size)},
          status.st_mode,
          status.st_ino};
}

std::string version_at(FileSystem& files, Ino ino) {
  return info_of("", files.status(ino).status).version;
}

PathEnd walk(FileSystem& files, const std::string& path) {
  return walk_path(files, root_ino, path.empty() ? "." : without_slash(path), LastSymlink::keep);
}

/// As walk(), and makes the directories that somebody has removed above a changed file.
PathEnd walk_making_parents(FileSystem& files, const std::string& path) try {
  return walk(files, path);
} catch (const Error& error) {
  if (error.os_error() != ENOENT || parent_of(path).empty()) throw;
  const auto parent = walk_making_parents(files, parent_of(path));
  const auto made =
      as_result([&] { return files.make(parent.directory, parent.name, S_IFDIR | 0755, {}); });
  if (!made && made.error().os_error() != EEXIST) throw Error(made.error());
  return walk(files, path);
}

void check_version(FileSystem& files, const PathEnd& end, const Expected& expected) {
  if (!expected) return;
  if (expected->empty() ? end.ino != 0 : end.ino == 0 || version_at(files, end.ino) != *expected)
    throw not_as_expected();
}

/// The same path always has the same part file, so that a second try leaves no litter.
std::string part_name_for(const std::string& name) {
  return part_name(XXH64(name.data(), name.size(), 0));
}

void remove_if_there(FileSystem& files, Ino directory, const std::string& name) {
  if (files.find(directory, name).ino != 0) files.remove(directory, name, false);
}

void write_ranges(FileHandle& file, const Upload& upload, const std::vector<Range>& ranges,
                  bool skips_zeros) {
  std::string piece;
  for (auto range : ranges) {
    for (; !range.empty(); range.begin += piece.size()) {
      throw_if_cancelled();
      piece.resize(std::min<std::uint64_t>(range.size(), limits::atomic_bytes));
      upload.read_at(range.begin, piece);
      if (skips_zeros && piece.find_first_not_of('\0') == std::string::npos) continue;
      file.write(range.begin, std::as_bytes(std::span(piece)));
    }
  }
}

void make_part(FileSystem& files, Ino directory, const std::string& name, const Upload& upload,
               const PosixAttributes& attributes) {
  const auto modified = moment_at(attributes.modified);
  if (!S_ISREG(attributes.mode)) {
    std::string target(S_ISLNK(attributes.mode) ? upload.size : 0, '\0');
    upload.read_at(0, target);
    return files.change(files.make(directory, name, attributes.mode, target),
                        {.modified = modified}, false);
  }
  const auto permissions = attributes.mode & 07777U;
  const auto file = files.create(directory, name, O_WRONLY | O_TRUNC, permissions | 0600U);
  write_ranges(*file, upload, {{0, upload.size}}, /*skips_zeros=*/true);
  files.change(file->ino(), {.mode = permissions, .size = upload.size, .modified = modified}, true);
  file->sync();
}

void rename_as_expected(FileSystem& files, const PathEnd& from, const PathEnd& to,
                        const Expected& expected) try {
  files.rename(from.directory, from.name, to.directory, to.name,
               expected == "" ? RENAME_NOREPLACE : 0);
  files.sync_directory(to.directory);
} catch (const Error& error) {
  if (error.os_error() == EEXIST) throw not_as_expected();
  throw;
}

}  // namespace

FileSystemStore::FileSystemStore(Settings settings) : settings_(std::move(settings)) {
  features = {.conditions = true,
              .atomic_put = true,
              .checks_version = true,
              .transfers = transfers_at_once,
              .moves_directories = true};
}

template <class Step>
auto FileSystemStore::with_files(const Step& step) {
  const auto files = as_result(settings_.connect);
  if (!files) throw store_error(EHOSTUNREACH, files.error().what());
  try {
    return step(**files);
  } catch (const Error& error) {
    const auto code = error.code();
    if (code != Errc::unreachable && code != Errc::actor_gone && code != Errc::shut_down) throw;
    throw store_error(EHOSTUNREACH, error.what());
  }
}

std::vector<EntryInfo> FileSystemStore::entries_in(const std::string& directory) {
  return with_files([&](FileSystem& files) {
    const auto found = find_existing(files, root_ino, directory.empty() ? "." : directory);
    std::vector<EntryInfo> entries;
    for (const auto& each : files.list_with_status(found.ino))
      entries.push_back(info_of(each.name, each.status));
    return entries;
  });
}

std::optional<EntryInfo> FileSystemStore::entry_at(const std::string& path) try {
  return with_files([&](FileSystem& files) {
    return info_of(leaf_of(path), files.status(walk(files, path).existing()).status);
  });
} catch (const Error& error) {
  if (error.os_error() != ENOENT && error.os_error() != ENOTDIR) throw;
  return std::nullopt;
}

void FileSystemStore::get(const std::string& path, const std::string& version, std::uint64_t offset,
                          std::uint64_t length, const Sink& sink) {
  with_files([&](FileSystem& files) {
    const auto end = walk(files, path);
    const auto ino = end.existing();
    const auto expected = version.empty() ? Expected() : version;
    check_version(files, end, expected);
    if (S_ISLNK(end.type)) {
      const auto target = files.read_link(ino);
      return sink(target.substr(std::min<std::uint64_t>(offset, target.size()), length));
    }
    if (!S_ISREG(end.type)) return;
    const auto file = files.open(ino, O_RDONLY);
    std::string piece;
    for (std::uint64_t done = 0; done < length; done += piece.size()) {
      piece.resize(std::min<std::uint64_t>(length - done, limits::read_ahead_piece_bytes));
      piece.resize(file->read(offset + done, std::as_writable_bytes(std::span(piece))));
      check_version(files, end, expected);
      if (piece.empty()) return;
      sink(piece);
    }
  });
}

std::string FileSystemStore::put_with(const std::string& path, const Upload& upload,
                                      const Expected& expected, const PosixAttributes& attributes) {
  return with_files([&](FileSystem& files) -> std::string {
    const auto end = walk_making_parents(files, path);
    if (S_ISDIR(attributes.mode)) {
      if (end.ino == 0) files.make(end.directory, end.name, attributes.mode | 0700U, {});
      return {};
    }
    check_version(files, end, expected);
    const PathEnd part{end.directory, part_name_for(end.name)};
    try {
      remove_if_there(files, part.directory, part.name);
      make_part(files, part.directory, part.name, upload, attributes);
      const auto version = version_at(files, files.find(part.directory, part.name).ino);
      check_version(files, walk(files, path), expected);
      rename_as_expected(files, part, end, expected);
      return version;
    } catch (const Error&) {
      tidy_up([&] { remove_if_there(files, part.directory, part.name); });
      throw;
    }
  });
}

std::string FileSystemStore::patch(const std::string& path, const Upload& upload,
                                   const RangeSet& unchanged, const std::string& expected,
                                   std::chrono::nanoseconds modified) {
  return with_files([&](FileSystem& files) {
    const auto end = walk(files, path);
    check_version(files, end, expected);
    // A program may write through its descriptor after it has made the file read-only.
    const auto permissions = files.status(end.ino).status.st_mode & 07777U;
    const bool is_read_only = (permissions & S_IWUSR) == 0;
    if (is_read_only) files.change(end.ino, {.mode = permissions | S_IWUSR}, false);
    const auto file = files.open(end.ino, O_WRONLY);
    if (is_read_only) files.change(end.ino, {.mode = permissions}, true);
    write_ranges(*file, upload, unchanged.outside({0, upload.size}), /*skips_zeros=*/false);
    files.change(end.ino, {.size = upload.size, .modified = moment_at(modified)}, true);
    file->sync();
    return version_at(files, end.ino);
  });
}

void FileSystemStore::set_attributes(const std::string& path, std::uint32_t permissions,
                                     std::optional<std::chrono::nanoseconds> modified) {
  with_files([&](FileSystem& files) {
    const auto end = walk(files, path);
    Change change;
    if (!S_ISLNK(end.type)) change.mode = permissions;
    if (modified) change.modified = moment_at(*modified);
    files.change(end.existing(), change, false);
  });
}

void FileSystemStore::remove_part_of(const std::string& path) {
  const auto part = join_path(parent_of(path), part_name_for(leaf_of(path)));
  if (entry_at(part)) remove(part, {});
}

void FileSystemStore::remove(const std::string& path, const Expected& expected) {
  with_files([&](FileSystem& files) {
    const auto end = walk(files, path);
    check_version(files, end, expected);
    files.remove(end.directory, end.name, path.ends_with('/'));
  });
}

std::string FileSystemStore::rename(const std::string& from, const std::string& to,
                                    const Expected& expected_from, const Expected& expected_to) {
  return with_files([&](FileSystem& files) {
    const auto source = walk(files, from);
    const auto version = version_at(files, source.existing());
    const auto target = walk_making_parents(files, to);
    check_version(files, source, expected_from);
    check_version(files, target, expected_to);
    rename_as_expected(files, source, target, expected_to);
    return version;
  });
}

void FileSystemStore::check_path(const std::string& path) {
  if (settings_.is_excluded && settings_.is_excluded(without_slash(path))) refuse(EACCES);
}

}  // namespace ferry::detail
