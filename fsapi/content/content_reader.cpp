#include "fsapi/content/content_reader.hpp"

namespace ferry::detail::content {
namespace {

/// A load of more than this is part of a scan, and can bear the wait for a recipe.
constexpr std::uint64_t bulk_bytes = 128 * limits::kib;
/// The recipe of a smaller file would save next to nothing.
constexpr std::uint64_t least_described_bytes = 512;
constexpr int most_fruitless_batches = 4;
/// Recipes are asked for this far ahead, so that reading ahead never waits for one.
constexpr std::uint64_t sections_ahead = 2;
constexpr std::size_t most_remembered = 1024;

bool is_large(const WantedBytes& wanted) { return wanted.version.size > bulk_bytes; }

bool is_bulk(const std::vector<WantedBytes>& wanted) {
  std::uint64_t bytes = 0;
  for (const auto& each : wanted) bytes += each.range.size();
  return bytes > bulk_bytes;
}

void add_overlapping(Chunks& to, const Chunks& chunks, Range range) {
  std::ranges::copy_if(chunks, std::back_inserter(to),
                       [&](const Chunk& chunk) { return !chunk.range.within(range).empty(); });
}

std::array<std::string, 2> marks_of(const WantedBytes& wanted) {
  return {"name " + wanted.name, "size " + std::to_string(wanted.version.size)};
}

}  // namespace

std::shared_ptr<ContentReader> ContentReader::open(ContentCache& cache, const NodeId& home,
                                                   AskHome ask) {
  auto partition = cache.partition_of(home);
  if (!partition) return nullptr;
  return std::make_shared<ContentReader>(cache, home, std::move(partition), std::move(ask));
}

ContentReader::ContentReader(ContentCache& cache, const NodeId& home,
                             std::shared_ptr<Partition> partition, AskHome ask)
    : cache_(cache),
      home_(home),
      partition_(std::move(partition)),
      ask_(std::move(ask)),
      jobs_(cache) {}

void ContentReader::load(std::vector<WantedBytes> wanted, OnFound on_found) {
  jobs_.run(
      [self = shared_from_this(), load = Load{std::move(wanted), std::move(on_found)}]() mutable {
        self->start(std::move(load));
      });
}

void ContentReader::keep(const ContentVersion& version, const Extent& extent) {
  const bool would_slow_the_reader =
      version.size > limits::always_kept_bytes &&
      hashing_speed_over(cache_.rates_to(home_).in) < limits::ample_hashing_speed;
  if (!would_slow_the_reader) partition_->keep(version, extent);
}

void ContentReader::add_basis(Ino file, OwnFile basis) {
  jobs_.run([self = shared_from_this(), file, basis = std::move(basis)] {
    self->bases_[file].push_back({basis});
  });
}

void ContentReader::remove_bases(Ino file) {
  jobs_.run([self = shared_from_this(), file] { self->bases_.erase(file); });
}

void ContentReader::start(Load load) {
  if (!was_empty_) was_empty_ = partition_->is_empty();
  std::vector<SectionName> sections;
  std::vector<std::size_t> owners;
  for (std::size_t index = 0; index < load.wanted.size(); ++index) {
    const auto& [file, name, version, range] = load.wanted[index];
    for (auto each = section_at(range.begin); each <= section_at(range.end - 1); ++each) {
      sections.push_back({version.name, each});
      owners.push_back(index);
    }
  }
  load.listed.resize(load.wanted.size());
  const auto manifests = partition_->manifests(sections);
  Asking asking;
  for (std::size_t index = 0; index < sections.size(); ++index) {
    const auto owner = owners[index];
    const auto& wanted = load.wanted[owner];
    const auto section = sections[index].section;
    const auto range = wanted.range.within(range_of_section(section));
    add_overlapping(load.listed[owner], manifests[index], range);
    const bool is_described = described_.contains(sections[index]);
    if (!is_described && (covers(load.listed[owner], range) || !should_describe(load, wanted)))
      continue;
    load.awaited.emplace_back(owner, describe(wanted, section, asking));
    load.describes_small_files |= !is_large(wanted);
    const auto last = std::min(section + sections_ahead, section_at(wanted.version.size - 1));
    for (auto next = section + 1; next <= last && is_bulk(load.wanted); ++next)
      describe(wanted, next, asking);
  }
  if (!asking.answers.empty()) {
    ask_(asking.query, [self = shared_from_this(), asking](Result<Payload> answer) {
      self->jobs_.run(
          [self, asking, answer = std::move(answer)] { self->take_answer(asking, answer); });
    });
  }
  if (!finish_if_ready(load)) waiting_.push_back(std::move(load));
}

// A recipe costs a round trip, and the home the hashing. So a glance into a file or a random read
// gets none, unless the file looks like one that the cache has.
bool ContentReader::should_describe(const Load& load, const WantedBytes& wanted) {
  if (bases_.contains(wanted.file)) return true;
  if (!is_large(wanted)) {
    return !*was_empty_ && fruitless_batches_ < most_fruitless_batches &&
           wanted.version.size >= least_described_bytes && is_bulk(load.wanted);
  }
  if (const auto known = may_share_chunks_.find(wanted.version.name);
      known != may_share_chunks_.end()) {
    return known->second && is_bulk(load.wanted);
  }
  if (!is_bulk(load.wanted)) return wanted.range.begin == 0 && has_mark(wanted);
  if (may_share_chunks_.size() >= most_remembered) may_share_chunks_.clear();
  const bool may_share = !*was_empty_ || has_marked_a_file_;
  may_share_chunks_[wanted.version.name] = may_share;
  for (const auto& mark : marks_of(wanted)) partition_->keep_record(mark, "1");
  has_marked_a_file_ = true;
  return may_share;
}

bool ContentReader::has_mark(const WantedBytes& wanted) {
  return std::ranges::any_of(
      marks_of(wanted), [&](const std::string& mark) { return !partition_->record(mark).empty(); });
}

std::shared_ptr<ContentReader::Described> ContentReader::describe(const WantedBytes& wanted,
                                                                  std::uint64_t section,
                                                                  Asking& asking) {
  const SectionName name{wanted.version.name, section};
  if (const auto found = described_.find(name); found != described_.end()) return found->second;
  if (described_.size() >= most_remembered) described_.clear();
  auto described = std::make_shared<Described>();
  if (is_large(wanted)) described_[name] = described;
  asking.query.sections.push_back({wanted.file, name.version, section});
  asking.answers.push_back(described);
  return described;
}

void ContentReader::take_answer(const Asking& asking, const Result<Payload>& answer) {
  auto recipes = recipes_in(answer, asking.answers.size());
  for (std::size_t index = 0; index < recipes.size(); ++index) {
    const auto& asked = asking.query.sections[index];
    if (!recipes[index].empty())
      partition_->keep_manifest({asked.version, asked.section}, recipes[index]);
    *asking.answers[index] = {true, std::move(recipes[index])};
  }
  waiting_.remove_if([this](Load& load) { return finish_if_ready(load); });
}

bool ContentReader::finish_if_ready(Load& load) {
  for (const auto& [owner, described] : load.awaited) {
    if (!described->has_come) return false;
  }
  for (const auto& [owner, described] : load.awaited)
    add_overlapping(load.listed[owner], described->chunks, load.wanted[owner].range);
  auto found = find(load);
  if (load.describes_small_files) {
    const bool has_any = std::ranges::any_of(
        load.awaited, [&](const auto& each) { return !found[each.first].empty(); });
    fruitless_batches_ = has_any ? 0 : fruitless_batches_ + 1;
  }
  load.on_found(std::move(found));
  return true;
}

FoundBytes ContentReader::find(Load& load) {
  std::vector<ContentHash> hashes;
  for (auto& listed : load.listed) {
    std::ranges::sort(listed, {}, [](const Chunk& chunk) {
      return std::pair(chunk.range.begin, chunk.range.end);
    });
    listed.erase(std::ranges::unique(listed).begin(), listed.end());
    for (const auto& chunk : listed) hashes.push_back(chunk.hash);
  }
  auto values = partition_->chunks(hashes);
  auto value = values.begin();
  FoundBytes found(load.wanted.size());
  for (std::size_t index = 0; index < found.size(); ++index) {
    const auto& wanted = load.wanted[index];
    auto& extents = found[index];
    for (const auto& chunk : load.listed[index]) {
      auto& bytes = *value++;
      if (bytes.empty()) bytes = from_basis(wanted.file, chunk);
      const auto end = extents.empty() ? 0 : extents.back().range().end;
      const auto part = chunk.range.within(wanted.range).within({end, endless});
      if (bytes.size() != chunk.range.size() || part.empty()) continue;
      if (extents.empty() || part.begin != end) extents.push_back({part.begin, {}});
      extents.back().bytes.append(bytes, static_cast<std::size_t>(part.begin - chunk.range.begin),
                                  static_cast<std::size_t>(part.size()));
    }
  }
  return found;
}

// A basis that cannot be read is only a lost chance.
std::string ContentReader::from_basis(Ino file, const Chunk& chunk) try {
  const auto found = bases_.find(file);
  if (found == bases_.end()) return {};
  for (auto& [basis, index] : found->second) {
    for (const auto section : index.lacking(0, basis.size, chunk.range.begin))
      index.add(0, section, cache_.recipe_of(basis, section, 0).chunks(), true);
    const auto* place = index.find(chunk.hash);
    if (place == nullptr) continue;
    auto bytes = read_range(basis.read, {place->offset, place->offset + chunk.range.size()});
    if (content_hash(bytes) == chunk.hash) return bytes;
  }
  return {};
} catch (const Error&) {
  bases_.erase(file);
  return {};
}

}  // namespace ferry::detail::content
