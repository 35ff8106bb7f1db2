#include "fsapi/backends/export/uncached_export.hpp"

#include <unordered_map>

#include "fsapi/disk/disk_paths.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

using delegations::Response;

/// An export that grants no delegations. It reserves nothing either, so the file system is free to
/// wait for recalls.
class UncachedExport final : public Export {
 public:
  UncachedExport(std::shared_ptr<FileSystem> files, ExportSettings settings, GrantInode grant)
      : Export(std::move(settings)), files_(std::move(files)), grant_(std::move(grant)) {}
  UncachedExport(const UncachedExport&) = delete;
  UncachedExport& operator=(const UncachedExport&) = delete;
  ~UncachedExport() override { close_all(); }

  void perform(const delegations::Request& request, DelegationTable::Reservation reservation,
               Response& response) override {
    if (request.is_deferred) refuse(EINVAL);
    const auto perform_shared = [&] { Export::perform(request, reservation, response); };
    const auto cases = Overloaded{
        [&](const delegations::Hello& hello) {
          // Inodes from an earlier connection must not be mistaken for new ones.
          next_ino_ = std::max(next_ino_, hello.least_free | 1U);
          perform_shared();
        },
        [&](const delegations::Forget& forgotten) {
          for (const auto ino : forgotten.inos) forget(ino);
        },
        [&](const delegations::Find& finding) { find(finding, response); },
        [&](const delegations::List& listing) { list(listing, response); },
        [&](const delegations::GetStatus& get) { describe(get.ino, response); },
        [&](const delegations::Make& making) { make(making, response); },
        [&](const delegations::Remove& removal) { remove(removal, response); },
        [&](const delegations::Rename& renaming) { rename(renaming, response); },
        [&]<class Shared>(const Shared& operation) {
          perform_shared();
          if constexpr (requires { operation.ino; }) {
            if (is_change(request.operation)) describe_if_there(operation.ino, response);
          }
        },
    };
    std::visit(cases, request.operation);
  }

 private:
  FileSystem& file_system() override { return *files_; }

  // A file system may take the number of an inode outside its root, so the cache never gives one.
  Ino own_ino(Ino ino) override {
    const auto found = own_inos_.find(ino);
    if (found == own_inos_.end()) refuse(ESTALE);
    return found->second;
  }

  /// The cache's number for `own`. That is 0 for 0.
  Ino number(Ino own) {
    if (own == 0) return 0;
    if (const auto found = numbers_.find(own); found != numbers_.end()) return found->second;
    if (numbers_.size() >= limits::known_inodes) refuse(ENFILE);
    const auto ino = std::exchange(next_ino_, next_ino_ + 2);
    own_inos_[ino] = own;
    numbers_[own] = ino;
    return ino;
  }

  void forget(Ino ino) {
    if (ino == root_ino || !own_inos_.contains(ino)) return;
    close(ino);
    numbers_.erase(own_inos_.at(ino));
    own_inos_.erase(ino);
  }

  ServedGrant grant_directory(Ino own, const std::string& path, Access access) override {
    if (!grant_) refuse(EPERM);
    return grant_(own, path, access);
  }

  // Only a session can record an author's changes for undoing.
  std::uint64_t write(FileHandle& handle, std::optional<std::uint64_t> offset,
                      std::span<const std::byte> data,
                      const std::optional<Author>& author) override {
    if (author) refuse(EOPNOTSUPP);
    return handle.write(offset, data);
  }

  void change(Ino own, const Change& change, bool is_writer,
              const std::optional<Author>& author) override {
    if (author && change.size) refuse(EOPNOTSUPP);
    files_->change(own, change, is_writer);
  }

