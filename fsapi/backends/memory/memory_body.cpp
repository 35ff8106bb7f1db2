#include "fsapi/backends/memory/memory_body.hpp"

#include <fmt/core.h>

#include "fsapi/backends/memory/checkpointer.hpp"

namespace ferry::detail {
namespace {

class MemoryBody final : public Body {
 public:
  MemoryBody(std::shared_ptr<MemoryFs> volume, Ino ino) : volume_(std::move(volume)) {
    const auto no_fast_path = volume_->suspend_fast_paths();
    node_ = volume_->open(ino, by);
  }
  MemoryBody(const MemoryBody&) = delete;
  MemoryBody& operator=(const MemoryBody&) = delete;
  ~MemoryBody() override { volume_->close(*node_, by); }

  struct stat status() override {
    return with_own_key(volume_->status(node_->ino).status, *volume_, node_->ino);
  }
  std::uint64_t size() override { return volume_->size_of(*node_); }
  std::size_t read(std::uint64_t offset, std::span<std::byte> buffer) override {
    const std::span characters(reinterpret_cast<char*>(buffer.data()), buffer.size());
    return *volume_->read(*node_, offset, characters, by);
  }
  void write(std::uint64_t offset, std::span<const std::byte> data) override {
    volume_->write(node_, offset, {reinterpret_cast<const char*>(data.data()), data.size()}, by);
  }
  void resize(std::uint64_t size) override { volume_->resize(node_, size, by); }
  void sync() override { volume_->check_health(); }
  void make_durable() override { volume_->sync(); }
  [[nodiscard]] std::filesystem::path directory() const override { return volume_->directory(); }

  std::optional<FileLocation> location() override try {
    const auto path = volume_->path_of(node_->ino);
    return path ? std::optional(FileLocation{saved_path(*volume_, *path)}) : std::nullopt;
  } catch (const Error&) {
    return std::nullopt;  // The node has stopped, and makes no more checkpoints.
  }

  bool try_lock(FileLocks::Realm realm, const FileLock& lock) override {
    return volume_->try_lock(node_, realm, lock);
  }
  // If the volume has stopped, its locks are gone already.
  void end_locks(FileLocks::Realm realm) override {
    std::ignore = as_result([&] { volume_->end_all_locks(node_, realm); });
  }

 private:
  static constexpr auto by = MemoryFs::By::session;

  std::shared_ptr<MemoryFs> volume_;
  NodePtr node_;
};

}  // namespace

std::shared_ptr<Body> open_memory_body(std::shared_ptr<MemoryFs> volume, Ino ino) {
  return std::make_shared<MemoryBody>(std::move(volume), ino);
}

// No real device has a number so high.
struct stat with_own_key(struct stat status, const MemoryFs& volume, Ino ino) {
  status.st_dev = reinterpret_cast<std::uintptr_t>(&volume) | dev_t{1} << 63U;
  status.st_ino = ino;
  return status;
}

std::string saved_path(const MemoryFs& volume, const std::string& path) {
  return memory_mark + volume.directory().string() + '\0' + path;
}

// A saved path has only plain names, and none of a symlink.
std::pair<std::shared_ptr<MemoryFs>, Ino> find_saved(Checkpointer& volumes,
                                                     const std::string& saved) {
  const auto nul = saved.find('\0');
  const auto directory = saved.substr(memory_mark.size(), nul - memory_mark.size());
  const auto path = saved.substr(nul + 1);
  auto [volume, top] = volumes.open(directory);
  Ino ino = root_ino;
  for (const auto& name : std::filesystem::path(top) / path) {
    if (ino != 0 && !name.empty() && name != ".") ino = volume->find(ino, name);
  }
  if (ino == 0) {
    throw Error(Errc::not_found, fmt::format("{}/{} has been removed or moved", directory, path),
                ENOENT);
  }
  return {std::move(volume), ino};
}

}  // namespace ferry::detail
