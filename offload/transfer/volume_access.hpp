// What cp, mv, rm and cat do to one path, through its volume's FileSystem. Unlike a call of
// ferry::Directory, none of these has a cache ask its home for news first, so a walk over a tree
// costs no round trip for each name. Failures throw, worded by VolumePath::failure().
#pragma once

#include "fsapi/vfs/path_walker.hpp"
#include "offload/volumes/volume_path.hpp"

namespace ferry::detail {

/// The failure of a share whose node is out of reach, and may come back.
class Outage : public Error {
 public:
  explicit Outage(const Error& cause) : Error(cause) {}
};

/// Throws `cause` as `where.failure()` words it, and as an Outage if it is one.
[[noreturn]] void fail_at(const VolumePath& where, std::string_view verb, const Error& cause);

struct EntryStatus {
  std::uint32_t mode = 0;
  std::uint64_t size = 0;
  bool has_holes = false;
  Moment modified;
  std::uint64_t number = 0;  ///< As in st_ino.

  [[nodiscard]] bool is_directory() const { return S_ISDIR(mode); }
  [[nodiscard]] bool is_file() const { return S_ISREG(mode); }
  [[nodiscard]] bool is_symlink() const { return S_ISLNK(mode); }
  [[nodiscard]] std::uint32_t permissions() const { return mode & 0777U; }
  /// Whether both are of one file, which has not been written in between.
  [[nodiscard]] bool is_same_as(const EntryStatus& other) const {
    return number == other.number && size == other.size && modified == other.modified;
  }
};
using Listing = std::map<std::string, EntryStatus>;

/// Nothing if there is no such path. `verb` is for the message of any other failure.
std::optional<EntryStatus> look_up(const VolumePath& where, LastSymlink last,
                                   std::string_view verb);
Listing list_entries(const VolumePath& directory);
std::string read_link(const VolumePath& symlink);
/// Makes sure that a cache shows all that programs on its home have done so far.
void revalidate(const VolumePath& where);

/// `mode` has the type, and no umask is applied. `target` is for a symlink.
void make_entry(const VolumePath& where, std::uint32_t mode, const std::string& target = {});
/// FAT and some stores lack permissions or times, and a copy to them must not fail for that.
void change_if_supported(const VolumePath& where, const Change& change);
/// Both must be in one volume. It fails as a write to `to`.
void rename_entry(const VolumePath& from, const VolumePath& to);
/// A directory must be empty.
void remove_entry(const VolumePath& where);

/// A regular file that is open. One thread uses it at a time.
class OpenFile {
 public:
  static OpenFile to_read(const VolumePath& where);
  /// Makes a private file. Its failures name `shown` instead.
  static OpenFile create(const VolumePath& where, const VolumePath& shown);

  /// Less than asked only at the end.
  std::size_t read(std::uint64_t offset, std::span<std::byte> buffer);
  /// The first run of bytes from `offset` on that is no hole. Empty if there is none.
  Range data_from(std::uint64_t offset);
  void write(std::uint64_t offset, std::span<const std::byte> data);
  /// Starts what has been written on its way.
  void push();
  void resize(std::uint64_t size);
  void sync();
  void close();
  /// A hash of the bytes, made by the node that has them on its disk.
  ContentHash hash(Range range);

  [[nodiscard]] bool is_on_another_node() const { return handle_->delegated() != nullptr; }
  /// For a file that is being written: only what `basis` lacks need cross the link.
  void write_like(const OpenFile& basis);
  /// For one that is being read, the same for a `basis` on this node.
  void read_like(const OpenFile& basis, std::uint64_t basis_size);

 private:
  OpenFile(VolumePath shown, const char* verb) : shown_(std::move(shown)), verb_(verb) {}
  template <class Step>
  auto attempt(const Step& step);
  /// Without a delegation each read or write of the handle would wait for the home, so large ones
  /// go through a session.
  bool uses_session(Mode mode, std::size_t bytes);

  VolumePath shown_;
  const char* verb_;
  std::shared_ptr<FileSystem> files_;
  std::shared_ptr<FileHandle> handle_;  ///< It keeps `files_` alive.
  File session_;
};

}  // namespace ferry::detail
