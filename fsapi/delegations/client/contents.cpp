// A TreeCache's open files and their bytes.
#include <cstring>

#include "fsapi/delegations/client/tree_cache.hpp"

namespace ferry::detail {
namespace {

/// Then it reads past the cache, which cannot keep the bytes or was told a wrong size.
constexpr int most_fetches = 4;

}  // namespace

class TreeCache::Handle final : public FileHandle {
 public:
  /// Needs the lock.
  Handle(TreeCache& cache, Ino ino, bool writes)
      : cache_(cache),
        ino_(ino),
        inode_(cache.at(ino)),
        writes_(writes),
        losses_seen_(inode_.losses_reported) {
    ++inode_.handles;
    inode_.writers += writes ? 1 : 0;
    cache_.open_.insert(ino);
  }
  Handle(const Handle&) = delete;
  Handle& operator=(const Handle&) = delete;

  ~Handle() override {
    const std::lock_guard lock(cache_.budget_->mutex);
    inode_.writers -= writes_ ? 1 : 0;
    if (!writes_) inode_.read_at = Clock::now();
    if (read_until_ > 0 && inode_.status.size > limits::read_ahead_piece_bytes) {
      cache_.files_are_read_through_ = read_until_ > limits::read_ahead_piece_bytes;
    }
    if (--inode_.handles > 0) return;
    cache_.open_.erase(ino_);
    if (inode_.status.links == 0) {
      cache_.dirty_.erase(ino_);
      inode_.bytes = nullptr;
    }
    cache_.write_back(ino_);
    if (cache_.home_ && (inode_.holds_reader || inode_.holds_writer))
      cache_.send({Verb::close, ino_});
    inode_.holds_reader = inode_.holds_writer = false;
    inode_.lock_owners.clear();
  }

  [[nodiscard]] Ino ino() const override { return ino_; }

  std::size_t read(std::uint64_t offset, std::span<std::byte> buffer) override {
    Visit visit(cache_);
    std::size_t done = 0;
    while (done < buffer.size() && offset < limits::file_bytes - buffer.size()) {
      const auto piece = buffer.subspan(done, std::min(buffer.size() - done, limits::atomic_bytes));
      const Range range{offset + done, offset + done + piece.size()};
      const auto count = cache_.read(visit, ino_, range, piece, ahead_of(range));
      done += count;
      if (count < piece.size()) break;
    }
    return done;
  }

  std::uint64_t write(std::optional<std::uint64_t> offset,
                      std::span<const std::byte> data) override {
    std::optional<std::uint64_t> first;
    for (std::size_t done = 0; done < data.size(); done += limits::atomic_bytes) {
      Visit visit(cache_, Visit::Purpose::change);
      report_loss(visit.lock());
      const auto at =
          cache_.write(visit, ino_, offset ? std::optional(*offset + done) : std::nullopt,
                       data.subspan(done, std::min(data.size() - done, limits::atomic_bytes)));
      first = first.value_or(at);
    }
    return first.value_or(offset.value_or(0));
  }

  void allocate(int mode, Range range) override {
    Visit visit(cache_, Visit::Purpose::change);
    cache_.write_back(ino_);
    visit.ask(
        {.verb = Verb::allocate,
         .ino = ino_,
         .mode = static_cast<std::uint32_t>(mode),
         .pieces = {{ino_, range}}},
        [&cache = cache_, &inode = inode_, range](const News&) { cache.cut(inode, range.begin); });
  }

  std::uint64_t seek(std::uint64_t offset, bool to_hole) override {
    Visit visit(cache_);
    cache_.write_back(ino_);
    return visit.ask({.verb = Verb::seek, .ino = ino_, .number = offset, .flag = to_hole})
        .numbers.at(0);
  }

  void flush(std::uint64_t lock_owner) override {
    std::unique_lock lock(cache_.budget_->mutex);
    if (writes_) cache_.write_back(ino_);
    if (inode_.lock_owners.erase({false, lock_owner}) > 0) {
      lock.unlock();
      end_locks({.owner = lock_owner});
      lock.lock();
    }
    if (writes_) report_loss(lock);
  }

  void sync() override {
    Visit visit(cache_);
    report_loss(visit.lock());
    cache_.write_back(ino_);
    try {
      visit.ask({Verb::sync, ino_});
    } catch (const Error&) {
      report_loss(visit.lock());
      throw;
    }
    report_loss(visit.lock());
  }

