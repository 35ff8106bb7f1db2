#include "fsapi/delegations/client/writeback_failures.hpp"

#include <fmt/format.h>

#include "fsapi/cache/rescuer.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail::delegations {
namespace {

using Kind = DeferredChange::Kind;

constexpr std::size_t most_named_changes = 8;
constexpr std::size_t most_remembered_losses = 16;

const char* action_of(Kind kind) {
  switch (kind) {
    case Kind::make:
      return "making";
    case Kind::link:
      return "linking";
    case Kind::remove:
      return "removing";
    case Kind::rename:
      return "renaming to";
    default:
      return "changing";
  }
}

bool is_about_contents(Kind kind) {
  return kind == Kind::write || kind == Kind::make || kind == Kind::set_status;
}

/// A loss that leaves nothing to rescue.
std::shared_ptr<Loss> settled_loss(const Error& cause) {
  return std::make_shared<Loss>(Loss{.cause = cause});
}

}  // namespace

Step<> ErrorCursor::report() {
  if (std::exchange(seen_, errors_->count) == errors_->count) return {};
  errors_->reported = errors_->count;
  errors_->latest->is_reported = true;
  return {.loss = errors_->latest};
}

void WritebackFailures::add(const DeferredChange& change, const Error& cause) {
  if (!collecting_) {
    if (!has_unreported_loss()) failed_directories_.clear();
    collecting_ = Collecting{context_.port.begin_loss(cause.within(context_.options.name))};
    losses_.push_back(collecting_->loss);
    if (losses_.size() > most_remembered_losses) losses_.pop_front();
    is_reported_to_sync_ = false;
  }
  auto& inode = inodes_.at(change.subject);
  if (change.kind != Kind::remove) failed_directories_.insert(change.directory);
  if (change.written_from) {
    collecting_->unstored[change.written_from] = change.subject;
    inode.lacks_bytes = true;
  } else {
    collecting_->undone.push_back(fmt::format("{} {}", action_of(change.kind), inode.name));
  }
  if (!is_about_contents(change.kind)) return;
  auto& errors = *errors_of(inode);
  if (std::exchange(errors.latest, collecting_->loss) != collecting_->loss) ++errors.count;
}

void WritebackFailures::abandon(const DeferredChange& change, const Error& cause) {
  auto& inode = inodes_.at(change.subject);
  auto& errors = *errors_of(inode);
  const bool has_real_loss = errors.reported != errors.count;
  if (has_real_loss) return;
  if (!inode.lacks_bytes) errors.latest = settled_loss(cause.within(context_.options.name));
  errors.reported = ++errors.count;
}

void WritebackFailures::note_lost_locks(CachedInode& inode, const Error& cause) {
  auto& errors = *errors_of(inode);
  if (!inode.lacks_bytes) {
    errors.latest = settled_loss({cause.code(), "its locks were lost with its home", EIO});
  }
  ++errors.count;
}

void WritebackFailures::finish_collecting() {
  auto [loss, unstored, undone] = *std::exchange(collecting_, std::nullopt);
  if (!undone.empty()) {
    const auto unnamed = undone.size() - std::min(undone.size(), most_named_changes);
    undone.resize(undone.size() - unnamed);
    if (unnamed > 0) undone.push_back(fmt::format("and {} more", unnamed));
    loss->cause = {loss->cause.code(),
                   fmt::format("{}; affected: {}", loss->cause.what(), fmt::join(undone, ", ")),
                   errno_of(loss->cause)};
  }
  for (const auto& [bytes, ino] : unstored)
    loss->files.push_back({join_path(context_.options.name, inodes_.path_of(ino)), bytes});
  context_.port.rescue(loss);
  cautious_until_ = context_.now + limits::caution_time;
}

bool WritebackFailures::allows_deferring() const {
  return !collecting_ && context_.now >= cautious_until_ && !context_.port.is_rescue_behind();
}

bool WritebackFailures::has_unreported_loss() const {
  return !losses_.empty() && !losses_.back()->is_reported &&
         (collecting_ || context_.now < cautious_until_);
}

Step<> WritebackFailures::report_to_sync() {
  if (losses_.empty() || std::exchange(is_reported_to_sync_, true)) return {};
  losses_.back()->is_reported = true;
  return {.loss = losses_.back()};
}

bool WritebackFailures::was_read(Ino ino) const {
  const auto* inode = inodes_.find(ino);
  return inode != nullptr &&
         (inode->handles > inode->writers || inode->read_at > context_.now - limits::caution_time);
}

bool WritebackFailures::was_source(Ino ino) const {
  // A file is also moved aside with a directory above it.
  const auto was_moved_aside = [&](Ino, const CachedInode& inode) {
    return inode.moved_at > context_.now - limits::caution_time;
  };
  return inodes_.is_at_or_below(ino, was_moved_aside) || was_read(ino);
}

std::shared_ptr<Loss> WritebackFailures::obstacle_to_moving(Ino ino) const {
  if (const auto& inode = inodes_.at(ino); inode.lacks_bytes) return inode.errors->latest;
  if (!has_unreported_loss()) return nullptr;
  const auto is_moved = [&](Ino above, const CachedInode&) { return above == ino; };
  for (const auto directory : failed_directories_) {
    if (inodes_.is_at_or_below(directory, is_moved)) return losses_.back();
  }
  return nullptr;
}

// The program believes that its new file is stored, as it closed it before the failure was known.
std::shared_ptr<Loss> WritebackFailures::obstacle_to_removing(Ino directory, Ino ino) const {
  const auto& inode = inodes_.at(ino);
  if (inode.lacks_bytes || !is_only_copy(inode.status)) return nullptr;
  return failed_directories_.contains(directory) || was_source(ino) ? losses_.back() : nullptr;
}

std::shared_ptr<Loss> WritebackFailures::obstacle_to_overwriting(Ino directory, Ino ino) const {
  if (!failed_directories_.contains(directory) || !was_read(ino)) return nullptr;
  return obstacle_to_removing(directory, ino);
}

}  // namespace ferry::detail::delegations
