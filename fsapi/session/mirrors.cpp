#include "fsapi/session/mirrors.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

fs::path path_of(const Descriptor& descriptor) {
  std::error_code ignored;
  return fs::read_symlink(descriptor.proc_path(), ignored);
}

}  // namespace

bool is_within(const fs::path& path, const fs::path& top) {
  return std::mismatch(top.begin(), top.end(), path.begin(), path.end()).first == top.end();
}

Mirrors::Mirrors(const std::vector<fs::path>& trees) {
  for (const auto& tree : trees) {
    std::error_code error;
    trees_.push_back(fs::canonical(tree, error));
    if (error) throw Error::from_errno(error.value(), "cannot use mirror " + tree.string());
  }
}

void Mirrors::mark(SessionImage& session, const Descriptor& file, std::uint64_t size) const {
  if (trees_.empty() || session.access_mode != O_RDONLY) return;
  if (const auto path = path_of(file); contain(path)) {
    session.mirrored_path = path;
    session.mirrored_size = size;
  }
}

std::unique_ptr<DiskFile> Mirrors::open(const SessionImage& session) const {
  const auto path = fs::path(session.mirrored_path).lexically_normal();
  if (session.access_mode != O_RDONLY || !contain(path)) return nullptr;
  // The path is another node's word, so what counts is where it really leads.
  Descriptor copy(::open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NOCTTY | O_NONBLOCK));
  struct stat status{};
  if (!copy || !contain(path_of(copy)) || ::fstat(copy.get(), &status) != 0 ||
      !S_ISREG(status.st_mode) ||
      static_cast<std::uint64_t>(status.st_size) != session.mirrored_size) {
    return nullptr;
  }
  auto mirror = std::make_unique<DiskFile>();
  mirror->offer(std::move(copy), O_RDONLY);
  return mirror;
}

bool Mirrors::contain(const fs::path& path) const {
  return std::ranges::any_of(trees_, [&](const fs::path& top) { return is_within(path, top); });
}

}  // namespace ferry::detail
