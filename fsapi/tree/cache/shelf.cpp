#include "fsapi/tree/cache/shelf.hpp"

#include <fmt/core.h>

#include "fsapi/home/disk_file.hpp"
#include "fsapi/limits.hpp"

namespace ferry::detail {

Shelf::~Shelf() {
  const std::lock_guard lock(budget_->mutex);
  files_.clear();
}

void Shelf::put(const NodeId& home, const Status& status, std::shared_ptr<BlockCache> bytes) {
  if (!status.is_settled || !bytes || bytes->cached_bytes() == 0) return;
  if (files_.size() >= limits::shelved_files) {
    std::erase_if(files_,
                  [](const auto& entry) { return entry.second.bytes->cached_bytes() == 0; });
    while (files_.size() > limits::shelved_files * 3 / 4) files_.erase(files_.begin());
  }
  files_[{home, status.identity}] = {{status.size, status.modified, status.changed},
                                     std::move(bytes)};
}

std::shared_ptr<BlockCache> Shelf::take(const NodeId& home, const Status& status) {
  auto found = files_.extract({home, status.identity});
  const std::tuple stamp{status.size, status.modified, status.changed};
  return found && found.mapped().stamp == stamp ? std::move(found.mapped().bytes) : nullptr;
}

std::string Shelf::rescue(const std::string& name, BlockCache& bytes) const try {
  std::error_code ignored;
  std::filesystem::create_directory(rescued_, ignored);
  const auto suffix = "-" + name.substr(0, 200);
  std::string path = rescued_ / ("XXXXXX" + suffix);
  Descriptor made(::mkostemps(path.data(), static_cast<int>(suffix.size()), O_CLOEXEC));
  if (!made) refuse(errno);
  DiskFile file;
  file.offer(std::move(made), O_WRONLY);
  for (auto left : bytes.cached(everything).inside()) {
    while (!left.empty()) {
      std::vector<std::byte> piece(std::min<std::uint64_t>(left.size(), limits::atomic_bytes));
      std::ignore = bytes.read(left.begin, piece);
      value_or_throw(file.write(left.begin, piece));
      left.begin += piece.size();
    }
  }
  value_or_throw(file.flush());
  return fmt::format("what this node had of {} is in {}", name, path);
} catch (const Error& error) {
  return fmt::format("{} could not be kept in {}: {}", name, rescued_.string(), error.what());
}

void Shelf::report_loss() {
  const std::lock_guard lock(budget_->mutex);
  if (const auto loss = std::exchange(unreported_loss_, {})) throw Error(*loss);
}

}  // namespace ferry::detail
