#include "fsapi/delegations/client/delegation_client.hpp"

#include "fsapi/delegations/client/snapshot_maker.hpp"

namespace ferry::detail::delegations {
namespace {

/// An inode is not forgotten this soon after its use, as its user may be between two operations.
constexpr std::chrono::seconds recent_use{1};
constexpr std::chrono::milliseconds time_between_silence_checks{200};

Error as_io_error(const Error& cause) { return {cause.code(), cause.what(), EIO}; }

}  // namespace

DelegationClient::DelegationClient(ClientPort& port, ClientOptions options, CacheMemory& memory,
                                   RetainedCache& retained)
    : context_{port, std::move(options)},
      budget_(memory.budget),
      retained_(retained),
      data_(context_, memory, connection_, inodes_, changes_) {}

Step<> DelegationClient::connect(const NodeId& home, const Address& cache) {
  ++connections_;
  was_greeted_ = false;
  connection_.open(home);
  const auto greeted = connection_.send(inodes_.hello(cache)).awaited;
  handles_.hold_all();
  // The API may want just one file of a directory that is huge, or that cannot be listed.
  const auto listed = connection_.send(List{root_ino, context_.options.is_for_api}).awaited;
  return on_success(greeted, [listed](const Response&) { return result_of(listed); });
}

// Nobody watches a job. So its change to a file that has gone meanwhile goes by way of the log,
// which keeps both versions, where a mount's user would be told of the failure.
bool DelegationClient::is_conflict_for_log(const Response& response) const {
  const auto& options = context_.options;
  if (!response.error || response.error->os_error() != ESTALE || !options.has_log ||
      options.gives_up != GivesUp::at_once || failures_.is_collecting()) {
    return false;
  }
  const auto request = connection_.pending().find(response.ticket);
  return request != connection_.pending().end() && request->second.deferred;
}

void DelegationClient::receive(Response response) {
  disk_version_ = response.disk_version;
  was_greeted_ = true;
  if (is_conflict_for_log(response))
    return hang_up({Errc::unreachable, "a file has been replaced at its home"});
  const auto request = connection_.take_answered(response);
  if (request) take_in(response, *request);
  if (request && request->is_leave) {
    request->awaited->response = std::move(response);
    disconnect({Errc::shut_down, "it was closed"});
    return;
  }
  for (const auto& [directory, path] : response.moves) {
    context_.port.directory_moved(directory, path);
  }
  give_back(response.recalls);
  if (failures_.is_collecting() && !connection_.has_pending_deferred()) {
    failures_.finish_collecting();
    drop_all();
    if (!has_left_) connection_.send(Resume{});
  }
  if (request) request->awaited->response = std::move(response);
  go_on();
}

void DelegationClient::loaded(Ticket ticket, content::FoundBytes found) {
  const auto lookup = connection_.take(ticket);
  if (!lookup) return;
  const auto rest = data_.take_loaded(*lookup, std::move(found));
  if (!has_left_) data_.fetch_from_home(rest);
  lookup->awaited->response = Response{.ticket = ticket};
  go_on();
}

void DelegationClient::go_on() {
  // Inodes are forgotten only while nothing is pending.
  if (!has_left_ && over_limit_since_ == never) prefetcher_.advance();
  // An operation that is under way must first have the bytes that it has waited for.
  if (operations_ == 0) budget_.enforce();
}

void DelegationClient::take_in(Response& response, const PendingRequest& request) {
  if (const auto& change = request.deferred; change && response.error) {
    failures_.add(*change, response.error->within("its home could not store a change"));
    data_.write_back_all();
  } else if (change) {
    if (change->written_from) change->written_from->stored();
  }
  for (const auto ino : request.changed_at_home) --inodes_.at(ino).changes_at_home;
  for (const auto& delegation : response.delegations) take_in(delegation, request);
  // The status in a delegation may be from before the home set the time of the change.
  if (const auto& change = request.deferred; change && change->modified && !response.error)
    inodes_.at(change->subject).stored_modified = *change->modified;
  for (const auto& listing : response.listings) names_.take_in(listing, response.ticket);
  data_.take_fetched(request, response);
  if (request.session_on != 0) handles_.end_session_request(request.session_on);
  if (!request.effect || response.error) return;
  try {
    request.effect(response);
  } catch (const Error& error) {
    response.error = error;
  }
}

void DelegationClient::take_in(const Delegation& delegation, const PendingRequest& request) {
  const auto ticket = request.awaited->ticket;
  auto& inode = inodes_.identify(delegation.ino, delegation.status.identity);
  inode.stored_modified = delegation.status.modified;
  const bool is_changed_by_request = request.is_change && !request.deferred;
  const bool cache_is_newer = inode.last_deferred > ticket || inode.is_dirty;
  if (!inode.is_delegated() || (is_changed_by_request && !cache_is_newer)) {
    if (!inode.is_delegated() && (inode.status.modified != delegation.status.modified ||
                                  inode.status.size != delegation.status.size)) {
      inode.as_in_base = RangeSet(Range{0, delegation.status.size});
      inode.base_modified = delegation.status.modified;
    }
    inode.status = delegation.status;
    inode.is_changed = false;
  } else if (is_changed_by_request) {
    inode.status.links = delegation.status.links;
  }
  const auto most = ticket < inode.downgraded_by ? Right::shared : Right::exclusive;
  const auto right = std::min(delegation.right, most);
  if (!inode.is_delegated() && right != Right::none && S_ISREG(inode.status.mode)) {
    inode.bytes = retained_.take(connection_.home(), inode.status);
  }
  inode.right = std::max(inode.right, right);
  inode.undelegated_at = inode.is_delegated() ? Time::min() : context_.now;
  may_have_delegations_ |= inode.is_delegated();
  may_have_exclusive_ |= inode.right == Right::exclusive;
}

void DelegationClient::give_back(const std::vector<Recall>& recalls) {
  std::vector<Recall> released;
  for (const auto& recall : recalls) {
    if (recall.keep == Right::exclusive) data_.write_back_all();
    auto* inode = inodes_.find(recall.ino);
    if (inode != nullptr) data_.write_back(recall.ino);
    if (inode == nullptr) {
      released.push_back(recall);
    } else if (recall.keep != Right::none) {
      inode->right = std::min(inode->right, recall.keep);
      released.push_back(recall);
    } else {
      // Whoever has asked for the delegation may be about to remove the file.
      if (!has_left_) handles_.hold(recall.ino);
      (drop(recall.ino, *inode) ? invalidated_.releases : released).push_back(recall);
    }
  }
  send_release(std::move(released));
}

void DelegationClient::send_release(std::vector<Recall> released) {
  // Leave gives everything back.
  if (released.empty() || has_left_) return;
  for (const auto& [ino, keep] : released) {
    auto* inode = inodes_.find(ino);
    if (inode != nullptr && keep == Right::shared) {
      inode->downgraded_by = connection_.last_ticket() + 1;
    }
  }
  connection_.send(Release{std::move(released)});
}

bool DelegationClient::drop(Ino ino, CachedInode& inode) {
  if (inode.is_delegated()) ++drops_;
  inode.right = Right::none;
  inode.names.clear();
  inode.is_complete = inode.was_listed_ahead = false;
  inode.bytes = nullptr;
  inode.drop_bytes_from(0);
  if (!context_.port.invalidate(ino)) return false;
  invalidated_.inos.push_back(ino);
  return true;
}

void DelegationClient::drop_all() {
  for (auto& [ino, inode] : inodes_) {
    if (inode.is_delegated()) drop(ino, inode);
  }
}

DelegationClient::Invalidated DelegationClient::take_invalidated() {
  invalidated_.connection = connections_;
  return std::exchange(invalidated_, {});
}

void DelegationClient::release(Invalidated invalidated) {
  if (is_connected() && invalidated.connection == connections_) {
    send_release(std::move(invalidated.releases));
  }
}

void DelegationClient::disconnect(const Error& cause) {
  if (!is_connected()) return;
  lose_unconfirmed_changes(
      as_io_error(cause).within("its home was lost, perhaps without the last changes"));
  for (auto& [ino, inode] : inodes_) {
    if (!inode.is_changed) retained_.put(connection_.home(), inode.status, std::move(inode.bytes));
    if (!inode.lock_owners.empty() && !context_.options.is_switched)
      failures_.note_lost_locks(inode, cause);
    inode.lock_owners.clear();
    inode.fetching = {};
    inode.changes_at_home = 0;
    inode.session_requests = 0;
    inode.holds_reader = false;
    inode.holds_writer = false;
  }
  drop_all();
  invalidated_.releases.clear();
  may_have_delegations_ = false;
  may_have_exclusive_ = false;
  const bool is_home_lost = cause.code() != Errc::shut_down;
  const auto error = as_io_error(is_home_lost ? cause.within("its home is lost") : cause);
  connection_.close(
      error, context_.options.is_switched ? Error(outcome_unknown, error.what(), EIO) : error);
  context_.port.disconnected();
}

void DelegationClient::hang_up(const Error& cause) {
  if (is_connected() && !has_left_) connection_.send(Leave{});
  disconnect(cause);
}

void DelegationClient::lose_unconfirmed_changes(const Error& cause) {
  std::vector<DeferredChange> changes;
  for (const auto& [ticket, request] : connection_.pending()) {
    if (request.deferred) changes.push_back(*request.deferred);
  }
  for (auto& change : data_.take_unsent()) changes.push_back(std::move(change));
  const bool has_been_sent_off = is_unattended_ && cause.code() == Errc::shut_down;
  // After a change has failed, the cache no longer shows what the home could have.
  if (context_.options.has_log && !failures_.is_collecting()) {
    const auto replayable = std::ranges::stable_partition(
        changes, [](const DeferredChange& change) { return !change.is_replayable; });
    const std::vector<DeferredChange> logged(changes.begin(), replayable.begin());
    changes.erase(changes.begin(), replayable.begin());
    if (was_greeted_ && (!has_left_ || !logged.empty())) hand_over(logged);
  }
  for (const auto& change : changes) {
    if (change.is_replayable || has_been_sent_off) {
      failures_.abandon(change, cause);
    } else {
      failures_.add(change, cause);
    }
  }
  if (!failures_.is_collecting()) return;
  failures_.finish_collecting();
  drop_all();
}

void DelegationClient::hand_over(const std::vector<DeferredChange>& unconfirmed) {
  auto snapshot = make_snapshot(inodes_, unconfirmed);
  for (std::size_t index = 0; index < snapshot.entries.size(); ++index) {
    const auto ino = snapshot.inodes[index].ino;
    if (ino == 0 || ino == root_ino || !snapshot.entries[index].doubt) continue;
    inodes_.forget_identity(ino);
    inodes_.at(ino).is_changed = true;
  }
  context_.port.hand_over(std::move(snapshot));
}

Step<> DelegationClient::leave() {
  has_left_ = true;
  if (!is_connected()) return {};
  data_.write_back_all();
  // The bytes of these files can be retained only with the status that the home has given them.
  Leave leave;
  for (const auto& [ino, inode] : inodes_) {
    if (inode.bytes && (inode.is_changed || !inode.status.is_settled)) leave.inos.push_back(ino);
  }
  auto& request = connection_.send(std::move(leave), [this](const Response& response) {
    for (const auto& delegation : response.delegations) {
      auto& inode = inodes_.at(delegation.ino);
      inode.status = delegation.status;
      inode.is_changed = false;
    }
  });
  request.is_leave = true;
  return after(request.awaited, [] { return Step<>(); });
}

void DelegationClient::leave_unattended() {
  is_unattended_ = true;
  if (!has_left_) std::ignore = leave();
}

Step<> DelegationClient::prepare(Purpose purpose) {
  return then(connection_.keep_lease(), [this, purpose](Done) {
    if (purpose == Purpose::change && !connection_.greeting().is_writable) {
      throw granted_read_only();
    }
    if (inodes_.is_over_limit() && over_limit_since_ == never) over_limit_since_ = context_.now;
    return Step<>();
  });
}

bool DelegationClient::may_start(Purpose purpose) const {
  const auto pending = connection_.pending().size();
  if (failures_.is_collecting() || pending >= limits::unanswered_calls) return false;
  // Inodes can be forgotten only while no operation refers to any, and no response can name any.
  if (over_limit_since_ != never && (operations_ > 0 || pending > 0)) return false;
  const auto unstored = connection_.unstored_bytes();
  if (purpose == Purpose::look || unstored == 0) return true;
  // A few bytes on their way keep a whole block from being evicted.
  return unstored < limits::unstored_bytes &&
         budget_.used() <= budget_.capacity() + limits::unstored_bytes;
}

void DelegationClient::begin_operation() {
  if (over_limit_since_ != never && is_connected()) {
    // Operations have waited since the limit was passed, so recent use is measured from then.
    const auto used_since = std::exchange(over_limit_since_, never) - recent_use;
    connection_.send(Forget{inodes_.forget_unused(used_since)});
  }
  ++operations_;
}

bool DelegationClient::end_operation() {
  --operations_;
  last_operation_at_ = context_.now;
  budget_.enforce();
  return operations_ == 0 && over_limit_since_ != never;
}

Time DelegationClient::idle_release_due() const {
  const bool has_any_to_release = context_.options.is_for_api && may_have_exclusive_ && !has_left_;
  if (!has_any_to_release || operations_ > 0) return never;
  return last_operation_at_ + limits::exclusive_idle_time;
}

Time DelegationClient::silence_check_due() const {
  const auto& pending = connection_.pending();
  if (context_.options.gives_up == GivesUp::never || pending.empty()) return never;
  return std::max(silence_checked_at_, pending.begin()->second.sent_at) +
         time_between_silence_checks;
}

bool DelegationClient::would_lose_by_giving_up() {
  if (context_.options.gives_up == GivesUp::at_once) return false;
  return context_.now < connection_.lease_ends() || connection_.has_awaited_changes() ||
         std::ranges::any_of(
             inodes_,
             [](const auto& entry) {
               return !entry.second.lock_owners.empty() || entry.second.session_requests > 0;
             });
}

Time DelegationClient::deadline() const {
  return std::min({data_.write_back_due(), idle_release_due(), silence_check_due()});
}

void DelegationClient::on_deadline() {
  data_.write_back_if_due();
  if (context_.now >= silence_check_due()) {
    silence_checked_at_ = context_.now;
    if (!context_.port.is_home_answering() && !would_lose_by_giving_up())
      return hang_up({Errc::unreachable, "it does not answer"});
  }
  if (context_.now < idle_release_due()) return;
  may_have_exclusive_ = false;
  std::vector<Recall> exclusive;
  for (const auto& [ino, inode] : inodes_) {
    if (inode.right == Right::exclusive) exclusive.push_back({ino, Right::shared});
  }
  give_back(exclusive);
}

Step<> DelegationClient::sync_directory(Ino directory) {
  auto synced =
      inodes_.at(directory).status.links > 0 ? connection_.ask(Sync{directory}) : Step<>();
  return then(std::move(synced), [this](Done) { return failures_.report_to_sync(); });
}

Step<> DelegationClient::sync_tree(Ino ino) {
  data_.write_back_all();
  const auto asked = connection_.send(SyncTree{ino}).awaited;
  return after(asked, [this, asked] {
    auto reported = failures_.report_to_sync();
    if (!reported.loss && asked->response->error) throw Error(*asked->response->error);
    return reported;
  });
}

Step<bool> DelegationClient::revalidate(const Inputs& inputs) {
  const bool may_have_cached = may_have_delegations_ || !connection_.pending().empty();
  if (!may_have_cached) revalidated_at_ = context_.now;
  const bool has_heard_all = disk_version_ != 0 && disk_version_ >= inputs.disk_version;
  const auto needed_since = has_heard_all ? inputs.latest_unversioned : inputs.latest;
  if (!may_have_cached || has_left_ || revalidated_at_ > needed_since) return {false};
  auto effect = [this, asked_at = context_.now](const Response&) {
    revalidated_at_ = std::max(revalidated_at_, asked_at);
  };
  const auto asked = connection_.send(Renew{.revalidates = true}, std::move(effect)).awaited;
  return on_success(asked, [this, drops_before = drops_](const Response&) {
    return Step<bool>{drops_ != drops_before};
  });
}

}  // namespace ferry::detail::delegations