  bool try_lock(const FileLock& lock) override try {
    if (lock.is_flock && lock.kind == FileLock::Kind::none) {
      std::unique_lock guard(cache_.budget_->mutex);
      if (inode_.lock_owners.erase({true, lock.owner}) == 0) return true;
      guard.unlock();
      end_locks(lock);
    } else {
      ask_of_locks(Verb::lock, lock);
    }
    return true;
  } catch (const Error& error) {
    if (error.os_error() == EAGAIN || error.os_error() == EACCES) return false;
    throw;
  }

  FileLock test_lock(const FileLock& lock) override {
    return ask_of_locks(Verb::test_lock, lock).lock.value_or(FileLock());
  }

 private:
  // The kernel reads ahead too, and its requests overtake each other.
  Range ahead_of(Range range) {
    if (range.end <= read_until_ && read_until_ - range.begin <= limits::atomic_bytes) return {};
    if (range.begin > read_until_ && range.begin - read_until_ <= range.size() && read_until_ > 0) {
      range.begin = read_until_;
    }
    const bool is_first = std::exchange(read_until_, range.end) == 0 && range.begin == 0;
    const auto ahead = read_ahead_.after(range);
    const bool expects_more = is_first && cache_.files_are_read_through_;
    return expects_more ? ahead.joined({range.end, 2 * limits::read_ahead_piece_bytes}) : ahead;
  }

  News ask_of_locks(Verb verb, const FileLock& lock) {
    Visit visit(cache_);
    report_loss(visit.lock());
    // A program on the home that takes the lock next must find the writes.
    cache_.write_back(ino_);
    cache_.hold(ino_);
    inode_.lock_owners.emplace(lock.is_flock, lock.owner);
    return visit.ask({.verb = verb, .ino = ino_, .lock = lock});
  }

  void end_locks(const FileLock& lock) {
    Visit visit(cache_);
    cache_.write_back(ino_);
    visit.ask({.verb = Verb::lock, .ino = ino_, .flag = true, .lock = lock});
  }

  void report_loss(Rescuer::Lock& lock) {
    if (std::exchange(losses_seen_, inode_.losses) == inode_.losses || !inode_.loss) return;
    inode_.losses_reported = inode_.losses;
    const auto loss = inode_.loss;
    loss->is_reported = true;
    throw cache_.rescuer_->outcome_of(lock, *loss);
  }

