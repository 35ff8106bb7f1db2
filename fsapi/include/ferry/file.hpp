#pragma once

#include <fcntl.h>

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <memory>
#include <msgpack/object_fwd_decl.hpp>
#include <span>
#include <string>
#include <string_view>

#include "ferry/consistency.hpp"
#include "ferry/error.hpp"

namespace ferry {
class File;
namespace detail {
class Session;
Session& session_of(const File& file);
}  // namespace detail

enum class FileType : std::uint8_t { regular, directory, symlink, other };

struct FileStatus {
  FileType type = FileType::other;
  std::uint64_t size = 0;
  std::uint32_t permissions = 0;  ///< As for chmod.
  std::chrono::system_clock::time_point modified;
};

/// Bytes of a file's content that have crossed links since its home opened it.
struct FileTraffic {
  std::uint64_t from_home = 0;
  std::uint64_t to_home = 0;
  std::uint64_t transfers = 0;  ///< How often a 4 KiB block with written bytes was carried.
};

enum class Seek : std::uint8_t { start, current, end };

/// Many holders may have a shared lock, or one may have an exclusive lock.
enum class LockMode : std::uint8_t { shared, exclusive };

/// An open file that keeps working, at the same offset, wherever its actor goes. A read on any node
/// sees the last finished write on any other. Each read or write of up to 1 MiB is atomic.
///
/// Keep it in an actor's state, or pass it in a message: the receiver gets its own session at the
/// same offset, with the same rights. Any thread may use it. Failures throw ferry::Error.
class File {
 public:
  File();
  explicit File(std::unique_ptr<detail::Session> session);
  File(File&& other) noexcept;
  File& operator=(File&& other) noexcept;
  /// Closes the file. A failure is logged: call close() or sync() to have it thrown. In an actor on
  /// another node than the file's home, the wait for the home may come later, before the actor's
  /// next answer or message, so that many files share one round trip. If an offloaded actor's own
  /// home could not store the file, the handler's call fails too.
  ~File();

  /// These read at the offset and advance it. They return less than asked only at the end.
  std::size_t read(std::span<std::byte> buffer);
  std::string read(std::size_t size);

  /// These write all of `data` at the offset, or at the end under O_APPEND, and advance it.
  void write(std::span<const std::byte> data);
  void write(std::string_view data);

  /// These leave the offset alone.
  [[nodiscard]] std::size_t read_at(std::uint64_t offset, std::span<std::byte> buffer) const;
  [[nodiscard]] std::string read_at(std::uint64_t offset, std::size_t size) const;
  void write_at(std::uint64_t offset, std::span<const std::byte> data);
  void write_at(std::uint64_t offset, std::string_view data);

  /// These write at the end, whoever else appends, and return where. They leave the offset alone.
  std::uint64_t append(std::span<const std::byte> data);
  std::uint64_t append(std::string_view data);

  /// Returns the new offset.
  std::uint64_t seek(std::int64_t distance, Seek from = Seek::start);
  [[nodiscard]] std::uint64_t offset() const;

  /// Cuts the file, or extends it with zeros.
  void truncate(std::uint64_t size);

  /// Usually answered from this node's cache, where stat() asks the file's home.
  [[nodiscard]] std::uint64_t size() const;
  [[nodiscard]] FileStatus stat() const;
  [[nodiscard]] FileTraffic traffic() const;

  /// Returns once every write so far, from any node, is on the disk of the file's home. Throws if
  /// one could not be stored.
  void sync();

  /// Like sync(), but waits only until the home's operating system has the writes.
  void close();

  /// These lock the whole file, as flock does, against every other open of it: on any node, through
  /// a mount, or by a program on the file's home. Copies of this File share its locks. A lock moves
  /// with its actor, and ends when the File that took it is closed or the file's home restarts.
  /// lock() waits, until the call that its actor handles is cancelled.
  void lock(LockMode mode = LockMode::exclusive);
  [[nodiscard]] bool try_lock(LockMode mode = LockMode::exclusive);
  void unlock();

  /// The same for `size` bytes from `offset`, as fcntl does. A `size` of 0 has no end. As in Linux,
  /// these locks and those of the whole file do not see each other, a shared one needs a File that
  /// can read, and an exclusive one needs a File that can write.
  void lock_range(std::uint64_t offset, std::uint64_t size, LockMode mode = LockMode::exclusive);
  [[nodiscard]] bool try_lock_range(std::uint64_t offset, std::uint64_t size,
                                    LockMode mode = LockMode::exclusive);
  void unlock_range(std::uint64_t offset, std::uint64_t size);

  /// For the whole file, on all nodes, for as long as any has it open.
  void set_policy(Policy policy);

  /// Lets this session's reads and size() miss what other nodes wrote within `relaxation`.
  void set_relaxation(std::chrono::milliseconds relaxation);

  /// Another session of the same file, starting at this one's offset.
  [[nodiscard]] File duplicate() const;

  /// A path on this machine that leads to the file, for a library or a child process. It ends in
  /// the file's own name, and nothing can be made beside it. It lasts until this File is closed or
  /// its actor leaves the node, so do not keep it in the state. A recovery does not take back what
  /// is written by it. Without FUSE, it throws unless the file is on this node's own disk.
  [[nodiscard]] std::filesystem::path local_path() const;

  [[nodiscard]] bool is_open() const { return session_ != nullptr; }

  /// The path that it was opened by, for messages.
  [[nodiscard]] const std::string& name() const;

  template <class Packer>
  void msgpack_pack(Packer& packer) const {
    const auto bytes = pack();
    const auto length = static_cast<std::uint32_t>(bytes.size());
    packer.pack_bin(length).pack_bin_body(bytes.data(), length);
  }
  void msgpack_unpack(const msgpack::object& object);

 private:
  friend detail::Session& detail::session_of(const File& file);
  [[nodiscard]] std::string pack() const;
  [[nodiscard]] detail::Session& session() const;

  std::unique_ptr<detail::Session> session_;
};

}  // namespace ferry
