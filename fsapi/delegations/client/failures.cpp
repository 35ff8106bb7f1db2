// What a TreeCache does when a deferred change fails.
//
// The home goes on with the changes that were on their way, except those that depend on the failed
// one. The cache starts no operation until all of them have been answered. It then has the unstored
// bytes rescued, forgets all that it had cached, and tells the home to resume.
#include <fmt/format.h>

#include "fsapi/delegations/client/tree_cache.hpp"

namespace ferry::detail {
namespace {

constexpr std::size_t most_named_changes = 8;
constexpr std::size_t most_remembered_losses = 16;

const char* action_of(TreeCall::Verb verb) {
  switch (verb) {
    case TreeCall::Verb::make:
      return "making";
    case TreeCall::Verb::link:
      return "linking";
    case TreeCall::Verb::remove:
      return "removing";
    case TreeCall::Verb::rename:
      return "renaming to";
    default:
      return "changing";
  }
}

}  // namespace

void TreeCache::note_failure(Pending& pending, const Error& cause) {
  if (!failing_) {
    if (!has_unreported_loss()) failed_directories_.clear();
    failing_ = {rescuer_->begin(cause.within(name_))};
    losses_.push_back(failing_->loss);
    if (losses_.size() > most_remembered_losses) losses_.pop_front();
    is_loss_reported_ = false;
  }
  auto& inode = at(pending.subject);
  if (pending.verb != Verb::remove) failed_directories_.insert(pending.directory);
  if (pending.written_from) {
    failing_->unstored[std::move(pending.written_from)] = pending.subject;
    inode.lacks_bytes = true;
  } else {
    failing_->undone.push_back(fmt::format("{} {}", action_of(pending.verb), inode.name));
  }
  const bool is_about_contents =
      pending.verb == Verb::write || pending.verb == Verb::make || pending.verb == Verb::change;
  if (is_about_contents && std::exchange(inode.loss, failing_->loss) != failing_->loss) {
    ++inode.losses;
  }
}

/// For a lost home: all that it has not confirmed has failed.
void TreeCache::lose_changes(const Error& cause) {
  for (auto& [ticket, pending] : pending_) {
    if (pending.is_deferred) note_failure(pending, cause);
  }
  for (const auto ino : std::exchange(dirty_, {})) {
    Pending unsent{.subject = ino,
                   .directory = at(ino).parent,
                   .verb = Verb::write,
                   .written_from = at(ino).bytes};
    note_failure(unsent, cause);
  }
  if (failing_) finish_failing();
}

void TreeCache::finish_failing() {
  auto [loss, unstored, undone] = *std::exchange(failing_, std::nullopt);
  if (!undone.empty()) {
    const auto unnamed = undone.size() - std::min(undone.size(), most_named_changes);
    undone.resize(undone.size() - unnamed);
    if (unnamed > 0) undone.push_back(fmt::format("and {} more", unnamed));
    loss->cause = {loss->cause.code(),
                   fmt::format("{}; affected: {}", loss->cause.what(), fmt::join(undone, ", ")),
                   errno_of(loss->cause)};
  }
  for (const auto& [bytes, ino] : unstored) loss->files.push_back({at(ino).name, bytes});
  if (!is_closed_) loss->announce = tell_of_loss_;
  rescuer_->rescue(loss);
  drop_rights();
  cautious_until_ = Clock::now() + limits::caution_time;
}

bool TreeCache::was_read(Ino ino) const {
  const auto found = inodes_.find(ino);
  if (found == inodes_.end()) return false;
  const auto& inode = found->second;
  return inode.handles > inode.writers || inode.read_at > Clock::now() - limits::caution_time;
}

bool TreeCache::was_source(Ino ino) const {
  const auto lately = Clock::now() - limits::caution_time;
  auto found = inodes_.find(ino);
  // A file is also moved aside with a directory above it. Stale parents may form a circle.
  for (auto steps = inodes_.size(); found != inodes_.end() && steps > 0; --steps) {
    if (found->second.moved_at > lately) return true;
    found = inodes_.find(found->second.parent);
  }
  return was_read(ino);
}

bool TreeCache::has_unreported_loss() const {
  return !losses_.empty() && !losses_.back()->is_reported &&
         (failing_ || Clock::now() < cautious_until_);
}

void TreeCache::check_can_move(Visit& visit, Ino ino) {
  if (const auto loss = at(ino).loss; at(ino).lacks_bytes) {
    throw rescuer_->outcome_of(visit.lock(), *loss);
  }
  if (!has_unreported_loss()) return;
  for (auto above : failed_directories_) {
    for (auto steps = inodes_.size(); inodes_.contains(above) && steps > 0; --steps) {
      if (const auto loss = losses_.back(); above == ino) {
        throw rescuer_->outcome_of(visit.lock(), *loss);
      }
      above = at(above).parent;
    }
  }
}

// The program believes that its new file is stored, as it closed it before the failure was known.
void TreeCache::check_can_remove(Visit& visit, Ino directory, Ino ino) {
  if (at(ino).lacks_bytes || !is_only_copy(at(ino).status)) return;
  if (const auto loss = losses_.back();
      failed_directories_.contains(directory) || was_source(ino)) {
    throw rescuer_->outcome_of(visit.lock(), *loss);
  }
}

void TreeCache::check_can_overwrite(Visit& visit, Ino directory, Ino ino) {
  if (failed_directories_.contains(directory) && was_read(ino))
    check_can_remove(visit, directory, ino);
}

void TreeCache::await_changes() {
  Rescuer::Lock lock(budget_->mutex);
  const auto last = tickets_;
  progress_.wait(lock, [&] {
    return std::none_of(pending_.begin(), pending_.upper_bound(last),
                        [](const auto& entry) { return entry.second.is_deferred; });
  });
}

void TreeCache::throw_losses(Rescuer::Lock& lock) {
  const auto losses = losses_;
  if (losses.empty()) return;
  std::vector<std::string> messages;
  messages.reserve(losses.size());
  for (const auto& loss : losses) {
    messages.emplace_back(rescuer_->final_outcome_of(lock, loss).what());
  }
  const auto& last = losses.back()->cause;
  throw Error(last.code(), fmt::format("{}", fmt::join(messages, "; then ")), errno_of(last));
}

}  // namespace ferry::detail
