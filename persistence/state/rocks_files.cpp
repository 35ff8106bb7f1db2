#include "persistence/state/rocks_files.hpp"

#include <fcntl.h>

#include "persistence/base/descriptor.hpp"
#include "persistence/base/disk_space.hpp"

namespace ferry::detail {

using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;

/// Repeats `call`, which returns whether it worked and sets errno, while the reserve can make room
/// for it. Returns false if the files are frozen, by this failure or by an earlier one.
template <class SystemCall>
bool RocksFiles::change(int pieces_kept, const SystemCall& call) {
  while (failure_ == 0) {
    if (call()) return true;
    const int cause = errno;
    // If it is an inode that is lacking, the steps go on until a piece is gone.
    if (cause != EINTR && !(is_disk_full(cause) && reserve_.release_blocks(pieces_kept)))
      freeze(cause);
  }
  return false;
}

class RocksFiles::File final : public rocksdb::FSWritableFile {
 public:
  File(RocksFiles& files, std::string path)
      : files_(files),
        path_(std::move(path)),
        is_log_(path_.ends_with(".log")),
        pieces_kept_(path_.ends_with(".sst") ? pieces_kept_from_tables : 0) {
    files_.change(pieces_kept_, [&] {
      // The store holds the node's secret key, so no other user may read its files.
      const int number = ::open(path_.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
      if (number >= 0) file_ = Descriptor(number);
      return number >= 0;
    });
  }

  /// Gives back the room of a file that a frozen database has left useless. Logs and manifests are
  /// of use as far as they go; any other file only if it is whole.
  ~File() override {
    const bool is_record = is_log_ || path_.find("/MANIFEST-") != std::string::npos;
    if (file_ && files_.failure() != 0 && (stored_bytes_ == 0 || (is_cut_short_ && !is_record))) {
      ::unlink(path_.c_str());
    }
  }

  using FSWritableFile::Append;
  IOStatus Append(const rocksdb::Slice& data, const IOOptions&, IODebugContext*) override {
    claimed_bytes_ += data.size();
    for (auto rest = data.ToStringView(); !rest.empty();) {
      ssize_t count = 0;
      if (!files_.change(pieces_kept_, [&] {
            count = ::write(file_.get(), rest.data(), rest.size());
            return count >= 0;
          })) {
        is_cut_short_ = true;
        if (is_log_) drop_commit();
        break;
      }
      rest.remove_prefix(static_cast<std::size_t>(count));
      stored_bytes_ += static_cast<std::uint64_t>(count);
      if (is_log_) files_.log_bytes_of_commit_ += static_cast<std::uint64_t>(count);
    }
    return IOStatus::OK();
  }

  /// It syncs a frozen log too, which may hold commits from before the failure.
  IOStatus Sync(const IOOptions&, IODebugContext*) override {
    if (!file_ || ::fdatasync(file_.get()) == 0) return IOStatus::OK();
    files_.freeze(errno);
    is_cut_short_ = true;
    if (is_log_) files_.has_failed_sync_ = true;
    return IOStatus::OK();
  }

  IOStatus Flush(const IOOptions&, IODebugContext*) override { return IOStatus::OK(); }
  IOStatus Close(const IOOptions&, IODebugContext*) override { return IOStatus::OK(); }
  [[nodiscard]] bool IsSyncThreadSafe() const override { return true; }
  std::uint64_t GetFileSize(const IOOptions&, IODebugContext*) override { return claimed_bytes_; }

 private:
  void drop_commit() {
    files_.has_dropped_commit_ = true;
    const auto stump_bytes = files_.log_bytes_of_commit_.exchange(0);
    // This only frees room. If it fails, RocksDB skips the incomplete record when it recovers.
    if (stump_bytes > 0 &&
        ::ftruncate(file_.get(), static_cast<off_t>(stored_bytes_ - stump_bytes)) == 0) {
      stored_bytes_ -= stump_bytes;
    }
  }

  RocksFiles& files_;
  const std::string path_;
  const bool is_log_;
  const int pieces_kept_;
  Descriptor file_;
  std::uint64_t stored_bytes_ = 0;
  std::atomic<std::uint64_t> claimed_bytes_ = 0;  ///< What RocksDB believes to be stored.
  std::atomic<bool> is_cut_short_ = false;
};

RocksFiles::RocksFiles(DiskReserve& reserve)
    : FileSystemWrapper(rocksdb::FileSystem::Default()), reserve_(reserve) {}

void RocksFiles::freeze(int os_error) {
  int none = 0;
  failure_.compare_exchange_strong(none, os_error);
}

IOStatus RocksFiles::NewWritableFile(const std::string& path, const rocksdb::FileOptions&,
                                     std::unique_ptr<rocksdb::FSWritableFile>* file,
                                     IODebugContext*) {
  *file = std::make_unique<File>(*this, path);
  return IOStatus::OK();
}

IOStatus RocksFiles::RenameFile(const std::string& from, const std::string& to, const IOOptions&,
                                IODebugContext*) {
  change(0, [&] { return ::rename(from.c_str(), to.c_str()) == 0; });
  return IOStatus::OK();
}

IOStatus RocksFiles::DeleteFile(const std::string& path, const IOOptions& options,
                                IODebugContext* debug) {
  // What RocksDB takes for obsolete may be replaced only by writes that were dropped.
  return failure_ != 0 ? IOStatus::OK() : target()->DeleteFile(path, options, debug);
}

}  // namespace ferry::detail
