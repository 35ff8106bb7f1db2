#include "fsapi/delegations/client/prefetcher.hpp"

#include <filesystem>

namespace ferry::detail::delegations {
namespace {

/// Each byte that the program reads of what was prefetched widens the window by this many.
constexpr std::uint64_t growth = 3;
constexpr std::uint64_t request_bytes = limits::read_ahead_piece_bytes;
/// A file counts for at least this much, so that a window has a bounded number of them.
constexpr std::uint64_t least_file_cost = 2 * limits::kib;
/// How many names it looks at in one go, while it holds the cache's lock.
constexpr int most_steps = 4096;

bool is_visible_directory(const std::string& name, const CachedInode* inode) {
  return inode != nullptr && S_ISDIR(inode->status.mode) && !name.starts_with('.');
}

}  // namespace

std::uint64_t Prefetcher::least_window() const {
  return context_.is_metered ? limits::metered_prefetch_bytes : limits::first_prefetch_bytes;
}

std::uint64_t Prefetcher::most_window() const {
  if (context_.is_metered) return limits::metered_prefetch_bytes;
  return std::min<std::uint64_t>(limits::prefetch_bytes, budget_.capacity() / 8);
}

void Prefetcher::on_list(Ino directory) {
  auto& inode = inodes_.at(directory);
  inode.was_listed = true;
  const auto* parent = inodes_.find(inode.parent);
  const bool is_step_down = parent != nullptr && parent->was_listed;
  walks_ |= is_step_down;
  if (!is_step_down || context_.is_metered) return;
  list_subdirectories_ahead(inode, "");
  list_subdirectories_ahead(*parent, inode.name);
}

void Prefetcher::on_read(Ino ino, Range range, bool is_miss) {
  auto& inode = inodes_.at(ino);
  range = range.within({0, inode.status.size});
  if (range.empty()) return;
  if (read_ && range.begin <= inode.read_prefix) {
    if (inode.read_prefix == 0 && read_->size() < limits::remembered_reads) read_->push_back(ino);
    inode.read_prefix = std::max(inode.read_prefix, range.end);
  }
  const auto used = std::min(inode.prefetched_bytes, std::max(range.size(), least_file_cost));
  inode.prefetched_bytes -= used;
  ahead_ -= std::min(ahead_, used);
  window_ = std::min(most_window(), window_ + growth * used);

  auto* parent = inodes_.find(inode.parent);
  const bool is_guessable = inode.status.size <= limits::small_file_bytes || walks_;
  if (is_miss && range.begin == 0 && is_guessable && parent != nullptr &&
      (parent->was_listed || std::exchange(parent->has_had_miss, true))) {
    cursor_ = {inode.parent, inode.name};
    window_ = std::max(least_window(), window_ / 2);
    ahead_ = 0;
  }
  advance();
}

void Prefetcher::on_close(const CachedInode& inode, std::uint64_t read_until) {
  if (read_until == 0 || inode.status.size <= limits::small_file_bytes) return;
  const auto start = std::min<std::uint64_t>(inode.status.size, limits::atomic_bytes);
  large_bytes_ = large_bytes_ * 7 / 8 + start;
  large_bytes_read_ = large_bytes_read_ * 7 / 8 + std::min(read_until, start);
}

void Prefetcher::advance() {
  if (std::erase_if(listings_, [](const auto& each) { return each.second->response.has_value(); }) >
      0) {
    expected_.insert(expected_.begin(), awaiting_listings_.begin(), awaiting_listings_.end());
    awaiting_listings_.clear();
  }
  while ((cursor_.directory != 0 || !expected_.empty()) && connection_.is_open() &&
         ahead_ + std::min(request_bytes, window_ / 2) <= window_ &&
         connection_.fetching_bytes() < limits::read_ahead_bytes) {
    std::vector<Piece> pieces;
    for (const auto before = ahead_; ahead_ < std::min(window_, before + request_bytes);) {
      auto piece = next_from_history();
      if (!piece) piece = next_at_cursor();
      if (!piece) break;
      ahead_ += inodes_.at(piece->ino).prefetched_bytes =
          std::max(piece->range.size(), least_file_cost);
      pieces.push_back(*piece);
    }
    if (pieces.empty()) return;
    data_.fetch(pieces);
  }
}

std::optional<Piece> Prefetcher::start_of(Ino ino, std::uint64_t bytes) {
  const auto* file = inodes_.find(ino);
  if (file == nullptr || !S_ISREG(file->status.mode) || !file->is_delegated() ||
      !may_access(connection_.greeting(), *file, R_OK)) {
    return std::nullopt;
  }
  const Range start{
      0, std::min<std::uint64_t>({file->status.size, bytes, limits::atomic_bytes, window_})};
  return file->lacking(start).empty() ? std::nullopt : std::optional(Piece{ino, start});
}

std::optional<Piece> Prefetcher::next_at_cursor() {
  for (int step = 0; step < most_steps && cursor_.directory != 0; ++step) {
    const auto* directory = inodes_.find(cursor_.directory);
    if (directory == nullptr) break;
    const auto entry = directory->names.upper_bound(cursor_.after);
    if (entry == directory->names.end()) {
      leave_directory(*directory);
      continue;
    }
    const auto& [name, ino] = *entry;
    const auto* child = inodes_.find(ino);
    if (walks_ && !cursor_.has_wrapped && is_visible_directory(name, child)) {
      if (child->is_complete) {
        cursor_ = {ino};
        list_subdirectories_ahead(*child, "");
        continue;
      }
      if (list_ahead(ino)) return std::nullopt;
    }
    cursor_.after = name;
    // A program that only looks into large files, say for their type, gets none of them ahead.
    const bool takes_any_size =
        walks_ && 4 * large_bytes_read_ >= large_bytes_ && !context_.is_metered;
    if (child == nullptr || (child->status.size > limits::small_file_bytes && !takes_any_size))
      continue;
    if (const auto piece = start_of(ino, endless)) return piece;
  }
  cursor_ = {};
  return std::nullopt;
}

// A walk goes on above, as far as the program has listed. Any other program may yet want the files
// before the one that it has begun with.
void Prefetcher::leave_directory(const CachedInode& directory) {
  const auto was_listed = [](Ino, const CachedInode& inode) { return inode.was_listed; };
  if (walks_ && inodes_.is_at_or_below(directory.parent, was_listed)) {
    cursor_ = {directory.parent, directory.name};
  } else if (!std::exchange(cursor_.has_wrapped, true)) {
    cursor_.after.clear();
  } else {
    cursor_ = {};
  }
}

bool Prefetcher::list_ahead(Ino directory) {
  auto& inode = inodes_.at(directory);
  if (listing_under_way(directory)) return true;
  if (inode.is_complete || inode.was_listed_ahead || !connection_.is_open()) return false;
  if (listings_.size() >= limits::listings_ahead) return true;
  inode.was_listed_ahead = true;
  listings_[directory] = connection_.send(List{directory, true}).awaited;
  return true;
}

void Prefetcher::list_subdirectories_ahead(const CachedInode& directory, const std::string& after) {
  auto entry = directory.names.upper_bound(after);
  for (int step = 0; step < most_steps && entry != directory.names.end() && !context_.is_metered;
       ++step, ++entry) {
    if (is_visible_directory(entry->first, inodes_.find(entry->second))) list_ahead(entry->second);
  }
}

std::shared_ptr<const Awaited> Prefetcher::listing_under_way(Ino directory) {
  const auto found = listings_.find(directory);
  return found != listings_.end() && !found->second->response ? found->second : nullptr;
}

void Prefetcher::follow(std::vector<PastRead> past) {
  expected_.assign(std::make_move_iterator(past.begin()), std::make_move_iterator(past.end()));
  window_ = std::max(window_, std::min(most_window(), (1 + growth) * least_window()));
  advance();
}

std::optional<Piece> Prefetcher::next_from_history() {
  for (int step = 0; step < most_steps && !expected_.empty(); ++step) {
    if (awaiting_listings_.size() >= most_steps) break;
    auto past = std::move(expected_.front());
    expected_.pop_front();
    const auto ino = resolve(past.path);
    if (!ino) {
      awaiting_listings_.push_back(std::move(past));
    } else if (const auto piece = start_of(*ino, past.bytes)) {
      return piece;
    }
  }
  return std::nullopt;
}

std::optional<Ino> Prefetcher::resolve(const std::string& path) {
  auto ino = root_ino;
  for (const auto& name : std::filesystem::path(path)) {
    const auto* directory = inodes_.find(ino);
    if (directory == nullptr || !S_ISDIR(directory->status.mode)) return 0;
    const auto entry = directory->known_entry(name);
    if (!entry) return list_ahead(ino) ? std::nullopt : std::optional<Ino>(0);
    ino = *entry;
  }
  return ino;
}

std::vector<PastRead> Prefetcher::history() const {
  std::vector<PastRead> reads;
  for (const auto ino : read_.value_or(std::vector<Ino>())) {
    if (const auto* file = inodes_.find(ino); file != nullptr && file->status.links > 0)
      reads.push_back({inodes_.path_of(ino), file->read_prefix});
  }
  return reads;
}

}  // namespace ferry::detail::delegations