  delegations::Delegation description_of(Ino own, const struct stat& seen) {
    Status status{.identity = {seen.st_dev, seen.st_ino},
                  .mode = seen.st_mode,
                  .links = static_cast<std::uint32_t>(seen.st_nlink),
                  .owner = seen.st_uid,
                  .group = seen.st_gid,
                  .size = static_cast<std::uint64_t>(seen.st_size),
                  .blocks = static_cast<std::uint64_t>(seen.st_blocks),
                  .accessed = Moment::of(seen.st_atim),
                  .modified = Moment::of(seen.st_mtim),
                  .changed = Moment::of(seen.st_ctim),
                  // The file system makes its own check when the file is used.
                  .access = R_OK | W_OK | X_OK,
                  .has_xattrs = !files_->list_xattrs(own).empty()};
    if (S_ISLNK(seen.st_mode)) status.target = files_->read_link(own);
    return {number(own), Right::none, std::move(status)};
  }

  void describe(Ino ino, Response& response) {
    const auto own = own_ino(ino);
    response.delegations.push_back(description_of(own, files_->status(own).status));
  }

  /// After a change, which has succeeded even if the inode has gone since.
  void describe_if_there(Ino ino, Response& response) {
    std::ignore = as_result([&] { describe(ino, response); });
  }

  Ino find(Ino directory, const std::string& name) {
    check_entry_name(name);
    return number(files_->find(own_ino(directory), name).ino);
  }

  void find(const delegations::Find& finding, Response& response) {
    const auto ino = find(finding.directory, finding.name);
    describe(finding.directory, response);
    if (ino != 0) describe(ino, response);
    response.listings.push_back({finding.directory, false, {{finding.name, ino}}});
  }

  void list(const delegations::List& asked, Response& response) {
    describe(asked.directory, response);
    if (asked.is_speculative) return;
    delegations::Listing listing{asked.directory, true};
    for (const auto& [name, own, status] : files_->list_with_status(own_ino(asked.directory))) {
      response.delegations.push_back(description_of(own, status));
      listing.names[name] = number(own);
    }
    response.listings.push_back(std::move(listing));
  }

  void make(const delegations::Make& making, Response& response) {
    const auto mode = allowed_mode(making);
    const auto directory = own_ino(making.directory);
    Ino ino = 0;
    if (S_ISREG(mode) && making.holds) {
      const std::shared_ptr handle =
          files_->create(directory, making.name, O_RDWR | O_EXCL, mode & ~std::uint32_t{S_IFMT});
      ino = number(handle->ino());
      hold_new(ino, handle);
    } else {
      ino = number(files_->make(directory, making.name, mode, making.target));
    }
    response.outcome = delegations::Made{ino};
    describe_if_there(making.directory, response);
    describe_if_there(ino, response);
  }

  void remove(const delegations::Remove& removal, Response& response) {
    const auto ino = find(removal.directory, removal.name);
    files_->remove(own_ino(removal.directory), removal.name, removal.is_directory);
    response.outcome = delegations::Removed{ino};
  }

  void rename(const delegations::Rename& renaming, Response& response) {
    check_rename(renaming);
    const auto moved = find(renaming.directory, renaming.name);
    const auto replaced = find(renaming.new_directory, renaming.new_name);
    if (moved == 0) refuse(ENOENT);
    files_->rename(own_ino(renaming.directory), renaming.name, own_ino(renaming.new_directory),
                   renaming.new_name, renaming.flags);
    response.outcome = delegations::Renamed{moved, replaced};
    describe_if_there(moved, response);
  }

  std::shared_ptr<FileSystem> files_;
  GrantInode grant_;
  std::unordered_map<Ino, Ino> own_inos_{{root_ino, root_ino}};  ///< By the cache's number.
  std::unordered_map<Ino, Ino> numbers_{{root_ino, root_ino}};   ///< The reverse.
  Ino next_ino_ = root_ino + 2;
};

}  // namespace

ServedGrant export_file_system(ExportServers& servers, std::shared_ptr<FileSystem> files,
                               ExportSettings settings, GrantInode grant_directory) {
  return servers.start(settings, [&](CacheDelegations&, const std::function<void()>&) {
    return std::make_unique<UncachedExport>(std::move(files), settings, std::move(grant_directory));
  });
}

}  // namespace ferry::detail
