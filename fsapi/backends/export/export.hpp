#pragma once

#include <set>

#include "fsapi/delegations/server/served_files.hpp"

namespace ferry::detail {

struct ExportSettings {
  std::string name;  ///< For listings of actors.
  Access access = Access::read_only;
  Consistency consistency;  ///< For sessions, where their opener does not choose.
};

/// Serves a FileSystem to one cache. This class has the operations that are the same for every file
/// system. A subclass has those that number or describe inodes: Forget, Leave, Find, List,
/// GetStatus, Make, Remove and Rename. It trusts nothing that the cache says. One thread uses it at
/// a time.
class Export : public ServedFiles {
 public:
  Export(const Export&) = delete;
  Export& operator=(const Export&) = delete;
  ~Export() override = default;

  void perform(const delegations::Request& request, DelegationTable::Reservation reservation,
               delegations::Response& response) override;
  Moment calendar_time() override;
  content::OwnFile open_to_read(Ino ino) override;

 protected:
  /// A file that the cache has open. A handle is null if it could not be kept, and the file is then
  /// opened for each request. After a Make, both are the same handle.
  struct HeldFile {
    bool has_readers = false;
    bool has_writers = false;
    std::shared_ptr<FileHandle> reader;
    std::shared_ptr<FileHandle> writer;
    std::set<std::pair<bool, std::uint64_t>> lock_owners;  ///< As in FileLock: is_flock, owner.
  };

  explicit Export(ExportSettings settings);

  virtual FileSystem& file_system() = 0;
  /// The file system's number for an inode that the cache has been told of. Throws ESTALE for any
  /// other.
  virtual Ino own_ino(Ino ino) = 0;
  /// Whether `handle` may stay open after this request.
  virtual bool can_keep(FileHandle& /*handle*/) { return true; }
  virtual std::uint32_t umask() { return file_system().umask(); }
  virtual ServedGrant grant_directory(Ino own, const std::string& path, Access access) = 0;
  // As in FileHandle and FileSystem, for a change that may have an author.
  virtual std::uint64_t write(FileHandle& handle, std::optional<std::uint64_t> offset,
                              std::span<const std::byte> data,
                              const std::optional<Author>& author) = 0;
  virtual void change(Ino own, const Change& change, bool is_writer,
                      const std::optional<Author>& author) = 0;

  [[nodiscard]] const ExportSettings& settings() const { return settings_; }
  /// The type and permissions to make an inode with, or else it throws.
  static std::uint32_t allowed_mode(const delegations::Make& make);
  static void check_rename(const delegations::Rename& rename);

  /// Adds the piece's bytes to the response, which keeps them even if a later piece fails.
  void read(const delegations::Piece& piece, delegations::Response& response);

  /// The handle that is held for `access_mode`, or else a new one.
  std::shared_ptr<FileHandle> handle_for(Ino ino, int access_mode);
  /// Null unless the cache has the file open.
  HeldFile* held_file(Ino ino);
  /// Notes that the cache has a new file open to read and to write. `handle` may be null.
  void hold_new(Ino ino, const std::shared_ptr<FileHandle>& handle);
  /// Ends the cache's locks on the file, and closes it.
  void close(Ino ino);
  /// A subclass must call this before its file system goes.
  void close_all();

 private:
  using Outcome = delegations::Outcome;

  Outcome execute(const delegations::Hello& hello);
  Outcome execute(const delegations::Hold& hold);
  Outcome execute(const delegations::Close& closing);
  Outcome execute(const delegations::GetSpace& get);
  Outcome execute(const delegations::Lock& lock);
  Outcome execute(const delegations::TestLock& test);
  Outcome execute(const delegations::GrantDirectory& grant);
  Outcome execute(const delegations::Seek& seek);
  Outcome execute(const delegations::Sync& sync);
  Outcome execute(const delegations::SyncTree& sync);
  Outcome execute(const delegations::GetXattr& get);
  Outcome execute(const delegations::ListXattrs& list);
  Outcome execute(const delegations::OpenSession& open);
  Outcome execute(const delegations::Link& link);
  Outcome execute(const delegations::Write& writing);
  Outcome execute(const delegations::SetStatus& set);
  Outcome execute(const delegations::Allocate& allocate);
  Outcome execute(const delegations::SetXattr& set);
  /// The other operations are the server's or the subclass's.
  template <class Other>
  Outcome execute(const Other& /*operation*/) {
    return delegations::Done();
  }

  /// For operations that work with any access mode.
  std::shared_ptr<FileHandle> any_handle_for(Ino ino);
  std::uint32_t type_of(Ino ino);
  [[nodiscard]] FileLock own_lock(FileLock lock) const;

  ExportSettings settings_;
  /// Keeps this cache's lock owners apart from those of other users of the same FileSystem.
  std::uint64_t owner_salt_;
  std::map<Ino, HeldFile> held_;
};

}  // namespace ferry::detail
