#pragma once

#include "fsapi/backends/disk/disk_delegator.hpp"
#include "fsapi/backends/disk/export_disk.hpp"

namespace ferry::detail {

/// Serves a directory on this node's disk to one cache. To what any Export does, it adds
/// delegations and the deferred changes that they allow. The cache's inode numbers are those of its
/// DiskFileSystem.
class DiskExport final : public Export {
 public:
  struct Source {
    DiskParts parts;
    Descriptor root;
    std::optional<InodeKey> hidden;
    Exclusions excluded;
    GrantSubtree grant_directory;
  };

  /// `wake` is called on any thread when notice_outside_changes() may have work.
  DiskExport(Source source, const ExportSettings& settings, CacheDelegations& delegations,
             std::function<void()> wake);
  DiskExport(const DiskExport&) = delete;
  DiskExport& operator=(const DiskExport&) = delete;
  ~DiskExport() override { close_all(); }

  DelegationTable::Needs needs_of(const delegations::Operation& operation) override;
  void perform(const delegations::Request& request, DelegationTable::Reservation reservation,
               delegations::Response& response) override;
  bool prepare_for_batch(const delegations::Write& write) override;
  WriteSet write_set_of(const delegations::Operation& change) override;
  void note_unstored(const delegations::Write& write, const Error& cause) override;
  std::optional<InodeKey> key_for(Ino ino) override;
  Ino ino_for(const InodeKey& key) override { return inodes_.ino_of(key); }
  void notice_outside_changes() override;
  Time poll_due() override { return poller_.due(); }
  void add_notices(delegations::Response& response) override;
  std::uint64_t free_bytes() override;
  [[nodiscard]] bool is_on_disk() const override { return true; }

 private:
  /// The request that is being performed.
  struct Call {
    const delegations::Request& request;
    DelegationTable::Reservation reservation;
    delegations::Response& response;
  };

  FileSystem& file_system() override { return files_; }
  Ino own_ino(Ino ino) override { return ino; }
  bool can_keep(FileHandle& handle) override;
  std::uint32_t umask() override;
  ServedGrant grant_directory(Ino own, const std::string& path, Access access) override;
  std::uint64_t write(FileHandle& handle, std::optional<std::uint64_t> offset,
                      std::span<const std::byte> data,
                      const std::optional<Author>& author) override;
  void change(Ino own, const Change& change, bool is_writer,
              const std::optional<Author>& author) override;

  // What the disk does for each operation, around or in place of perform_shared().
  void serve(const delegations::Hello& hello, const Call& call);
  void serve(const delegations::Renew& renew, const Call& call);
  void serve(const delegations::Release& release, const Call& call);
  void serve(const delegations::Forget& forgotten, const Call& call);
  void serve(const delegations::Close& closing, const Call& call);
  void serve(const delegations::Lock& lock, const Call& call);
  void serve(const delegations::Leave& leave, const Call& call);
  void serve(const delegations::Find& find, const Call& call);
  void serve(const delegations::List& list, const Call& call);
  void serve(const delegations::GetStatus& get, const Call& call);
  void serve(const delegations::Read& reading, const Call& call);
  void serve(const delegations::OpenSession& open, const Call& call);
  void serve(const delegations::SyncTree& sync, const Call& call);
  void serve(const delegations::Make& make, const Call& call);
  void serve(const delegations::Link& link, const Call& call);
  void serve(const delegations::Remove& remove, const Call& call);
  void serve(const delegations::Rename& rename, const Call& call);
  void serve(const delegations::Write& writing, const Call& call);
  void serve(const delegations::SetStatus& set, const Call& call);
  template <class Other>
  void serve(const Other& operation, const Call& call);
  void perform_shared(const Call& call);
  void adopt_if_there(delegations::KnownInode known);

  /// Sends the statuses that a change has left, unless the cache knows them.
  void describe_changed(const Call& call);
  /// Notes that the name is about to change. Returns what is under it, or 0.
  Ino touch_entry(const EntryName& place);
  void hold_for_good(Ino ino, const Call& call);
  void forget(Ino ino);
  void forget_if_gone(Ino ino, const Descriptor& opened);

  CacheDelegations& delegations_;
  GrantSubtree grant_directory_;
  bool hides_any_;
  DescriptorReserve reserve_;
  DiskFileSystem files_;
  DiskInodes& inodes_;
  DirectoryWatches watches_;
  ChangePoller poller_;
  DiskDelegator delegator_;
  /// The names and inodes on which the present request causes inotify events, which must not pass
  /// for another program's changes.
  std::set<EntryName> touched_;
  std::vector<Ino> replaced_;  ///< Those whose inode numbers new files have taken.
};

}  // namespace ferry::detail
