#include "fsapi/session/detached/task_blocks.hpp"

#include "actors/runtime/system_actor.hpp"
#include "fsapi/session/leased_use.hpp"
#include "fsapi/session/open_files.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

/// SavedBlocks::dirty is a list of these. This is a stored format.
struct DirtyFile {
  Address file;
  std::string name;
  std::optional<RemoteRef> reader;
  std::optional<RemoteRef> writer;
  FileChanges changes;
  FERRY_FIELDS(file, name, reader, writer, changes)
};

std::vector<DirtyFile> dirty_files_in(const Payload& dirty) {
  return dirty.bytes.empty() ? std::vector<DirtyFile>()
                             : read_message<std::vector<DirtyFile>>(dirty);
}

/// A file of this node, through a grant that another node has named.
class GrantedFile {
 public:
  GrantedFile(OpenFiles& open_files, const std::optional<RemoteRef>& grant, int forbidden_mode)
      : session_{.grant = grant.value_or(nullptr)}, use_(open_files) {
    const auto* own = grant ? Granted::as<FileGrant>(*grant) : nullptr;
    if (own == nullptr || own->access_mode == forbidden_mode) throw grant_has_ended();
    session_.access_mode = own->access_mode;
    session_.file = OpenFiles::authority_of(session_);
  }

  std::uint64_t perform(Operation operation) {
    if (operation.offset > limits::file_bytes - operation.data.size())
      throw Error(Errc::limit, "that is past the largest size of a file", EFBIG);
    if (!use_.perform(session_, operation)) throw grant_has_ended();
    return value_or_throw(*operation.result);
  }

  std::string read(Range range) {
    std::string bytes(std::min(range.size(), limits::task_block_bytes), '\0');
    std::size_t done = 0;
    for (std::size_t count = 1; count > 0 && done < bytes.size(); done += count) {
      const auto piece =
          std::span(bytes).subspan(done, std::min(bytes.size() - done, limits::atomic_bytes));
      count = perform({.kind = Operation::Kind::read,
                       .offset = range.begin + done,
                       .buffer = std::as_writable_bytes(piece)});
    }
    bytes.resize(done);
    return bytes;
  }

  void write(const Extent& extent, const Author& author) {
    const auto data = std::as_bytes(std::span(extent.bytes));
    for (std::size_t done = 0; done < data.size(); done += limits::atomic_bytes) {
      const auto piece = data.subspan(done, std::min(data.size() - done, limits::atomic_bytes));
      perform({.kind = Operation::Kind::write,
               .offset = extent.offset + done,
               .data = piece,
               .author = author});
    }
  }

  void truncate(std::uint64_t size, const Author& author) {
    perform({.kind = Operation::Kind::command,
             .offset = size,
             .action = Action::truncate,
             .author = author});
  }

 private:
  SessionImage session_;
  LeasedUse use_;
};

bool is_as_assumed(OpenFiles& open_files, const DirtyFile& dirty) {
  const auto& changes = dirty.changes;
  if (changes.assumed_size) {
    GrantedFile file(open_files, dirty.reader ? dirty.reader : dirty.writer, O_ACCMODE);
    if (file.perform({.kind = Operation::Kind::size}) != changes.assumed_size) return false;
  }
  if (changes.assumed_bytes.empty()) return true;
  GrantedFile file(open_files, dirty.reader, O_WRONLY);
  return std::ranges::all_of(changes.assumed_bytes, [&](const FileChanges::Assumption& each) {
    return FileChanges::Assumption::of(each.range.begin, file.read(each.range)) == each;
  });
}

void make_changes(OpenFiles& open_files, const Author& author, const DirtyFile& dirty) {
  const auto& changes = dirty.changes;
  if (!changes.shortest && changes.writes.empty()) return;
  GrantedFile file(open_files, dirty.writer, O_RDONLY);
  if (changes.shortest) file.truncate(*changes.shortest, author);
  for (const auto& extent : changes.writes) file.write(extent, author);
  if (changes.shortest) file.truncate(changes.end, author);
}

}  // namespace

TaskBlocks::TaskBlocks(const SavedBlocks& saved) {
  std::map<Address, CleanBytes> clean;
  if (!saved.clean->empty()) clean = value_or_throw(decode<decltype(clean)>(*saved.clean));
  MutexLock lock(mutex_);
  for (auto& [file, name, reader, writer, changes] : dirty_files_in(saved.dirty))
    files_[file] = {FileCopy(clean[file], std::move(changes)), name, reader, writer};
  for (const auto& [file, bytes] : clean) {
    if (!files_.contains(file)) files_[file].copy = FileCopy(bytes, {});
    memory_ += files_[file].copy.memory();
  }
  lock.unlock();
  if (saved.is_committed) committed();
}

TaskBlocks::Entry& TaskBlocks::entry_of(const SessionImage& session) {
  auto& entry = files_[session.file];
  if (entry.name.empty()) entry.name = session.name;
  // The earliest grant is the likeliest to be in the home's checkpoint, and so to outlast a
  // restart.
  if (!entry.reader && session.access_mode != O_WRONLY) entry.reader = session.grant;
  if (!entry.writer && session.access_mode != O_RDONLY) entry.writer = session.grant;
  return entry;
}

void TaskBlocks::keep(const SessionImage& session) {
  const MutexLock lock(mutex_);
  entry_of(session).is_open = true;
}

SavedBlocks TaskBlocks::save() {
  const MutexLock lock(mutex_);
  std::erase_if(files_, [](const auto& each) {
    return !each.second.is_open && !each.second.copy.is_dirty();
  });
  std::map<Address, CleanBytes> clean;
  std::vector<DirtyFile> dirty;
  memory_ = 0;
  for (auto& [file, entry] : files_) {
    entry.is_open = false;
    memory_ += entry.copy.memory();
    clean[file] = entry.copy.clean_bytes();
    if (entry.copy.is_dirty())
      dirty.push_back({file, entry.name, entry.reader, entry.writer, entry.copy.changes()});
  }
  return {std::make_shared<const std::string>(encode(clean).bytes), encode(dirty)};
}

void TaskBlocks::committed() {
  const MutexLock lock(mutex_);
  for (auto& [file, entry] : files_) {
    entry.copy.commit();
    entry.reader = entry.writer = std::nullopt;
  }
}

bool TaskBlocks::is_dirty() const {
  const MutexLock lock(mutex_);
  return std::ranges::any_of(files_, [](const auto& each) { return each.second.copy.is_dirty(); });
}

void write_dirty_blocks(OpenFiles& open_files, const Author& author, const Payload& dirty) {
  const auto files = dirty_files_in(dirty);
  for (const auto& file : files) {
    if (!is_as_assumed(open_files, file))
      throw Error(Errc::busy, file.name + " has changed since the task made its copy");
  }
  for (const auto& file : files) {
    const auto made = as_result([&] { make_changes(open_files, author, file); });
    if (!made) throw made.error().within("cannot write " + file.name);
  }
}

}  // namespace ferry::detail
