#include "fsapi/backends/memory/plan_room.hpp"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include "fsapi/disk/disk_paths.hpp"
#include "persistence/base/directory_identity.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

using Kind = DiskStep::Kind;

/// Follows a plan's steps, and adds up the blocks and inodes that they take and free.
class Tally {
 public:
  Tally(const DiskPlan& plan, const Descriptor& top)
      : top_(top), origins_(plan, PlanOrigins::Moment::before_departures) {
    struct statfs disk{};
    if (::fstatfs(top.get(), &disk) != 0) return;
    block_bytes_ = std::clamp<std::int64_t>(disk.f_bsize, 512, 128 << 10);
    const auto type = static_cast<std::uint32_t>(disk.f_type);
    copies_on_write_ = type == BTRFS_SUPER_MAGIC || type == zfs_magic;
  }

  void add(const DiskStep& step) {
    if (step.kind == Kind::remove) remove(step.path);
    if (step.kind == Kind::make) ++inodes_;
    if (step.kind == Kind::make && S_ISDIR(step.number) && step.path != staging_name) {
      bytes_ += block_bytes_;
    }
    if (step.kind == Kind::resize) resize(step.path, static_cast<std::int64_t>(step.number));
    if (step.kind == Kind::write)
      write(static_cast<std::int64_t>(step.number), std::ssize(step.text));
    most_.bytes = std::max<std::uint64_t>(most_.bytes, std::max<std::int64_t>(bytes_, 0));
    most_.inodes = std::max<std::uint64_t>(most_.inodes, std::max<std::int64_t>(inodes_, 0));
  }

  [[nodiscard]] PlanRoom most() const { return most_; }

 private:
  void remove(const std::string& path) {
    struct stat status{};
    if (::fstatat(top_.get(), path.c_str(), &status, AT_SYMLINK_NOFOLLOW) != 0) return;
    if (!S_ISDIR(status.st_mode) && status.st_nlink > 1) return;
    bytes_ -= status.st_blocks * 512;
    --inodes_;
  }

  /// A plan resizes each file before it writes to it.
  void resize(const std::string& path, std::int64_t size) {
    if (std::exchange(path_, path) != path) {
      const auto origin = origins_.of(path);
      file_ = origin ? open_beneath(top_, *origin, O_RDONLY | O_NONBLOCK) : Descriptor();
      kept_end_ = file_ ? rounded_up(std::max<off_t>(::lseek(file_.get(), 0, SEEK_END), 0)) : 0;
      counted_end_ = 0;
    }
    bytes_ -= allocated_in(rounded_up(size), kept_end_);
    kept_end_ = std::min(kept_end_, rounded_up(size));
  }

  void write(std::int64_t offset, std::int64_t length) {
    const auto begin = std::max(counted_end_, offset - offset % block_bytes_);
    counted_end_ = rounded_up(offset + length);
    bytes_ += counted_end_ - begin;
    if (!copies_on_write_) bytes_ -= allocated_in(begin, std::min(counted_end_, kept_end_));
  }

  /// How much of that range of the present file is no hole.
  [[nodiscard]] std::int64_t allocated_in(std::int64_t begin, std::int64_t end) const {
    std::int64_t bytes = 0;
    while (begin < end) {
      const auto data = ::lseek(file_.get(), begin, SEEK_DATA);
      const auto hole = data >= 0 && data < end ? ::lseek(file_.get(), data, SEEK_HOLE) : -1;
      if (hole <= data) break;
      begin = std::min(end, rounded_up(hole));
      bytes += begin - data;
    }
    return bytes;
  }

  [[nodiscard]] std::int64_t rounded_up(std::int64_t bytes) const {
    return (bytes + block_bytes_ - 1) / block_bytes_ * block_bytes_;
  }

  const Descriptor& top_;
  PlanOrigins origins_;
  std::int64_t block_bytes_ = 4096;
  bool copies_on_write_ = false;
  std::int64_t bytes_ = 0;
  std::int64_t inodes_ = 0;
  PlanRoom most_;

  // The file that the last steps were about.
  std::string path_;
  Descriptor file_;
  std::int64_t kept_end_ = 0;     ///< The end of the blocks that it keeps from before the plan.
  std::int64_t counted_end_ = 0;  ///< The end of the blocks that the plan has written.
};

}  // namespace

PlanRoom room_for(const DiskPlan& plan, const Descriptor& top) {
  Tally tally(plan, top);
  for (const auto* steps : {&plan.departures, &plan.arrivals}) {
    for (const auto& step : *steps) tally.add(step);
  }
  return tally.most();
}

PlanOrigins::PlanOrigins(const DiskPlan& plan, Moment moment) {
  std::map<std::string, std::string> staged_from;
  for (const auto& step : plan.departures) {
    if (step.kind == Kind::move) staged_from[step.text] = step.path;
  }
  for (const auto& step : plan.arrivals) {
    if (step.kind == Kind::make) origins_[step.path] = std::nullopt;
    if (step.kind != Kind::move) continue;
    origins_[step.text] = moment == Moment::before_departures ? staged_from[step.path] : step.path;
  }
}

std::optional<std::string> PlanOrigins::of(const std::string& path) const {
  for (auto above = path; !above.empty(); above = parent_of(above)) {
    const auto found = origins_.find(above);
    if (found == origins_.end()) continue;
    if (!found->second) return std::nullopt;
    return *found->second + path.substr(above.size());
  }
  return path;
}

}  // namespace ferry::detail
