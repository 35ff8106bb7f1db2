#include "fsapi/backends/disk/write_sets.hpp"

#include "fsapi/disk/disk_paths.hpp"

namespace ferry::detail {
namespace {

using DataLoss = WriteSet::DataLoss;

class WriteSets {
 public:
  explicit WriteSets(DiskInodes& inodes) : inodes_(inodes) {}

  WriteSet operator()(const delegations::Make& make) {
    return {.names = {{make.directory, make.name}},
            .inodes = {make.directory, make.ino},
            .product = make.ino,
            .directories = inodes_.ancestry_of(make.directory)};
  }

  WriteSet operator()(const delegations::Link& link) {
    return {.names = {{link.directory, link.name}},
            .inodes = {link.directory, link.ino},
            .linked = link.ino,
            .directories = inodes_.ancestry_of(link.directory)};
  }

  WriteSet operator()(const delegations::Remove& remove) {
    const auto removed = look_at(remove.directory, remove.name);
    WriteSet set{.names = {{remove.directory, remove.name}},
                 .inodes = {remove.directory, ino_of(removed)},
                 .directories = inodes_.ancestry_of(remove.directory),
                 .is_removal = true,
                 .was_source = remove.was_source};
    note_loss(set, removed, DataLoss::removes);
    return set;
  }

  WriteSet operator()(const delegations::Rename& rename) {
    const auto moved = ino_of(look_at(rename.directory, rename.name));
    WriteSet set{
        .names = {{rename.directory, rename.name}, {rename.new_directory, rename.new_name}},
        .inodes = {rename.directory, rename.new_directory, moved},
        .moved = moved,
        .directories = inodes_.ancestry_of(rename.new_directory),
        .was_source = rename.was_source};
    note_loss(set, look_at(rename.new_directory, rename.new_name), DataLoss::overwrites);
    return set;
  }

  WriteSet operator()(const delegations::SetStatus& setting) {
    const auto changed = look_at(setting.ino, {});
    auto set = of_inode(setting.ino, changed);
    set.was_source = setting.was_source;
    if (changed && setting.change.size.value_or(endless) < changed->size) {
      note_loss(set, changed, DataLoss::overwrites);
    }
    return set;
  }

  template <class Other>
  WriteSet operator()(const Other& operation) {
    if constexpr (requires { operation.ino; }) {
      return of_inode(operation.ino, look_at(operation.ino, {}));
    }
    return {};
  }

 private:
  WriteSet of_inode(Ino ino, const std::optional<Status>& status) {
    WriteSet set{.inodes = {ino}};
    // What is made in a directory does not depend on that directory's times or mode.
    if (status && S_ISDIR(status->mode)) return set;
    set.product = ino;
    if (inodes_.has(ino)) set.directories = inodes_.ancestry_of(inodes_.place_of(ino).first);
    return set;
  }

  /// What cannot be looked at cannot be changed either, so the change then fails by itself.
  std::optional<Status> look_at(Ino ino, const std::string& name) {
    const auto status = as_result([&] {
      if (!name.empty()) check_entry_name(name);
      return status_at(*inodes_.open(ino), name);
    });
    return status.value_or(std::nullopt);
  }

  Ino ino_of(const std::optional<Status>& status) {
    return status ? inodes_.ino_of(key_of(status->identity)) : 0;
  }

  void note_loss(WriteSet& set, const std::optional<Status>& victim, DataLoss loss) {
    if (!victim || !is_only_copy(*victim)) return;
    set.loss = loss;
    set.victim = ino_of(victim);
  }

  DiskInodes& inodes_;
};

}  // namespace

WriteSet write_set_on_disk(DiskInodes& inodes, const delegations::Operation& change) {
  return std::visit(WriteSets(inodes), change);
}

}  // namespace ferry::detail
