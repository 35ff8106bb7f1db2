#include "fsapi/delegations/client/data_cache.hpp"

#include <sys/stat.h>

#include <cstring>

namespace ferry::detail::delegations {
namespace {

/// After this many a read bypasses the cache, which cannot keep the bytes or was told a wrong size.
constexpr int most_fetches = 4;

}  // namespace

BlockCache& DataCache::bytes_of(CachedInode& inode) {
  if (!inode.bytes) {
    inode.bytes = std::make_shared<BlockCache>(budget_);
    inode.bytes->home = connection_.home();
  }
  return *inode.bytes;
}

Step<std::size_t> DataCache::read(Ino ino, std::uint64_t offset, std::span<std::byte> buffer,
                                  Range ahead) {
  const auto& inode = inodes_.at(ino);
  if (!inode.is_delegated()) reads_.add(false);
  if (offset == 0 && inode.status.size > limits::small_file_bytes) {
    if (const auto version = inode.version()) context_.port.note_read(ino, *version);
  }
  return read_cached({ino, {offset, offset + buffer.size()}, buffer}, ahead);
}

Step<std::size_t> DataCache::read_cached(const Reading& reading, Range ahead) {
  const auto ino = reading.ino;
  auto& inode = inodes_.at(ino);
  if (!inode.is_delegated() || reading.fetches == most_fetches) return read_at_home(reading);
  const Range whole{0, inode.status.size};
  const auto wanted = reading.range.within(whole);
  if (wanted.empty()) return {0};

  auto& bytes = bytes_of(inode);
  bytes.fill({.fetched = RangeSet(inode.zeros.inside(wanted)), .size = whole.end});
  const bool is_here = bytes.has(wanted);
  if (reading.fetches == 0) reads_.add(is_here);
  const auto asked =
      is_here ? nullptr : fetch({{ino, wanted.rounded(limits::block_bytes).within(whole)}});
  for (ahead = ahead.within(whole); !ahead.empty(); ahead.begin += limits::read_ahead_piece_bytes) {
    fetch({{ino, ahead.within({0, ahead.begin + limits::read_ahead_piece_bytes})}});
  }
  if (is_here) {
    return {value_or_throw(bytes.read(wanted.begin, reading.buffer.first(wanted.size())))};
  }
  if (!asked) return read_after_fetches(reading, wanted);
  return on_success(asked, [this, reading, wanted](const Response&) {
    return read_after_fetches(reading, wanted);
  });
}

/// Other reads, or reading ahead, may have asked for parts of `wanted`.
Step<std::size_t> DataCache::read_after_fetches(Reading reading, Range wanted) {
  const auto is_needed = [&](const PendingRequest::Fetch& fetch) {
    return fetch.piece.ino == reading.ino && !fetch.piece.range.within(wanted).empty();
  };
  if (inodes_.at(reading.ino).fetching.touches(wanted)) {
    for (const auto& [ticket, request] : connection_.pending()) {
      if (std::ranges::none_of(request.fetches, is_needed)) continue;
      return after(request.awaited,
                   [this, reading, wanted] { return read_after_fetches(reading, wanted); });
    }
  }
  ++reading.fetches;
  return read_cached(reading, {});
}

Step<std::size_t> DataCache::read_at_home(const Reading& reading) {
  write_back(reading.ino);
  const auto asked = connection_.send(Read{{{reading.ino, reading.range}}}).awaited;
  return on_success(asked, [buffer = reading.buffer](const Response& response) {
    const auto& extents = outcome_in<Data>(response).extents;
    if (extents.empty()) refuse(EPROTO);
    const auto& bytes = extents.front().extent.bytes;
    const auto count = std::min(bytes.size(), buffer.size());
    std::memcpy(buffer.data(), bytes.data(), count);
    return Step<std::size_t>{count};
  });
}

PendingRequest::Fetch DataCache::begin_fetch(const Piece& piece) {
  auto& inode = inodes_.at(piece.ino);
  inode.fetching.add(piece.range);
  return {piece, inode.truncations, inode.version()};
}

std::shared_ptr<const Awaited> DataCache::fetch(const std::vector<Piece>& pieces) {
  std::vector<PendingRequest::Fetch> fetches;
  std::vector<content::WantedBytes> wanted;
  for (const auto& [ino, range] : pieces) {
    const auto& inode = inodes_.at(ino);
    const auto missing = inode.lacking(range).inside();
    if (missing.empty()) continue;
    const auto& begun =
        fetches.emplace_back(begin_fetch({ino, missing.front().joined(missing.back())}));
    if (begun.version) wanted.push_back({ino, inode.name, *begun.version, begun.piece.range});
  }
  if (fetches.empty()) return nullptr;
  auto loading = wanted.empty() ? nullptr : connection_.load(fetches, wanted);
  return loading ? loading : connection_.fetch(std::move(fetches));
}

std::shared_ptr<const Awaited> DataCache::fetch_from_home(const std::vector<Piece>& pieces) {
  std::vector<PendingRequest::Fetch> fetches;
  fetches.reserve(pieces.size());
  for (const auto& piece : pieces) fetches.push_back(begin_fetch(piece));
  return fetches.empty() ? nullptr : connection_.fetch(std::move(fetches));
}

void DataCache::fill(CachedInode& inode, Extent extent) {
  Grant grant{.fetched = RangeSet(extent.range().within({0, inode.status.size})),
              .size = inode.status.size};
  grant.data.push_back(std::move(extent));
  bytes_of(inode).fill(grant);
}

void DataCache::take_fetched(const PendingRequest& request, Response& response) {
  auto* data = std::get_if<Data>(&response.outcome);
  for (std::size_t index = 0; index < request.fetches.size(); ++index) {
    const auto& [piece, truncations, version] = request.fetches[index];
    auto& inode = inodes_.at(piece.ino);
    inode.fetching.remove(piece.range);
    if (data == nullptr || index >= data->extents.size() || !inode.is_delegated() ||
        inode.truncations != truncations) {
      continue;
    }
    auto& [ino, extent, has_version] = data->extents[index];
    if (ino != piece.ino || extent.offset != piece.range.begin) continue;
    if (version && has_version) context_.port.keep(*version, extent);
    fill(inode, std::move(extent));
  }
}

std::vector<Piece> DataCache::take_loaded(const PendingRequest& lookup, content::FoundBytes found) {
  std::vector<Piece> rest;
  auto next = found.begin();
  for (const auto& [piece, truncations, version] : lookup.fetches) {
    auto& inode = inodes_.at(piece.ino);
    inode.fetching.remove(piece.range);
    auto extents = version && next != found.end() ? std::move(*next++) : std::vector<Extent>();
    if (!inode.is_delegated() || inode.truncations != truncations) continue;
    if (!extents.empty() && inode.version() == version) {
      for (auto& extent : extents) fill(inode, std::move(extent));
    }
    for (const auto& range : inode.lacking(piece.range).inside())
      rest.push_back({piece.ino, range});
  }
  return rest;
}

Step<std::uint64_t> DataCache::write(Ino ino, std::optional<std::uint64_t> offset,
                                     std::span<const std::byte> data,
                                     const std::optional<Author>& author) {
  auto& inode = inodes_.at(ino);
  auto& status = inode.status;
  const auto begin = offset.value_or(status.size);
  if (!changes_.can_defer(inode) || begin > limits::safe_file_bytes) {
    Write write{.ino = ino, .appends = !offset, .author = author};
    write.extents.push_back(
        {offset.value_or(0), {reinterpret_cast<const char*>(data.data()), data.size()}});
    return write_at_home(std::move(write));
  }
  if (inode.dirty_author != author) write_back(ino);
  inode.dirty_author = author;
  const Range range{begin, begin + data.size()};
  std::ignore = bytes_of(inode).write(begin, data);
  if (inode.zeros.count() < limits::tracked_ranges) inode.zeros.add({status.size, begin});
  inode.zeros.remove(range);
  status.size = std::max(status.size, range.end);
  status.blocks = std::min(blocks_for(status.size), status.blocks + blocks_for(data.size()));
  changes_.mark_modified(inode);
  note_dirty(ino, data.size());
  return {begin};
}

Step<std::uint64_t> DataCache::write_at_home(Write write) {
  const auto ino = write.ino;
  write_back(ino);
  auto patch = [this, ino, extent = write.extents.front()](const Response& response) mutable {
    auto& inode = inodes_.at(ino);
    extent.offset = outcome_in<Offset>(response).offset;
    inode.zeros.remove(extent.range());
    if (inode.is_delegated()) bytes_of(inode).patch(extent);
  };
  const auto asked = changes_.leave_to_home(std::move(write), {ino}, std::move(patch));
  return on_success(asked, [](const Response& response) {
    return Step<std::uint64_t>{outcome_in<Offset>(response).offset};
  });
}

void DataCache::note_dirty(Ino ino, std::size_t bytes) {
  auto& inode = inodes_.at(ino);
  dirty_bytes_ = (dirty_.empty() ? 0 : dirty_bytes_) + bytes;
  dirty_.insert(ino);
  inode.is_dirty = true;
  if (inode.bytes->wants_write_back()) write_back(ino);
  // Many files that each have too little to be worth sending must not add up to much.
  if (dirty_bytes_ >= limits::unstored_bytes / 2 || dirty_.size() >= limits::unanswered_calls / 4) {
    write_back_all();
  }
  if (!dirty_.empty() && write_back_due_ == never) {
    write_back_due_ = context_.now + limits::write_back_delay;
  }
}

Step<> DataCache::allocate(Ino ino, std::uint32_t mode, Range range) {
  write_back(ino);
  const auto effect = [this, ino, range](const Response&) {
    inodes_.at(ino).drop_bytes_from(range.begin);
  };
  return result_of(changes_.leave_to_home(Allocate{ino, mode, range}, {ino}, effect));
}

Step<Offset> DataCache::seek(Ino ino, std::uint64_t offset, bool to_hole) {
  // grep and cp ask this of every large file. One with a block for all its bytes has no hole.
  const auto& inode = inodes_.at(ino);
  const auto size = inode.status.size;
  if (inode.is_delegated() && !inode.was_ever_changed && offset < size &&
      inode.status.blocks * S_BLKSIZE >= size) {
    return {Offset{to_hole ? size : offset}};
  }
  write_back(ino);
  return connection_.ask<Offset>(Seek{ino, offset, to_hole});
}

DeferredChange DataCache::write_of(Ino ino, const CachedInode& inode) {
  return {.kind = DeferredChange::Kind::write,
          .subject = ino,
          .directory = inode.parent,
          .is_replayable = inode.dirty_author.has_value(),
          .written_from = inode.bytes};
}

void DataCache::write_back(Ino ino) {
  if (dirty_.erase(ino) == 0) return;
  auto& inode = inodes_.at(ino);
  inode.is_dirty = false;
  Write write{.ino = ino,
              .extents = inode.bytes->take_dirty(RangeSet(everything)),
              .at = inode.status.modified,
              .author = inode.dirty_author};
  changes_.defer(std::move(write), write_of(ino, inode));
}

void DataCache::write_back_all(Ino except) {
  for (const auto ino : std::set(dirty_)) {
    if (ino != except) write_back(ino);
  }
}

void DataCache::write_back_if_due() {
  if (context_.now < write_back_due_) return;
  write_back_due_ = never;
  write_back_all();
}

void DataCache::discard(Ino ino) {
  auto& inode = inodes_.at(ino);
  dirty_.erase(ino);
  inode.is_dirty = false;
  inode.bytes = nullptr;
}

std::vector<DeferredChange> DataCache::take_unsent() {
  std::vector<DeferredChange> unsent;
  for (const auto ino : std::exchange(dirty_, {})) {
    auto& inode = inodes_.at(ino);
    inode.is_dirty = false;
    unsent.push_back(write_of(ino, inode));
  }
  return unsent;
}

}  // namespace ferry::detail::delegations
