#include "offload/transfer/part_file.hpp"

#include <random>

#include "fsapi/vfs/part_names.hpp"
#include "persistence/base/log.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

/// The length of what all part files of one target have in common.
constexpr std::size_t common_length = std::string_view(".ferry-12345678").size();

std::string part_name_of(const std::string& target, std::uint32_t random) {
  std::uint64_t number = 0;
  for (const unsigned char byte : content_hash(target).substr(0, 4)) number = number << 8U | byte;
  return part_name(number << 32U | random);
}

}  // namespace

VolumePath beside(const VolumePath& path, const std::string& name) {
  auto other = path;
  for (auto* text : {&other.path, &other.spelling})
    *text = text->substr(0, text->rfind('/') + 1) + name;
  return other;
}

VolumePath new_part_beside(const VolumePath& target) {
  return beside(target, part_name_of(leaf_of(target.path), std::random_device()()));
}

std::vector<std::string> parts_in(const Listing& listing, const std::string& target) {
  std::vector<std::string> names;
  const auto any_part = listing.lower_bound(".ferry-");
  if (any_part == listing.end() || !any_part->first.starts_with(".ferry-")) return names;
  const auto start = part_name_of(target, 0).substr(0, common_length);
  for (auto each = listing.lower_bound(start);
       each != listing.end() && each->first.starts_with(start); ++each) {
    if (is_part_name(each->first) && !each->second.is_directory()) names.push_back(each->first);
  }
  std::ranges::sort(names, std::greater(),
                    [&](const std::string& name) { return listing.at(name).size; });
  return names;
}

void discard_part(const VolumePath& part) {
  // Only a wait for a store may be cut short.
  const CancellationScope cleanup(part.remote ? CancellationScope::current()
                                              : CancellationScope::never());
  const auto removed = as_result([&] { remove_entry(part); });
  if (!removed && removed.error().os_error() != ENOENT)
    log(Severity::warning, removed.error().what());
}

PartFile::PartFile(const VolumePath& target, std::function<bool(const VolumePath&)> keeps)
    : target_(target),
      part_(new_part_beside(target)),
      keeps_(std::move(keeps)),
      file_(OpenFile::create(part_, target)) {}

PartFile::~PartFile() {
  if (is_renamed_) return;
  // Removing comes first, as closing waits for writes that nobody wants any more.
  if (!keeps_(part_)) discard_part(part_);
  std::ignore = as_result([&] { file_.close(); });
}

void PartFile::commit(const Change& attributes) {
  file_.close();
  auto named_as_target = part_;
  named_as_target.spelling = target_.spelling;
  change_if_supported(named_as_target, attributes);
  rename_entry(part_, target_);
  is_renamed_ = true;
}

}  // namespace ferry::detail