  TreeCache& cache_;
  Ino ino_;
  Inode& inode_;
  bool writes_;
  std::uint64_t losses_seen_;
  ReadAhead read_ahead_;
  std::uint64_t read_until_ = 0;
};

std::unique_ptr<FileHandle> TreeCache::open(Ino ino, int flags) {
  std::unique_ptr<FileHandle> file;  // It closes without the lock.
  const bool changes = (flags & O_ACCMODE) != O_RDONLY || (flags & O_TRUNC) != 0;
  Visit visit(*this, changes ? Visit::Purpose::change : Visit::Purpose::look);
  open(visit, ino, flags, file);
  return file;
}

void TreeCache::open(Visit& visit, Ino ino, int flags, std::unique_ptr<FileHandle>& file) {
  auto& inode = current(visit, ino);
  const auto& status = inode.status;
  if (!S_ISREG(status.mode)) refuse(S_ISDIR(status.mode) ? EISDIR : ENXIO);
  const bool reads = (flags & O_ACCMODE) != O_WRONLY;
  const bool writes = (flags & O_ACCMODE) != O_RDONLY;
  const bool empties = (flags & O_TRUNC) != 0;
  if (!may(inode, (reads ? R_OK : 0) | (writes || empties ? W_OK : 0))) refuse(EACCES);
  file = std::make_unique<Handle>(*this, ino, writes);

  // With all its bytes here it can wait until the right goes, which comes before any unlink.
  const bool is_here = status.size == 0 || (inode.bytes && inode.bytes->has({0, status.size}));
  if (writes || !is_here || inode.right == Right::none) {
    const auto* holding = hold(ino);
    if (holding != nullptr && inode.right == Right::none) visit.wait_for(*holding);
  }
  if (empties) change(visit, ino, {.size = 0});
}

std::unique_ptr<FileHandle> TreeCache::create(Ino directory, const std::string& name, int flags,
                                              std::uint32_t permissions) {
  std::unique_ptr<FileHandle> file;
  Visit visit(*this, Visit::Purpose::change);
  const bool is_exclusive = (flags & O_EXCL) != 0;
  // Another node may make or remove it between any two steps.
  for (int attempt = 1; !file; ++attempt) {
    try {
      const auto existing = is_exclusive ? 0 : find(visit, directory, name);
      if (existing != 0) {
        open(visit, existing, flags, file);
        break;
      }
      const auto ino = make(
          visit, {.ino = directory, .name = name, .mode = S_IFREG | permissions, .flag = true});
      file = std::make_unique<Handle>(*this, ino, (flags & O_ACCMODE) != O_RDONLY);
    } catch (const Error& error) {
      const bool was_a_race = error.os_error() == EEXIST || error.os_error() == ESTALE;
      if (is_exclusive || !was_a_race || file || attempt == most_fetches) throw;
    }
  }
  return file;
}

TreeCache::Pending* TreeCache::hold(Ino ino) {
  auto& inode = at(ino);
  Pending* last = nullptr;
  if (may(inode, R_OK) && !std::exchange(inode.holds_reader, true)) last = &send({Verb::hold, ino});
  if (inode.writers > 0 && !std::exchange(inode.holds_writer, true)) {
    last = &send({.verb = Verb::hold, .ino = ino, .flag = true});
  }
  return last;
}

void TreeCache::hold_all() {
  for (const auto ino : open_) hold(ino);
}

std::map<std::string, std::uint64_t> TreeCache::cached_in(const std::string& directory) {
  const std::lock_guard lock(budget_->mutex);
  auto found = inodes_.find(root_ino);
  for (const auto& name : std::filesystem::path(directory)) {
    if (found != inodes_.end()) found = inodes_.find(known_entry(found->second, name).value_or(0));
  }
  std::map<std::string, std::uint64_t> cached;
  if (found == inodes_.end()) return cached;
  for (const auto& [name, ino] : found->second.names) {
    const auto file = inodes_.find(ino);
    if (file != inodes_.end() && file->second.bytes)
      cached[name] = file->second.bytes->cached_bytes();
  }
  return cached;
}

BlockCache& TreeCache::bytes_of(Inode& inode) {
  if (inode.bytes) return *inode.bytes;
  inode.bytes = std::make_shared<BlockCache>(budget_->budget);
  if (home_) inode.bytes->home = home_->server.home;
  return *inode.bytes;
}

std::size_t TreeCache::read(Visit& visit, Ino ino, Range range, std::span<std::byte> buffer,
                            Range ahead) {
  auto& inode = at(ino);
  if (inode.right == Right::none) budget_->reads.add(false);
  for (int fetches = 0; inode.right != Right::none && fetches < most_fetches; ++fetches) {
    const Range whole{0, inode.status.size};
    const auto wanted = range.within(whole);
    if (wanted.empty()) return 0;
    auto& bytes = bytes_of(inode);
    bytes.fill({.fetched = RangeSet(inode.blank.inside(wanted)), .size = whole.end});
    const bool is_here = bytes.has(wanted);
    if (fetches == 0) budget_->reads.add(is_here);
    const auto* asked =
        is_here ? nullptr : fetch({{ino, wanted.rounded(limits::block_bytes).within(whole)}});
    if (asked != nullptr && whole.end <= limits::small_file_bytes) fetch_neighbours(inode);
    for (ahead = ahead.within(whole); !ahead.empty();
         ahead.begin += limits::read_ahead_piece_bytes) {
      fetch({{ino, ahead.within({0, ahead.begin + limits::read_ahead_piece_bytes})}});
    }
    if (is_here) return value_or_throw(bytes.read(wanted.begin, buffer.first(wanted.size())));
    if (asked != nullptr) visit.wait_for(*asked);
    visit.wait_until([&] { return !inode.fetching.touches(wanted); });
  }
  write_back(ino);
  const auto bytes =
      visit.ask({.verb = Verb::read, .pieces = {{ino, range}}}).data.at(0).extent.bytes;
  const auto count = std::min(bytes.size(), buffer.size());
  std::memcpy(buffer.data(), bytes.data(), count);
  return count;
}

/// Asks for what is neither here nor on its way. Null if that is nothing.
TreeCache::Pending* TreeCache::fetch(const std::vector<Piece>& pieces) {
  TreeCall call{Verb::read};
  for (const auto& [ino, range] : pieces) {
    auto& inode = at(ino);
    const auto missing =
        (RangeSet(range) - bytes_of(inode).cached(range) - inode.fetching - inode.blank).inside();
    if (missing.empty()) continue;
    call.pieces.push_back({ino, missing.front().joined(missing.back())});
    inode.fetching.add(call.pieces.back().range);
  }
  return call.pieces.empty() ? nullptr : &send(std::move(call));
}

// One who has listed a directory, or comes back to it, is likely to go on through it.
void TreeCache::fetch_neighbours(const Inode& inode) {
  if (!inodes_.contains(inode.parent) || ++at(inode.parent).misses < 2) return;
  const auto& names = at(inode.parent).names;
  std::vector<Piece> pieces;
  std::uint64_t total = 0;
  auto entry = names.upper_bound(inode.name);
  for (std::size_t seen = 0; seen < std::min(names.size(), 8 * limits::neighbour_files); ++seen) {
    if (entry == names.end()) entry = names.begin();
    const auto ino = entry++->second;
    if (ino == 0) continue;
    const auto& other = at(ino);
    const auto size = other.status.size;
    if (other.right == Right::none || !S_ISREG(other.status.mode) || !may(other, R_OK) ||
        size == 0 || size > limits::small_file_bytes || !other.fetching.empty() ||
        (other.bytes && other.bytes->has({0, size}))) {
      continue;
    }
    total += size;
    if (total > limits::neighbour_bytes || pieces.size() == limits::neighbour_files) break;
    pieces.push_back({ino, {0, size}});
  }
  fetch(pieces);
}

std::uint64_t TreeCache::write(Visit& visit, Ino ino, std::optional<std::uint64_t> offset,
                               std::span<const std::byte> data) {
  auto& inode = at(ino);
  auto& status = inode.status;
  const auto begin = offset.value_or(status.size);
  const Range range{begin, begin + data.size()};
  if (!can_defer(inode) || begin > limits::safe_file_bytes) {
    write_back(ino);
    Extent extent{offset.value_or(0), {reinterpret_cast<const char*>(data.data()), data.size()}};
    TreeCall call{.verb = Verb::write, .ino = ino, .flag = !offset, .extents = {extent}};
    const auto patch = [this, &inode, extent = std::move(extent)](const News& news) mutable {
      extent.offset = news.numbers.at(0);
      inode.blank.remove(extent.range());
      if (inode.right != Right::none) bytes_of(inode).patch(extent);
    };
    return visit.ask(std::move(call), patch).numbers.at(0);
  }
  auto& bytes = bytes_of(inode);
  std::ignore = bytes.write(begin, data);
  if (inode.blank.count() < limits::tracked_ranges) inode.blank.add({status.size, begin});
  inode.blank.remove(range);
  status.size = std::max(status.size, range.end);
  status.blocks = std::min(blocks_for(status.size), status.blocks + blocks_for(data.size()));
  touch(ino, true);
  dirty_bytes_ = (dirty_.empty() ? 0 : dirty_bytes_) + data.size();
  dirty_.insert(ino);
  if (bytes.wants_write_back()) write_back(ino);
  // Many files that each have too little to be worth sending must not add up to much.
  if (dirty_bytes_ >= limits::unstored_bytes / 2 || dirty_.size() >= limits::unanswered_calls / 4) {
    write_back_all();
  }
  if (!dirty_.empty() && !std::exchange(has_write_back_alarm_, true)) {
    runtime_->alarms().at(Clock::now() + limits::write_back_delay, [weak = weak_from_this()] {
      const auto self = weak.lock();
      if (!self) return;
      const std::lock_guard lock(self->budget_->mutex);
      self->has_write_back_alarm_ = false;
      self->write_back_all();
    });
  }
  return begin;
}

void TreeCache::cut(Inode& inode, std::uint64_t from) {
  ++inode.cuts;
  inode.blank.remove({from, endless});
  if (inode.bytes) inode.bytes->fill({.stale = RangeSet(Range{from, endless})});
}

void TreeCache::write_back(Ino ino) {
  if (dirty_.erase(ino) == 0) return;
  const auto& inode = at(ino);
  auto& pending = defer({.verb = Verb::write,
                         .ino = ino,
                         .at = inode.status.modified,
                         .extents = inode.bytes->take_dirty(RangeSet(everything))},
                        ino);
  pending.written_from = inode.bytes;
}

void TreeCache::write_back_all() {
  while (!dirty_.empty()) write_back(*dirty_.begin());
}

}  // namespace ferry::detail
