#include "persistence/state/staging_file.hpp"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/mman.h>
#include <sys/vfs.h>
#include <xxhash.h>

#include <array>
#include <cstring>
#include <fstream>

#include "persistence/base/descriptor.hpp"

namespace ferry::detail {
namespace {

constexpr std::array<char, 8> mark{'F', 'E', 'R', 'R', 'Y', 'S', 'T', 1};
constexpr std::size_t slot_count = 1024;

/// The entry with the number N is in slot N modulo slot_count.
struct Slot {
  std::uint64_t checksum;  ///< Of all that follows it and is in use.
  std::uint64_t number;
  std::uint16_t key_size;
  std::uint16_t value_size;
  std::array<char, 492> bytes;

  [[nodiscard]] std::size_t used() const { return std::size_t{key_size} + value_size; }
};

struct Layout {
  std::array<char, 8> mark;
  std::uint64_t unstaged;
  std::array<Slot, slot_count> slots;
};

/// Differs after each reboot, as a power cut may have left any mixture of old and new pages.
std::uint64_t boot_seed() {
  static const auto seed = [] {
    std::string id;
    std::ifstream("/proc/sys/kernel/random/boot_id") >> id;
    return id.empty() ? 0 : XXH3_64bits(id.data(), id.size());
  }();
  return seed;
}

std::uint64_t checksum_of(const Slot& slot) {
  constexpr auto header_bytes = offsetof(Slot, bytes) - offsetof(Slot, number);
  return XXH3_64bits_withSeed(&slot.number, header_bytes + slot.used(), boot_seed());
}

/// Elsewhere a write to a mapped page may need a new block, and kills the process on a full disk.
bool overwrites_in_place(const Descriptor& file) {
  constexpr std::array<std::uint32_t, 4> types{EXT4_SUPER_MAGIC, XFS_SUPER_MAGIC, F2FS_SUPER_MAGIC,
                                               TMPFS_MAGIC};
  struct statfs system{};
  return ::fstatfs(file.get(), &system) == 0 &&
         std::ranges::count(types, static_cast<std::uint32_t>(system.f_type)) > 0;
}

Layout& layout_of(std::span<char> mapped) { return *reinterpret_cast<Layout*>(mapped.data()); }

}  // namespace

StagingFile::~StagingFile() {
  if (mapped_.empty()) return;
  ::munmap(mapped_.data(), mapped_.size());
  if (highest_ <= unstaged_) ::unlink(path_.c_str());
}

std::vector<Store::Change> StagingFile::left_behind() const {
  std::ifstream file(path_, std::ios::binary);
  const auto layout = file ? std::make_unique<Layout>() : nullptr;
  if (!layout || !file.read(reinterpret_cast<char*>(layout.get()), sizeof(Layout)) ||
      layout->mark != mark) {
    return {};
  }
  std::vector<Store::Change> entries;
  for (const auto& slot : layout->slots) {
    if (slot.number <= layout->unstaged || slot.used() > slot.bytes.size() ||
        slot.checksum != checksum_of(slot)) {
      continue;
    }
    entries.push_back({{slot.bytes.data(), slot.key_size},
                       std::string(slot.bytes.data() + slot.key_size, slot.value_size)});
  }
  return entries;
}

void StagingFile::start() {
  const bool is_gone = ::unlink(path_.c_str()) == 0 || errno == ENOENT;
  const MutexLock lock(mutex_);
  may_map_ = is_gone && boot_seed() != 0;
}

bool StagingFile::map() {
  if (!std::exchange(may_map_, false)) return false;
  const Descriptor file(::open(path_.c_str(), O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
  if (!file) return false;
  void* address =
      overwrites_in_place(file) && ::fallocate(file.get(), 0, 0, sizeof(Layout)) == 0
          ? ::mmap(nullptr, sizeof(Layout), PROT_READ | PROT_WRITE, MAP_SHARED, file.get(), 0)
          : MAP_FAILED;
  if (address == MAP_FAILED) {
    ::unlink(path_.c_str());
    return false;
  }
  mapped_ = {static_cast<char*>(address), sizeof(Layout)};
  layout_of(mapped_).mark = mark;
  layout_of(mapped_).unstaged = unstaged_;
  return true;
}

bool StagingFile::stage(std::uint64_t number, std::string_view key, std::string_view value) {
  const MutexLock lock(mutex_);
  if (number <= unstaged_) return true;
  if (number - unstaged_ > slot_count || key.size() + value.size() > sizeof(Slot::bytes) ||
      (mapped_.empty() && !map())) {
    return false;
  }
  auto& slot = layout_of(mapped_).slots.at(number % slot_count);
  slot.number = number;
  slot.key_size = static_cast<std::uint16_t>(key.size());
  slot.value_size = static_cast<std::uint16_t>(value.size());
  std::ranges::copy(value, std::ranges::copy(key, slot.bytes.begin()).out);
  slot.checksum = checksum_of(slot);
  highest_ = std::max(highest_, number);
  return true;
}

void StagingFile::unstage(std::uint64_t through) {
  const MutexLock lock(mutex_);
  const bool has_staged = highest_ > std::exchange(unstaged_, through);
  if (has_staged) layout_of(mapped_).unstaged = through;
}

}  // namespace ferry::detail
