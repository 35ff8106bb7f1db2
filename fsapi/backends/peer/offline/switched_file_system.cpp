#include "fsapi/backends/peer/offline/switched_file_system.hpp"

#include <fcntl.h>
#include <fmt/format.h>

#include <cstdio>

#include "fsapi/vfs/limits.hpp"
#include "fsapi/vfs/part_names.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;

void copy_contents(FileHandle& from, FileHandle& to) {
  std::vector<std::byte> piece(limits::atomic_bytes);
  for (std::uint64_t offset = 0;; offset += piece.size()) {
    const auto count = from.read(offset, piece);
    to.write(offset, std::span(piece).first(count));
    if (count < piece.size()) return;
  }
}

/// The copy has a part file's name until it is whole, and so is not sent before.
void copy_file(FileSystem& files, Ino ino, Ino directory, const std::string& name) {
  const auto status = files.status(ino).status;
  if (S_ISDIR(status.st_mode)) refuse(EPERM);
  if (!S_ISREG(status.st_mode)) {
    files.make(directory, name, status.st_mode,
               S_ISLNK(status.st_mode) ? files.read_link(ino) : "");
    return;
  }
  const auto part = part_name(ino);
  const auto copy = files.create(directory, part, O_WRONLY | O_TRUNC, 0600);
  try {
    copy_contents(*open_again(files, ino, O_RDONLY), *copy);
    files.change(copy->ino(),
                 {.mode = status.st_mode & 07777U, .modified = Moment::of(status.st_mtim)}, true);
    files.rename(directory, part, directory, name, RENAME_NOREPLACE);
  } catch (const Error&) {
    tidy_up([&] { files.remove(directory, part, false); });
    throw;
  }
}

}  // namespace

SwitchedFileSystem::SwitchedFileSystem(std::shared_ptr<PeerFileSystem> peer,
                                       std::shared_ptr<OfflineLog> log, Settings settings)
    : peer_(std::move(peer)),
      log_(std::move(log)),
      settings_(std::move(settings)),
      opened_at_(std::chrono::system_clock::now().time_since_epoch()),
      home_(*peer_, *log_, *this, settings_.is_for_job),
      owner_{home_, *peer_, *log_, settings_.is_for_job, [this](SwitchedFile& file) {
               const MutexLock lock(mutex_);
               files_.erase(&file);
               std::erase_if(orphans_, [&](const auto& entry) { return entry.second == &file; });
             }} {}

void SwitchedFileSystem::observe(Observer* observer) {
  peer_->observe(observer);
  const MutexLock lock(observer_mutex_);
  observer_ = observer;
}

std::vector<SwitchedFile*> SwitchedFileSystem::open_files() {
  const MutexLock lock(mutex_);
  return {files_.begin(), files_.end()};
}

void SwitchedFileSystem::went_offline(const std::shared_ptr<OfflineView>& view) {
  for (auto* file : open_files()) file->went_offline(view);
}

void SwitchedFileSystem::leaving(const std::shared_ptr<OfflineView>& view) {
  for (auto* file : open_files()) {
    const bool was_orphan = file->orphanage() != nullptr;
    file->leaving(view);
    const MutexLock lock(mutex_);
    if (!was_orphan && file->orphanage()) orphans_.emplace(file->ino(), file);
  }
}

void SwitchedFileSystem::went_online(const std::vector<delegations::Relocation>& used_offline) {
  for (auto* file : open_files()) file->went_online();
  std::vector<Ino> inos{root_ino};
  for (const auto& each : used_offline) inos.push_back(each.ino);
  const MutexLock lock(observer_mutex_);
  if (observer_ == nullptr) return;
  for (const auto ino : inos) observer_->suspect(ino);
  observer_->let_go(inos);
}

// Other programs of this device may use a share's offline cache too, but a job has its own.
Time SwitchedFileSystem::offline_until() const {
  return settings_.is_for_job ? Clock::now() + 1s : Time();
}

template <class Step>
auto SwitchedFileSystem::on_inode(Ino ino, const Step& step) {
  return home_.perform([&](OfflineView* view) {
    std::shared_ptr<OfflineView> kept;
    if (const MutexLock lock(mutex_); orphans_.contains(ino))
      kept = orphans_.find(ino)->second->orphanage();
    if (kept) view = kept.get();
    return view != nullptr ? step(view->files(), view->inner(ino), view) : step(*peer_, ino, view);
  });
}

