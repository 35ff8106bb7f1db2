#include "fsapi/content/partition.hpp"

#include "actors/hosting/elastic_pool.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/heap.hpp"

namespace ferry::detail::content {
namespace {

constexpr std::chrono::seconds longest_wait_for_chunk_end{1};
constexpr std::size_t most_unfinished_chunks = 64;
/// Once this much has been written and nothing follows, the buffers go back to the kernel.
constexpr std::size_t least_returned_bytes = limits::mib;

// A chunk's key is the hash of its bytes. No file is likely to have a chunk that starts like these.
ContentHash key_of(const SectionName& section) {
  return content_hash("ferry manifest " + encode(section).bytes);
}
ContentHash key_of_record(const std::string& name) { return content_hash("ferry record " + name); }

/// The check covers the key, so that an entry is of no use under another.
Entry with_check(ContentHash key, const std::string& value) {
  auto checked = content_hash(key + value) + value;
  return {std::move(key), std::move(checked)};
}

}  // namespace

Partition::Partition(std::shared_ptr<ContentStore> store,
                     std::shared_ptr<std::atomic<std::size_t>> queued_bytes)
    : store_(std::move(store)),
      queued_bytes_(std::move(queued_bytes)),
      writer_([this] { return write_batch(Clock::now() - longest_wait_for_chunk_end); }) {}

std::vector<std::string> Partition::chunks(const std::vector<ContentHash>& hashes) {
  auto values = store_->get(hashes);
  values.resize(hashes.size());
  for (std::size_t index = 0; index < values.size(); ++index) {
    if (!values[index].empty() && content_hash(values[index]) != hashes[index])
      values[index].clear();
  }
  return values;
}

std::vector<std::string> Partition::checked_values(const std::vector<ContentHash>& keys) {
  auto values = store_->get(keys);
  values.resize(keys.size());
  for (std::size_t index = 0; index < values.size(); ++index) {
    auto& value = values[index];
    const auto check = value.substr(0, content_hash_bytes);
    value.erase(0, content_hash_bytes);
    if (!value.empty() && content_hash(keys[index] + value) != check) value.clear();
  }
  return values;
}

std::vector<Chunks> Partition::manifests(const std::vector<SectionName>& sections) {
  std::vector<ContentHash> keys;
  keys.reserve(sections.size());
  for (const auto& section : sections) keys.push_back(key_of(section));
  std::vector<Chunks> found;
  for (const auto& value : checked_values(keys))
    found.push_back(value.empty() ? Chunks() : decode<Chunks>(value).value_or(Chunks()));
  return found;
}

std::string Partition::record(const std::string& name) {
  return checked_values({key_of_record(name)}).front();
}

void Partition::enqueue(std::size_t bytes, const std::function<void(Batch&)>& add) {
  const MutexLock lock(mutex_);
  if (is_stopped_ || *queued_bytes_ + bytes > limits::unkept_bytes) return;
  *queued_bytes_ += bytes;
  queued_.bytes += bytes;
  add(queued_);
  ++enqueued_;
  writer_.wake();
}

void Partition::keep(const ContentVersion& version, Extent extent) {
  enqueue(extent.bytes.size(),
          [&](Batch& batch) { batch.arrivals.push_back({version, true, std::move(extent)}); });
}

void Partition::keep_unlisted(const ContentHash& stream, Extent extent) {
  enqueue(extent.bytes.size(), [&](Batch& batch) {
    batch.arrivals.push_back({{stream, endless}, false, std::move(extent)});
  });
}

void Partition::keep_manifest(const SectionName& section, Chunks chunks) {
  enqueue(chunks.size() * sizeof(Chunk), [&](Batch& batch) {
    std::ranges::move(chunks, std::back_inserter(batch.listed[section]));
  });
}

void Partition::keep_record(const std::string& name, const std::string& value) {
  auto entry = with_check(key_of_record(name), value);
  enqueue(value.size(), [&](Batch& batch) { batch.entries.push_back(std::move(entry)); });
}

void Partition::await_writes() {
  MutexLock lock(mutex_);
  const ElasticPool::Waiting waiting;
  written_changed_.wait(
      lock, [&, wanted = enqueued_]() FERRY_REQUIRES(mutex_) { return written_ >= wanted; });
}

void Partition::stop() {
  if (const MutexLock lock(mutex_); std::exchange(is_stopped_, true)) return;
  writer_.stop();
  write_batch(never);
}

Time Partition::write_batch(Time stale) {
  MutexLock lock(mutex_);
  auto batch = std::exchange(queued_, {});
  const Finally done([&, count = enqueued_] {
    *queued_bytes_ -= batch.bytes;
    const MutexLock again(mutex_);
    written_ = count;
    written_changed_.notify_all();
  });
  lock.unlock();

  for (auto& arrival : std::exchange(batch.arrivals, {})) take(std::move(arrival), batch);
  auto oldest = never;
  for (auto each = unfinished_.begin(); each != unfinished_.end();) {
    if (each->second.since > stale && unfinished_.size() <= most_unfinished_chunks) {
      oldest = std::min(oldest, each++->second.since);
      continue;
    }
    cut_into(batch, each->second.start, Tail::ends);
    each = unfinished_.erase(each);
  }
  add_manifests(batch);
  if (!batch.entries.empty()) store_->put(batch.entries);
  freed_bytes_ += batch.bytes;
  if (oldest != never) return oldest + longest_wait_for_chunk_end;
  if (freed_bytes_ < least_returned_bytes) return never;
  if (batch.bytes > 0) return Clock::now() + longest_wait_for_chunk_end;
  freed_bytes_ = 0;
  return_free_memory();
  return never;
}

void Partition::take(Arrival arrival, Batch& batch) {
  auto& extent = arrival.extent;
  if (auto before = unfinished_.extract({arrival.version.name, extent.offset})) {
    auto& start = before.mapped().start.extent;
    extent = {start.offset, std::move(start.bytes) + extent.bytes};
  }
  const auto end = extent.range().end;
  cut_into(batch, arrival, end >= arrival.version.size ? Tail::ends : Tail::goes_on);
  if (extent.bytes.empty()) return;
  std::pair key(arrival.version.name, end);
  unfinished_.insert_or_assign(std::move(key), Unfinished{std::move(arrival), Clock::now()});
}

void Partition::cut_into(Batch& batch, Arrival& arrival, Tail tail) {
  auto& [offset, bytes] = arrival.extent;
  std::size_t done = 0;
  for (const auto& chunk : cut(offset, bytes, tail)) {
    const auto size = static_cast<std::size_t>(chunk.range.size());
    batch.entries.push_back({chunk.hash, bytes.substr(done, size)});
    done += size;
    for (auto section = section_at(chunk.range.begin);
         arrival.is_listed && section <= section_at(chunk.range.end - 1); ++section) {
      batch.listed[{arrival.version.name, section}].push_back(chunk);
    }
  }
  arrival.extent = {offset + done, bytes.substr(done)};
}

// Chunks may overlap, as bytes that have come out of order are cut in other places.
void Partition::add_manifests(Batch& batch) {
  std::vector<SectionName> sections;
  sections.reserve(batch.listed.size());
  for (const auto& [section, chunks] : batch.listed) sections.push_back(section);
  if (sections.empty()) return;
  auto known = manifests(sections);
  for (std::size_t index = 0; index < sections.size(); ++index) {
    auto& manifest = known[index];
    const auto size_before = manifest.size();
    for (auto& chunk : batch.listed.at(sections[index])) {
      if (std::ranges::find(manifest, chunk) == manifest.end())
        manifest.push_back(std::move(chunk));
    }
    if (manifest.size() == size_before) continue;
    if (manifest.size() > limits::chunks_per_section)
      manifest.erase(manifest.begin(), manifest.end() - limits::chunks_per_section);
    batch.entries.push_back(with_check(key_of(sections[index]), encode(manifest).bytes));
  }
}

}  // namespace ferry::detail::content
