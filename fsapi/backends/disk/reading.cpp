// The calls that leave a tree's disk as it is.
#include <linux/limits.h>
#include <sys/xattr.h>

#include <thread>

#include "fsapi/backends/disk/tree_disk.hpp"
#include "fsapi/disk/disk_paths.hpp"

namespace ferry::detail {
namespace {

/// A few ticks of the kernel's coarse clock.
constexpr int settling_milliseconds = 25;

}  // namespace

std::optional<Status> TreeDisk::entry_at(const Descriptor& directory,
                                         const std::string& name) const {
  auto status = status_at(directory, name);
  return status && key_of(status->identity) == settings_.hidden ? std::nullopt : status;
}

Descriptor TreeDisk::open_directory(const Descriptor& place) {
  return reserve_.open([&] { return open_beneath(place, ".", O_RDONLY | O_DIRECTORY); });
}

void TreeDisk::find(const TreeCall& call, Turn turn, News& news) {
  const auto place = known_.open(call.ino);
  const auto directory = open_directory(place);
  const auto enough = limits::listed_ahead_entries;
  if (directory && names_in(directory, "cannot list it", enough).size() <= enough) {
    return list_ahead(list(call.ino, turn, news), news);
  }
  lend(turn, call.ino, news);
  const auto status = entry_at(place, call.name);
  const auto ino = status ? known_.learn({call.ino, call.name}, status->identity) : 0;
  if (status) lend(turn, ino, news);
  news.listings.push_back({call.ino, false, {{call.name, ino}}});
}

/// Returns the directories in it that are worth listing ahead.
std::vector<Ino> TreeDisk::list(Ino ino, Turn turn, News& news) {
  const auto directory = open_directory(known_.open(ino));
  checked(directory.get());
  lend(turn, ino, news);
  Listing listing{ino, true};
  std::vector<Ino> below;
  for (const auto& [name, number] : names_in(directory, "cannot list it")) {
    auto status = entry_at(directory, name);
    if (!status) continue;
    const auto child = listing.names[name] = known_.learn({ino, name}, status->identity);
    const auto key = key_of(status->identity);
    if (S_ISDIR(status->mode) && !known_.at(child).watch) {
      // It is watched once it is listed or asked for, and until then nothing is promised of it.
      if (!name.starts_with('.') && key.first == known_.at(ino).identity.device) {
        below.push_back(child);
      }
      news.lent.push_back({child, Right::none, std::move(*status)});
    } else if (!gate_.with([&](auto& table) { return table.holds(settings_.holder, key); })) {
      news.lent.push_back(lend(turn, child, std::move(*status), directory, name));
    }
  }
  news.listings.push_back(std::move(listing));
  return below;
}

// Breadth first, and only what disturbs no other cache.
void TreeDisk::list_ahead(std::vector<Ino> directories, News& news) {
  for (std::size_t next = 0; next < directories.size(); ++next) {
    const auto ino = directories[next];
    if (news.lent.size() >= limits::listed_ahead_entries) return;
    const auto turn =
        gate_.with([&](DelegationTable& table) { return table.begin(settings_.holder); });
    const auto room = limits::listed_ahead_entries - news.lent.size();
    try {
      const auto directory = open_directory(known_.open(ino));
      const bool fits = directory && names_in(directory, "cannot list it", room).size() <= room;
      auto needs = fits ? needs_to_list(directory) : DelegationTable::Needs();
      needs[key_of(known_.at(ino).identity)] = Mode::read;
      gate_.with([&](DelegationTable& table) { table.need(turn, needs); });
      const bool runs = gate_.try_run(turn, true);
      if (runs && fits) std::ranges::copy(list(ino, turn, news), std::back_inserter(directories));
      if (runs && !fits) lend(turn, ino, news);
    } catch (const Error&) {  // NOLINT(bugprone-empty-catch): whoever needs it will ask, and hear.
    }
    gate_.make_way([&](DelegationTable& table) { table.end(turn); });
  }
}

void TreeDisk::read(const Piece& piece, Turn turn, News& news) {
  std::size_t total = piece.range.size();
  for (const auto& each : news.data) total += each.extent.bytes.size();
  if (total > 2 * limits::atomic_bytes || piece.range.end > limits::file_bytes) refuse(EINVAL);
  const auto key = key_of(known_.at(piece.ino).identity);
  if (!gate_.with([&](DelegationTable& table) { return table.holds(settings_.holder, key); })) {
    lend(turn, piece.ino, news);
  }
  poller_.note_read(piece.ino);
  auto opened = open_file(piece.ino, O_RDONLY);
  Extent extent{piece.range.begin, std::string(piece.range.size(), '\0')};
  const auto buffer = std::as_writable_bytes(std::span(extent.bytes));
  if (const auto file = shared_file(piece.ino, opened, O_RDONLY)) {
    Operation operation{.kind = Operation::Kind::read, .offset = extent.offset, .buffer = buffer};
    file->disk->perform(operation);
    extent.bytes.resize(value_or_throw(*operation.result));
  } else {
    DiskFile disk;
    disk.offer(std::move(opened), O_RDONLY);
    extent.bytes.resize(value_or_throw(disk.read(extent.offset, buffer)));
  }
  news.data.push_back({piece.ino, std::move(extent)});
}

void TreeDisk::seek_or_sync(const TreeCall& call, News& news) {
  const auto& inode = known_.at(call.ino);
  auto opened = open_directory(known_.open(call.ino));
  if (!opened) opened = open_file(call.ino, inode.has_writers ? O_WRONLY : O_RDONLY);
  // inotify reports the close of this descriptor, which must not pass for another program's write.
  if (inode.has_writers && !inode.writer) touched_.emplace(call.ino, "");
  if (const auto file = files_.own_file(key_of(inode.identity))) {
    value_or_throw(file->disk->command(Action::settle));
  }
  if (call.verb == Verb::sync) return void(checked(::fsync(opened.get())));
  const int whence = call.flag ? SEEK_HOLE : SEEK_DATA;
  news.numbers.push_back(static_cast<std::uint64_t>(
      checked(::lseek(opened.get(), static_cast<off_t>(call.number), whence))));
}

void TreeDisk::read_xattrs(const TreeCall& call, News& news) {
  const auto opened = known_.open(call.ino);
  const auto path = opened.proc_path();
  std::string bytes(XATTR_SIZE_MAX, '\0');
  if (call.verb == Verb::get_xattr) {
    if (!is_user_xattr(call.name)) refuse(ENODATA);
    const auto size = ::getxattr(path.c_str(), call.name.c_str(), bytes.data(), bytes.size());
    news.bytes = bytes.substr(0, static_cast<std::size_t>(checked(size)));
    return;
  }
  bytes.resize(
      static_cast<std::size_t>(checked(::listxattr(path.c_str(), bytes.data(), bytes.size()))));
  for (std::size_t at = 0; at < bytes.size(); at = bytes.find('\0', at) + 1) {
    if (const std::string name = &bytes[at]; is_user_xattr(name)) news.bytes += name + '\0';
  }
}

void TreeDisk::settle(const std::vector<Ino>& inos, News& news) {
  int waited = 0;
  for (const auto ino : inos) {
    try {
      const auto opened = known_.open(ino);
      auto status = status_at(opened);
      for (; status && !status->is_settled && waited < settling_milliseconds; ++waited) {
        std::this_thread::sleep_for(std::chrono::milliseconds(1));
        status = status_at(opened);
      }
      if (status) news.lent.push_back({ino, Right::none, std::move(*status)});
    } catch (const Error&) {  // NOLINT(bugprone-empty-catch): its bytes are then not kept.
    }
  }
  notice_changes();
}

}  // namespace ferry::detail