FileSystem::Found SwitchedFileSystem::find_offline(OfflineView& view, Ino directory,
                                                   const std::string& name) {
  const auto found = view.files().find(view.inner(directory), name);
  return {view.outer(found.ino, directory, name, found.type), offline_until(), found.type};
}

FileSystem::Found SwitchedFileSystem::find(Ino directory, const std::string& name) {
  return home_.perform([&](OfflineView* view) {
    return view != nullptr ? find_offline(*view, directory, name) : peer_->find(directory, name);
  });
}

FileSystem::Seen SwitchedFileSystem::status(Ino ino) {
  return on_inode(ino, [&](FileSystem& files, Ino own, OfflineView* view) {
    const auto seen = files.status(own);
    return view != nullptr ? Seen{view->renumbered(ino, seen.status), offline_until()} : seen;
  });
}

std::vector<FileSystem::Entry> SwitchedFileSystem::list(Ino directory) {
  return on_inode(directory, [&](FileSystem& files, Ino own, OfflineView* view) {
    if (view == nullptr) return files.list(own);
    const auto parent = std::max(view->place_of(directory).first, root_ino);
    std::vector<Entry> entries{{".", view->number_of(directory), S_IFDIR},
                               {"..", view->number_of(parent), S_IFDIR}};
    for (const auto& [name, inner, status] : files.list_with_status(own)) {
      const auto type = status.st_mode & S_IFMT;
      entries.push_back({name, view->number_of(view->outer(inner, directory, name, type)), type});
    }
    return entries;
  });
}

std::vector<FileSystem::EntryWithStatus> SwitchedFileSystem::list_with_status(Ino directory) {
  return on_inode(directory, [&](FileSystem& files, Ino own, OfflineView* view) {
    auto entries = files.list_with_status(own);
    if (view == nullptr) return entries;
    for (auto& [name, ino, status] : entries) {
      ino = view->outer(ino, directory, name, status.st_mode & S_IFMT);
      status = view->renumbered(ino, status);
    }
    return entries;
  });
}

std::string SwitchedFileSystem::read_link(Ino ino) {
  return on_inode(ino,
                  [](FileSystem& files, Ino own, OfflineView*) { return files.read_link(own); });
}

void SwitchedFileSystem::check_access(Ino ino, int wanted) {
  on_inode(ino, [&](FileSystem& files, Ino own, OfflineView*) { files.check_access(own, wanted); });
}

std::pair<Ino, std::string> SwitchedFileSystem::place_of(Ino ino) {
  return home_.perform([&](OfflineView* view) {
    return view != nullptr ? view->place_of(ino) : peer_->place_of(ino);
  });
}

struct statvfs SwitchedFileSystem::space() {
  return on_inode(root_ino, [](FileSystem& files, Ino, OfflineView*) { return files.space(); });
}

Ino SwitchedFileSystem::make(Ino directory, const std::string& name, std::uint32_t mode,
                             const std::string& target) {
  return on_inode(directory, [&](FileSystem& files, Ino own, OfflineView* view) {
    const auto made = files.make(own, name, mode, target);
    return view != nullptr ? view->outer(made, directory, name, mode & S_IFMT) : made;
  });
}

void SwitchedFileSystem::link(Ino ino, Ino directory, const std::string& name) {
  home_.perform([&](OfflineView* view) {
    if (view == nullptr) return peer_->link(ino, directory, name);
    if (find_offline(*view, directory, name).ino != 0) refuse(EEXIST);
    copy_file(view->files(), view->inner(ino), view->inner(directory), name);
  });
}

void SwitchedFileSystem::remove(Ino directory, const std::string& name, bool is_directory) {
  on_inode(directory, [&](FileSystem& files, Ino own, OfflineView* view) {
    const auto removed = view != nullptr ? find_offline(*view, directory, name).ino : 0;
    files.remove(own, name, is_directory);
    if (removed != 0) view->note_removed(removed);
  });
}

