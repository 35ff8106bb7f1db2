#include "fsapi/backends/store/cache/snapshot_writer.hpp"

#include <unistd.h>

#include "fsapi/backends/store/blob.hpp"
#include "fsapi/vfs/limits.hpp"
#include "persistence/base/file_io.hpp"

namespace ferry::detail {

void SnapshotWriter::write(CacheLock& lock, const CacheSnapshot& snapshot, const std::string& top) {
  const bool keeps_all = link_.connection().offline_use == OfflineUse::known;
  SnapshotImport import(catalog_, queue_, origins_, snapshot.entries, top,
                        keeps_all ? SnapshotImport::Scope::all : SnapshotImport::Scope::pinned);
  try {
    // Changes come first, as the rest can be fetched again.
    for (const bool is_change : {true, false}) {
      monitor_.run_unlocked(lock, [&] {
        for (auto& [index, file] : import.new_files()) {
          const auto& entry = snapshot.entries[index];
          if (entry.is_dirty != is_change) continue;
          // A job does not outlast a power cut, but no empty blob may then replace a good file.
          file.is_durable = !keeps_all || (is_change && !entry.doubt->is_new);
          const auto written =
              as_result([&, index = index, file = &file] { write_blob(snapshot, index, *file); });
          if (!written && is_change) throw Error(written.error());
          if (!written) file.written = {};
        }
      });
    }
  } catch (const Error&) {
    import.abandon();
    storage_.notify_and_try_commit();
    throw;
  }
  import.apply(Instant::now());
  if (!std::exchange(catalog_.head.was_reached, true)) catalog_.touch_head();
  space_.make_room(0);
  link_.activate();
  monitor_.notify();
  storage_.sync(lock);
}

void SnapshotWriter::write_blob(const CacheSnapshot& snapshot, std::size_t index,
                                SnapshotImport::NewFile& file) const {
  const auto& entry = snapshot.entries[index];
  Descriptor blob;
  const auto open = [&] {
    blob = open_blob(storage_.blob_of(file.item->id));
    if (::ftruncate(blob.get(), static_cast<off_t>(entry.size)) != 0)
      throw Error::from_errno(errno, "cannot write to the cache");
  };
  const auto put = [&](const Extent& extent) {
    const auto range = extent.range().within({0, entry.size});
    if (range.empty()) return;
    if (!blob) open();
    write_fully(blob, range.begin, std::string_view(extent.bytes).substr(0, range.size()));
    file.written.add(range);
  };
  if (entry.is_dirty || !entry.zeros.empty()) open();
  // Without these bytes the file is still right, but must be fetched before it is read.
  std::ignore = as_result([&] {
    const auto earlier =
        file.kept.empty() ? Descriptor() : open_blob(storage_.blob_of(file.earlier->id));
    for (const auto& range : file.kept.inside()) {
      for (auto at = range.begin; at < range.end; at += limits::mib) {
        Extent piece{at, std::string(std::min<std::uint64_t>(range.end - at, limits::mib), '\0')};
        read_fully(earlier, at, piece.bytes);
        put(piece);
      }
    }
  });
  for (const auto& extent : entry.bytes) put(extent);
  if (snapshot.read_bytes) snapshot.read_bytes(index, put);
  if (blob && file.is_durable && ::fdatasync(blob.get()) != 0)
    throw Error::from_errno(errno, "cannot write to this disk");
}

}  // namespace ferry::detail
