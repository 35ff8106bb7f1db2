#include "fsapi/content/answers.hpp"

#include "fsapi/vfs/errors.hpp"

namespace ferry::detail::content {
namespace {

std::uint64_t bytes_in(const std::vector<Extent>& extents) {
  std::uint64_t bytes = 0;
  for (const auto& extent : extents) bytes += extent.bytes.size();
  return bytes;
}

/// Empty unless the origin still has those very bytes.
std::string read_origin(const OfferWrite::Part& part, const OpenOwnFile& open) {
  if (part.from > limits::file_bytes) return {};
  auto bytes = as_result(
      [&] { return read_range(open(part.origin).read, {part.from, part.from + part.size}); });
  return bytes && content_hash(*bytes) == part.hash ? std::move(*bytes) : "";
}

}  // namespace

Payload answer(ContentCache& cache, const NodeId& peer, const Describe& describe,
               const OpenOwnFile& open) {
  const auto link_rate = cache.rates_to(peer).out;
  std::vector<Recipe> recipes;
  std::uint64_t described_bytes = 0;
  for (const auto& asked : describe.sections) {
    if (described_bytes > limits::described_bytes) break;
    const auto recipe = as_result([&] {
      const auto file = open(asked.file);
      described_bytes += std::clamp<std::uint64_t>(file.size, limits::kib, limits::section_bytes);
      const bool is_wanted =
          asked.version.empty() || (file.version && file.version->name == asked.version);
      return is_wanted ? cache.recipe_of(file, asked.section, link_rate) : Recipe();
    });
    recipes.push_back(recipe.value_or(Recipe()));
  }
  return encode(recipes);
}

Payload answer(const HashRange& asked, const OpenOwnFile& open) {
  if (asked.range.size() > limits::hashed_range_bytes || asked.range.end > limits::file_bytes)
    refuse(EINVAL);
  return {hash_range(open(asked.file).read, asked.range)};
}

Payload WriteReceiver::answer(const OfferWrite& offer, const OpenOwnFile& open) {
  std::uint64_t offered_bytes = 0;
  std::vector<ContentHash> hashes;
  for (const auto& part : offer.parts) {
    offered_bytes += std::max<std::uint64_t>(part.size, limits::kib);
    if (part.origin == 0) hashes.push_back(part.hash);
  }
  if (offer.offset > limits::file_bytes || held_.size() >= limits::unanswered_calls ||
      held_.contains(offer.ticket) || held_bytes_ + offered_bytes > 2 * limits::unstored_bytes) {
    return encode(RangeSet());
  }
  auto chunks = partition_ ? partition_->chunks(hashes) : std::vector<std::string>(hashes.size());
  auto chunk = chunks.begin();
  auto& held = held_[offer.ticket];
  RangeSet ranges;
  auto offset = offer.offset;
  for (const auto& part : offer.parts) {
    Extent extent{std::exchange(offset, offset + part.size)};
    if (part.origin != 0) {
      extent.bytes = read_origin(part, open);
    } else if (const auto& whole = *chunk++; part.from < whole.size()) {
      extent.bytes = whole.substr(static_cast<std::size_t>(part.from), part.size);
    }
    if (part.size == 0 || extent.bytes.size() != part.size) continue;
    ranges.add(extent.range());
    held.push_back(std::move(extent));
  }
  held_bytes_ += ranges.bytes();
  return encode(ranges);
}

void WriteReceiver::complete(Ticket ticket, Ino file, std::vector<Extent>& extents,
                             std::uint64_t omitted_bytes) {
  auto entry = held_.extract(ticket);
  const auto bytes = entry ? bytes_in(entry.mapped()) : 0;
  held_bytes_ -= bytes;
  if (omitted_bytes > 0) {
    if (bytes != omitted_bytes) refuse(EPROTO);
    auto& parts = entry.mapped();
    std::ranges::move(std::exchange(extents, {}), std::back_inserter(parts));
    std::ranges::sort(parts, {}, &Extent::offset);
    auto& whole = extents.emplace_back(Extent{parts.front().offset});
    for (const auto& part : parts) {
      if (part.offset != whole.range().end) refuse(EPROTO);
      whole.bytes += part.bytes;
    }
  }
  if (entry && partition_ && extents.size() == 1)
    partition_->keep_unlisted(stream_ + std::to_string(file), extents.front());
}

}  // namespace ferry::detail::content