void SwitchedFileSystem::rename(Ino directory, const std::string& name, Ino new_directory,
                                const std::string& new_name, unsigned flags) {
  home_.perform([&](OfflineView* view) {
    if (view == nullptr) return peer_->rename(directory, name, new_directory, new_name, flags);
    if ((flags & RENAME_EXCHANGE) != 0) refuse(EINVAL);
    const auto moved = find_offline(*view, directory, name).ino;
    const auto replaced = find_offline(*view, new_directory, new_name).ino;
    view->files().rename(view->inner(directory), name, view->inner(new_directory), new_name, flags);
    if (replaced != 0) view->note_removed(replaced);
    if (moved != 0) view->note_renamed(moved, new_directory, new_name);
  });
}

void SwitchedFileSystem::change(Ino ino, const Change& change, bool is_writer) {
  on_inode(ino, [&](FileSystem& files, Ino own, OfflineView* view) {
    if (view != nullptr) view->note_changed(ino);
    files.change(own, change, is_writer);
  });
}

std::unique_ptr<FileHandle> SwitchedFileSystem::wrap(Ino ino, int flags,
                                                     std::unique_ptr<FileHandle> opened,
                                                     const OfflineView* view) {
  auto file = std::make_unique<SwitchedFile>(owner_, ino, flags, std::move(opened), view);
  const MutexLock lock(mutex_);
  files_.insert(file.get());
  return file;
}

std::unique_ptr<FileHandle> SwitchedFileSystem::open(Ino ino, int flags) {
  return home_.perform([&](OfflineView* view) {
    if (view == nullptr) return wrap(ino, flags, peer_->open(ino, flags), view);
    if ((flags & O_TRUNC) != 0) view->note_changed(ino);
    return wrap(ino, flags, view->files().open(view->inner(ino), flags), view);
  });
}

std::unique_ptr<FileHandle> SwitchedFileSystem::create(Ino directory, const std::string& name,
                                                       int flags, std::uint32_t permissions) {
  return on_inode(directory, [&](FileSystem& files, Ino own, OfflineView* view) {
    auto opened = files.create(own, name, flags, permissions);
    const auto ino =
        view != nullptr ? view->outer(opened->ino(), directory, name, S_IFREG) : opened->ino();
    if (view != nullptr) view->note_changed(ino);
    return wrap(ino, flags, std::move(opened), view);
  });
}

std::string SwitchedFileSystem::get_xattr(Ino ino, const std::string& name) {
  return on_inode(
      ino, [&](FileSystem& files, Ino own, OfflineView*) { return files.get_xattr(own, name); });
}

std::string SwitchedFileSystem::list_xattrs(Ino ino) {
  return on_inode(ino,
                  [](FileSystem& files, Ino own, OfflineView*) { return files.list_xattrs(own); });
}

void SwitchedFileSystem::set_xattr(Ino ino, const std::string& name,
                                   const std::optional<std::string>& value, int flags) {
  on_inode(ino, [&](FileSystem& files, Ino own, OfflineView*) {
    files.set_xattr(own, name, value, flags);
  });
}

void SwitchedFileSystem::sync_directory(Ino directory) {
  on_inode(directory, [](FileSystem& files, Ino own, OfflineView*) { files.sync_directory(own); });
}

void SwitchedFileSystem::sync_tree(Ino ino) {
  home_.perform([&](const OfflineView* view) {
    if (view != nullptr) throw Error(Errc::unreachable, "its home does not answer", EIO);
    peer_->sync_tree(ino);
  });
}

void SwitchedFileSystem::await_changes() {
  peer_->await_changes();
  if (!peer_->is_connected()) home_.await_home();
}

void SwitchedFileSystem::close() {
  home_.stop();
  peer_->close();
  if (!settings_.on_warning) return;
  const auto sent = as_result([&] { return log_->send(opened_at_); });
  if (!sent && sent.error().code() != Errc::unreachable) throw Error(sent.error());
  if (!sent) return settings_.on_warning(sent.error());
  for (const auto& [path, copy] : sent->copies)
    settings_.on_warning({Errc::already_exists, describe_copy(path, copy)});
  if (!sent->refusals.empty()) throw Error(sent->refusals.front());
}

}  // namespace ferry::detail
