#include "fsapi/backends/disk/disk_export.hpp"

#include <cstdio>
#include <fstream>

#include "fsapi/backends/disk/disk_handle.hpp"
#include "fsapi/backends/disk/write_sets.hpp"
#include "fsapi/disk/disk_paths.hpp"
#include "fsapi/disk/incomplete_files.hpp"
#include "fsapi/session/home/home_disk.hpp"
#include "fsapi/session/open_files.hpp"
#include "fsapi/vfs/limits.hpp"
#include "fsapi/vfs/open_flags.hpp"
#include "fsapi/vfs/permissions.hpp"
#include "persistence/base/finally.hpp"

namespace ferry::detail {
namespace {

namespace op = delegations;

/// The directory whose names an operation uses, or else the inode that it is about, or else 0.
Ino subject_of(const op::Operation& operation) {
  const auto subject = [](const auto& each) -> Ino {
    if constexpr (requires { each.directory; }) {
      return each.directory;
    } else if constexpr (requires { each.ino; }) {
      return each.ino;
    } else {
      return 0;
    }
  };
  return std::visit(subject, operation);
}

bool never_waits(const op::Operation& operation) {
  return op::is_one_of<op::Hello, op::Renew, op::Release, op::Resume, op::Forget, op::Hold,
                       op::Close, op::GetSpace, op::Lock, op::TestLock, op::Leave,
                       op::GrantDirectory>(operation);
}

/// A delegation knows neither policies nor relaxations.
bool needs_range_leases(const Consistency& consistency) {
  return consistency.policy.value_or(Policy::adaptive) != Policy::adaptive ||
         consistency.relaxation > std::chrono::milliseconds::zero();
}

const Descriptor& descriptor_of(FileHandle& handle) {
  return static_cast<DiskHandle&>(handle).descriptor();
}

}  // namespace

ServedGrant export_disk(ExportServers& servers, const DiskParts& parts, const Descriptor& root,
                        const ExportSettings& settings, GrantSubtree grant_directory,
                        const Hidden& hidden) {
  DiskExport::Source source{parts, Descriptor(checked(::fcntl(root.get(), F_DUPFD_CLOEXEC, 0))),
                            std::nullopt, hidden.names, std::move(grant_directory)};
  if (struct stat status{}; !hidden.directory.empty()) {
    checked(::stat(hidden.directory.c_str(), &status));
    source.hidden = key_of(status);
  }
  return servers.start(settings, [&](CacheDelegations& cache, const std::function<void()>& wake) {
    return std::make_unique<DiskExport>(std::move(source), settings, cache, wake);
  });
}

DiskExport::DiskExport(Source source, const ExportSettings& settings, CacheDelegations& delegations,
                       std::function<void()> wake)
    : Export(settings),
      delegations_(delegations),
      grant_directory_(std::move(source.grant_directory)),
      hides_any_(source.hidden || !source.excluded.empty()),
      files_(source.parts, std::move(source.root), reserve_,
             {.on_replaced =
                  [this](Ino ino) {
                    replaced_.push_back(ino);
                    forget(ino);
                  },
              .search = [this](Ino ino) { return watches_.search(ino); }}),
      inodes_(files_.inodes()),
      watches_(files_.access(), inodes_, source.hidden, std::move(source.excluded),
               std::move(wake)),
      poller_(inodes_, watches_),
      delegator_(files_.access(), inodes_, watches_, poller_, delegations, settings.access) {}

DelegationTable::Needs DiskExport::needs_of(const op::Operation& operation) {
  if (never_waits(operation)) return {};
  const auto mode = is_change(operation) ? Mode::write : Mode::read;
  DelegationTable::Needs needs;
  const auto add = [&](Ino ino) {
    if (const auto key = key_for(ino)) needs[*key] = mode;
  };
  const auto add_entry = [&](Ino directory, const std::string& name) {
    if (const auto entry = delegator_.entry_at(*inodes_.open(directory), {directory, name})) {
      needs[key_of(entry->identity)] = mode;
    }
  };
  const auto add_entries = [&](Ino directory, std::size_t most) {
    if (auto entries = delegator_.needs_to_list(directory, most)) needs.merge(*entries);
  };
  const auto cases = Overloaded{
      [&](const op::Find& find) {
        add_entries(find.directory, limits::listed_ahead_entries);
        add_entry(find.directory, find.name);
      },
      [&](const op::List& list) {
        add_entries(list.directory, list.is_speculative ? limits::listed_ahead_entries : SIZE_MAX);
      },
      [&](const op::Read& reading) {
        for (const auto& piece : reading.pieces) add(piece.ino);
      },
      [&](const op::SyncTree&) { needs[DelegationTable::every_inode] = mode; },
      [&](const op::Link& link) { add(link.ino); },
      [&](const op::Remove& remove) { add_entry(remove.directory, remove.name); },
      [&](const op::Rename& rename) {
        add(rename.new_directory);
        add_entry(rename.directory, rename.name);
        add_entry(rename.new_directory, rename.new_name);
      },
      [](const auto&) {},
  };
  std::visit(cases, operation);
  add(subject_of(operation));
  return needs;
}

/// For the operations that need nothing of the disk's own.
template <class Other>
void DiskExport::serve(const Other& /*operation*/, const Call& call) {
  const auto& operation = call.request.operation;
  const auto ino = subject_of(operation);
  // inotify reports the close of any descriptor that could write.
  if (op::is_one_of<op::TestLock>(operation)) touched_.emplace(ino, "");
  perform_shared(call);
  const auto* held = held_file(ino);
  if (held != nullptr && held->has_writers && !held->writer) touched_.emplace(ino, "");
}

void DiskExport::perform(const op::Request& request, DelegationTable::Reservation reservation,
                         op::Response& response) {
  const Call call{request, reservation, response};
  const Finally refilled([&] {
    reserve_.set_patient(false);
    reserve_.refill();
  });
  const auto subject = subject_of(request.operation);
  const bool changes = is_change(request.operation);
  notice_outside_changes();
  if (changes && poller_.before_own_change(subject)) delegator_.recall({subject});
  touched_.clear();
  if (changes) touched_.emplace(subject, "");
  reserve_.set_patient(request.is_deferred);
  const auto served = as_result(
      [&] { std::visit([&](const auto& each) { serve(each, call); }, request.operation); });
  reserve_.set_patient(false);
  // What a failed change has done in part is treated like anyone else's change.
  if (!touched_.empty()) {
    const auto which = changes ? OwnEvents::all : OwnEvents::closes;
    delegator_.recall(watches_.take_changes(served ? touched_ : std::set<EntryName>(), which));
  }
  value_or_throw(served);
  if (!changes) return;
  if (!request.is_deferred) describe_changed(call);
  poller_.after_own_change(subject);
  if (const auto* made = std::get_if<op::Made>(&response.outcome)) {
    poller_.after_own_change(made->ino);
  }
}

void DiskExport::perform_shared(const Call& call) {
  Export::perform(call.request, call.reservation, call.response);
}

void DiskExport::describe_changed(const Call& call) {
  for (const auto& [ino, name] : touched_) {
    if (!name.empty() || !inodes_.has(ino)) continue;
    try {
      delegator_.delegate(call.reservation, ino, call.response);
    } catch (const Error&) {
      delegator_.recall({ino});  // Its last name in this tree has gone.
    }
  }
}

bool DiskExport::prepare_for_batch(const op::Write& write) {
  const auto key = write.author ? key_for(write.ino) : std::nullopt;
  const auto home = key ? files_.access().home_disk_of(*key) : nullptr;
  return home && home->begin_appends_for_cache(*write.author);
}

WriteSet DiskExport::write_set_of(const op::Operation& change) {
  return write_set_on_disk(inodes_, change);
}

void DiskExport::note_unstored(const op::Write& write, const Error& cause) {
  // The write of a task that has been rolled back is not missed.
  if (!inodes_.has(write.ino) || cause.code() == Errc::actor_gone) return;
  const auto identity = inodes_.identity_of(write.ino);
  files_.access().parts().incomplete_files->note_failure(identity, write.extents, cause);
  if (const auto home = files_.access().home_disk_of(key_of(identity))) {
    home->disk().add_writeback_error(cause.within("its home could not store an earlier write"));
  }
}

std::optional<InodeKey> DiskExport::key_for(Ino ino) {
  return inodes_.has(ino) ? std::optional(inodes_.key_of(ino)) : std::nullopt;
}

void DiskExport::notice_outside_changes() {
  delegator_.recall(watches_.take_changes());
  delegator_.recall(poller_.take_changes());
}

void DiskExport::add_notices(op::Response& response) {
  for (const auto ino : std::exchange(replaced_, {})) response.recalls.push_back({ino});
  response.moves = watches_.take_moves();
  // The version counts only what inotify reports.
  response.disk_version = poller_.due() == never ? watches_.taken_version() : 0;
}

std::uint64_t DiskExport::free_bytes() {
  const bool knows_too_many = inodes_.size() + 2 * limits::unanswered_calls > limits::known_inodes;
  return reserve_.is_short() || knows_too_many ? 0 : delegator_.room();
}

bool DiskExport::can_keep(FileHandle& handle) { return reserve_.can_keep(descriptor_of(handle)); }

// umask() can only be read by changing it, which other threads would see.
std::uint32_t DiskExport::umask() {
  constexpr std::string_view label = "Umask:";
  std::ifstream status("/proc/self/status");
  for (std::string line; std::getline(status, line);) {
    if (line.starts_with(label)) {
      return static_cast<std::uint32_t>(std::strtoul(&line[label.size()], nullptr, 8));
    }
  }
  return 022;
}

ServedGrant DiskExport::grant_directory(Ino own, const std::string& path, Access access) {
  if (!grant_directory_ || hides_any_) refuse(EPERM);
  return grant_directory_(files_.subtree(own), path, access);
}

std::uint64_t DiskExport::write(FileHandle& handle, std::optional<std::uint64_t> offset,
                                std::span<const std::byte> data,
                                const std::optional<Author>& author) {
  return static_cast<DiskHandle&>(handle).write_as(author, offset, data);
}

void DiskExport::change(Ino own, const Change& change, bool is_writer,
                        const std::optional<Author>& author) {
  files_.change_as(author, own, change, is_writer);
}

void DiskExport::serve(const op::Hello& hello, const Call& call) {
  inodes_.adopt({}, hello.least_free);
  // Each is adopted after its directory. A file that is found by its name comes before a known one,
  // whose inode number it may have been given since.
  std::multimap<Ino, const op::KnownInode*> by_parent;
  for (const auto& known : hello.known) by_parent.emplace(known.parent, &known);
  std::vector<op::KnownInode> unchecked;
  for (std::vector<Ino> directories{root_ino}; !directories.empty();) {
    const auto directory = directories.back();
    directories.pop_back();
    while (const auto entry = by_parent.extract(directory)) {
      const auto& known = *entry.mapped();
      const bool has_entries = by_parent.contains(known.ino);
      if (known.identity == Identity() || hides_any_) {
        adopt_if_there(known);
      } else if (has_entries) {
        inodes_.adopt({known}, 0);
      } else {
        unchecked.push_back(known);
      }
      if (has_entries) directories.push_back(known.ino);
    }
  }
  inodes_.adopt(unchecked, 0);
  perform_shared(call);
}

/// Goes by the name, which cannot lead into what is hidden.
void DiskExport::adopt_if_there(op::KnownInode known) {
  const auto status = as_result(
      [&] { return delegator_.entry_at(*inodes_.open(known.parent), {known.parent, known.name}); });
  if (!status || !*status) return;
  if (known.identity == Identity()) known.identity = (*status)->identity;
  if (known.identity == (*status)->identity) inodes_.adopt({known}, 0);
}

void DiskExport::serve(const op::Renew& renew, const Call& /*call*/) {
  if (renew.revalidates) delegator_.recall(poller_.poll());
}

void DiskExport::serve(const op::Release& release, const Call& /*call*/) {
  for (const auto& [ino, keep] : release.released) {
    if (keep != Right::none) continue;
    poller_.remove(ino);
    watches_.expect_renames(ino);
  }
}

void DiskExport::serve(const op::Forget& forgotten, const Call& /*call*/) {
  for (const auto ino : forgotten.inos) forget(ino);
}

void DiskExport::forget(Ino ino) {
  if (ino == root_ino || !inodes_.has(ino)) return;
  delegations_.drop(inodes_.key_of(ino));
  close(ino);
  poller_.remove(ino);
  watches_.forget(ino);
  inodes_.forget(ino);
}

void DiskExport::forget_if_gone(Ino ino, const Descriptor& opened) {
  struct stat status{};
  if (::fstat(opened.get(), &status) != 0 || status.st_nlink > 0) return;
  const auto* held = held_file(ino);
  if (held == nullptr || (!held->reader && !held->writer)) forget(ino);
}

void DiskExport::serve(const op::Close& closing, const Call& /*call*/) {
  const auto* held = held_file(closing.ino);
  if (held == nullptr) return;
  touched_.emplace(closing.ino, "");
  const auto handle = held->reader ? held->reader : held->writer;
  close(closing.ino);
  if (handle) forget_if_gone(closing.ino, descriptor_of(*handle));
}

void DiskExport::serve(const op::Lock& lock, const Call& call) {
  // The LockTable opens the file to write, and closes it once nobody has a lock.
  touched_.emplace(lock.ino, "");
  perform_shared(call);
  if (lock.lock.kind == FileLock::Kind::none) return;
  // The last holder may have been a program here, which wrote before it let go.
  touched_.clear();
  notice_outside_changes();
}

void DiskExport::serve(const op::Leave& leave, const Call& call) {
  delegator_.describe_settled(leave.inos, call.response);
  notice_outside_changes();
}

void DiskExport::serve(const op::Find& find, const Call& call) {
  delegator_.find(call.reservation, {find.directory, find.name}, call.response);
}

void DiskExport::serve(const op::List& list, const Call& call) {
  delegator_.list(call.reservation, list, call.response);
}

void DiskExport::serve(const op::GetStatus& get, const Call& call) {
  delegator_.delegate(call.reservation, get.ino, call.response);
}

void DiskExport::serve(const op::Read& reading, const Call& call) {
  for (const auto& piece : reading.pieces) {
    if (!delegations_.holds(inodes_.key_of(piece.ino))) {
      delegator_.delegate(call.reservation, piece.ino, call.response);
    }
    poller_.note_read(piece.ino);
    read(piece, call.response);
  }
}

void DiskExport::serve(const op::OpenSession& open, const Call& call) {
  const bool writes = open.options.access_mode != O_RDONLY;
  const auto key = inodes_.key_of(open.ino);
  const bool has_sessions = files_.access().home_disk_of(key) != nullptr;
  if (writes) touched_.emplace(open.ino, "");
  perform_shared(call);
  // The task's next request may remove the file before its journal has this grant.
  if (const auto home = files_.access().home_disk_of(key); home && call.request.permit) {
    home->disk().remember();
  }
  // The other sessions must hear if this writer's node is lost, and only range leases tell them. A
  // recorded task, which has a permit, is replayed instead.
  const bool must_report_loss = writes && has_sessions && !call.request.permit;
  const auto by_default =
      or_else(settings().consistency, files_.access().parts().open_files.consistency());
  if (must_report_loss || needs_range_leases(or_else(open.options.consistency(), by_default))) {
    delegator_.recall({open.ino});
  }
}

void DiskExport::serve(const op::SyncTree& /*sync*/, const Call& call) {
  // The other caches' changes are home by now, and nobody should wait while the disk is flushed.
  delegations_.end(call.reservation);
  perform_shared(call);
}

/// Before a change after which the file could not be opened by its name. The cache defers only a
/// few of those, so they may use the descriptors that are otherwise left free.
void DiskExport::hold_for_good(Ino ino, const Call& call) {
  auto* held = held_file(ino);
  if (held == nullptr) return;
  const auto keep = [&](std::shared_ptr<FileHandle>& kept, int access_mode) {
    auto handle = handle_for(ino, access_mode);
    if (!call.request.is_deferred && !can_keep(*handle)) refuse(ENFILE);
    kept = std::move(handle);
  };
  if (held->has_readers && !held->reader) keep(held->reader, O_RDONLY);
  if (held->has_writers && !held->writer) keep(held->writer, O_WRONLY);
}

Ino DiskExport::touch_entry(const EntryName& place) {
  const auto status = status_at(*inodes_.open(place.first), place.second);
  if (watches_.is_excluded(place) || (status && watches_.is_hidden(status->identity)))
    refuse(EACCES);
  const auto ino = status ? watches_.learn(place, *status) : 0;
  touched_.insert({place, {place.first, ""}, {ino, ""}});
  return ino;
}

void DiskExport::serve(const op::Make& make, const Call& call) {
  const auto mode = allowed_mode(make);
  const auto permissions = mode & ~std::uint32_t{S_IFMT};
  const auto ino = make.ino;
  if (ino == 0 || !op::is_numbered_by_cache(ino) || inodes_.has(ino)) refuse(EINVAL);
  const EntryName place{make.directory, make.name};
  if (watches_.is_excluded(place)) refuse(EACCES);
  const bool is_deferred = call.request.is_deferred;
  touched_.insert({place, {ino, ""}});
  const bool must_hold = S_ISREG(mode) && make.holds && !owner_can_reopen(permissions);
  if (must_hold && !is_deferred && !reserve_.can_keep(files_.access().duplicate(files_.root()))) {
    refuse(ENFILE);
  }

  std::shared_ptr<FileHandle> file;
  if (S_ISREG(mode)) {
    file = files_.create_numbered(place, O_RDWR, permissions, ino);
  } else if (files_.make_numbered(place, mode, make.target, ino) == 0) {
    refuse(ESTALE);
  }
  watches_.add_name(place, ino);
  const auto made = inodes_.open(ino);
  auto status = status_at(*made);
  if (!status) refuse(ESTALE);
  // The caller's umask has been applied, and this process's must not be.
  if ((permissions & ~status->mode) != 0) {
    ::chmod(made->proc_path().c_str(), permissions | (status->mode & S_ISGID));
  }
  if (is_deferred) set_times(*made, make.at, make.at);
  if (S_ISDIR(mode)) watches_.watch(ino, *made);
  if (file && make.holds) hold_new(ino, must_hold || can_keep(*file) ? file : nullptr);
  if (is_deferred || delegator_.can_defer_on(*status, *made)) delegator_.delegate_new(ino, *status);
  call.response.outcome = op::Made{ino};
  if (!is_deferred) return;
  delegator_.check_room(make.directory);
  call.response.delegations.push_back({ino, Right::none, std::move(*status)});
}

void DiskExport::serve(const op::Link& link, const Call& call) {
  const EntryName place{link.directory, link.name};
  if (watches_.is_excluded(place)) refuse(EACCES);
  touched_.insert({place, {link.ino, ""}});
  perform_shared(call);
  watches_.add_name(place, link.ino);
  watches_.watch(link.ino, *inodes_.open(link.ino));
}

void DiskExport::serve(const op::Remove& remove, const Call& call) {
  check_entry_name(remove.name);
  const EntryName place{remove.directory, remove.name};
  const auto ino = touch_entry(place);
  call.response.outcome = op::Removed{ino};
  // The cache chose to remove what it knew of, and not what has taken its place since.
  if (call.request.is_deferred && ino == 0) return;
  if (call.request.is_deferred && ino != remove.expected) refuse(ESTALE);
  if (ino == 0) refuse(ENOENT);
  hold_for_good(ino, call);
  const auto removed = inodes_.open_in_place(ino);
  files_.remove(remove.directory, remove.name, remove.is_directory);
  watches_.remove_name(place);
  if (removed) forget_if_gone(ino, *removed);
}

void DiskExport::serve(const op::Rename& rename, const Call& call) {
  check_rename(rename);
  const EntryName from{rename.directory, rename.name};
  const EntryName to{rename.new_directory, rename.new_name};
  const bool exchanges = (rename.flags & RENAME_EXCHANGE) != 0;
  if (watches_.has_excluded_below(from) || (exchanges && watches_.has_excluded_below(to)))
    refuse(EACCES);
  const auto moved = touch_entry(from);
  const auto replaced = touch_entry(to);
  if (call.request.is_deferred && moved != rename.expected) refuse(ESTALE);
  if (moved == 0) refuse(ENOENT);
  const bool removes = replaced != 0 && replaced != moved && !exchanges;
  if (removes) hold_for_good(replaced, call);
  const auto removed = removes ? inodes_.open_in_place(replaced) : nullptr;
  files_.rename(rename.directory, rename.name, rename.new_directory, rename.new_name, rename.flags);
  call.response.outcome = op::Renamed{moved, replaced};
  if (moved == replaced) return;
  watches_.remove_name(from);
  watches_.add_name(to, moved);
  if (exchanges) watches_.add_name(from, replaced);
  if (removed) forget_if_gone(replaced, *removed);
}

void DiskExport::serve(const op::Write& writing, const Call& call) {
  perform_shared(call);
  if (!call.request.is_deferred) return;
  delegator_.check_room(writing.ino);
  files_.change(writing.ino, {.modified = writing.at}, /*is_writer=*/true);
}

void DiskExport::serve(const op::SetStatus& set, const Call& call) {
  if (set.change.mode && !owner_can_reopen(*set.change.mode)) hold_for_good(set.ino, call);
  perform_shared(call);
}

}  // namespace ferry::detail
