#include "offload/control/node_locks.hpp"

#include <fcntl.h>

#include <algorithm>
#include <cerrno>

#include "ferry/error.hpp"

namespace ferry::detail {
namespace {

constexpr const char* file_name = "nodes.lock";
/// Each flag has a range of the file. Only every other byte is used, as adjacent locks would merge.
constexpr off_t bytes_per_flag = off_t{1} << 24U;

off_t offset_of(NodeFlag flag, std::uint32_t number) {
  return static_cast<off_t>(flag) * bytes_per_flag + 2 * off_t{number};
}

struct flock range(short type, off_t start, off_t length = 1) {
  struct flock lock{};
  lock.l_type = type;
  lock.l_whence = SEEK_SET;
  lock.l_start = start;
  lock.l_len = length;
  return lock;
}

}  // namespace

NodeLocks NodeLocks::read(const std::filesystem::path& data) {
  return NodeLocks(Descriptor(::open((data / file_name).c_str(), O_RDONLY | O_CLOEXEC)));
}

NodeLocks NodeLocks::create(const std::filesystem::path& data) {
  Descriptor file(::open((data / file_name).c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600));
  if (!file) throw Error::from_errno(errno, "cannot use data directory " + data.string());
  return NodeLocks(std::move(file));
}

bool NodeLocks::try_set(NodeFlag flag, std::uint32_t number) const {
  const auto lock = range(F_WRLCK, offset_of(flag, number));
  if (::fcntl(file_.get(), F_OFD_SETLK, &lock) == 0) return true;
  if (errno == EAGAIN || errno == EACCES) return false;
  throw Error::from_errno(errno, "cannot lock the data directory");
}

void NodeLocks::clear(NodeFlag flag, std::uint32_t number) const {
  const auto lock = range(F_UNLCK, offset_of(flag, number));
  ::fcntl(file_.get(), F_OFD_SETLK, &lock);
}

bool NodeLocks::is_set(NodeFlag flag, std::uint32_t number) const {
  auto lock = range(F_WRLCK, offset_of(flag, number));
  return ::fcntl(file_.get(), F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

// The kernel names any one lock in a range, so the parts on both sides of it are searched next.
std::vector<std::uint32_t> NodeLocks::numbers_with(NodeFlag flag) const {
  const auto first = offset_of(flag, 0);
  std::vector<std::uint32_t> numbers;
  for (std::vector<std::pair<off_t, off_t>> parts{{first, first + bytes_per_flag}};
       !parts.empty();) {
    const auto [start, end] = parts.back();
    parts.pop_back();
    auto lock = range(F_WRLCK, start, end - start);
    if (start >= end || ::fcntl(file_.get(), F_OFD_GETLK, &lock) != 0 || lock.l_type == F_UNLCK ||
        lock.l_len != 1) {
      continue;
    }
    numbers.push_back(static_cast<std::uint32_t>((lock.l_start - first) / 2));
    parts.emplace_back(start, lock.l_start);
    parts.emplace_back(lock.l_start + 1, end);
  }
  std::ranges::sort(numbers);
  return numbers;
}

}  // namespace ferry::detail
