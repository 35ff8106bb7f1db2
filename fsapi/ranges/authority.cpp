#include "fsapi/ranges/authority.hpp"

#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

/// No authority sends one holder as many orders as this.
constexpr std::uint64_t orders_per_generation = std::uint64_t{1} << 44U;

}  // namespace

Authority::Authority(const Address& home_replica, Duration lease, RangePolicy policy)
    : home_replica_(home_replica), lease_(lease) {
  history_.set_policy(policy);
  auto& holder = holders_[home_replica];
  holder.rights.grant(Claim::of(Mode::write, everything));
  holder.has_read = holder.has_written = true;
}

// Each writer counts as having all rights, and one lost holder stands for all readers. The grace
// period is then the ordinary wait of a command that takes all rights.
void Authority::take_over(const ReclaimState& state, const std::set<Address>& lost,
                          std::uint64_t generation, Time now) {
  generation_ = generation;
  begun_update_ = state.update;
  start_reclaim(home_replica_);
  for (const auto& address : state.writers) {
    if (lost.contains(address)) {
      disk_operations_.push_back({address, 0, WriterLost{}});
      continue;
    }
    auto& writer = start_reclaim(address);
    writer.rights.grant(Claim::of(Mode::write, everything));
    writer.has_written = true;
  }
  auto& unknown_readers = holders_[Address()];
  unknown_readers.rights.read.add(everything);
  unknown_readers.lease_ends = now.time_since_epoch() + lease_;
  unknown_readers.lost = true;
  queue_.push_back({home_replica_, Command{.action = Action::forget}});
}

ReclaimState Authority::reclaim_state() const {
  ReclaimState state{.update = begun_update_};
  for (const auto& [address, holder] : holders_) {
    if (holder.has_written && !holder.lost && address != home_replica_) {
      state.writers.push_back(address);
    }
  }
  return state;
}

void Authority::rejoin(const Address& holder) {
  if (find(holder) != nullptr) return;
  if (holder && !holders_.contains(holder) && holders_.size() < limits::holders_per_file) {
    start_reclaim(holder);
  } else {
    send(holder, Expel{"its home has given this node up"});
  }
}

Authority::Holder& Authority::start_reclaim(const Address& address) {
  auto& holder = holders_[address];
  holder.orders = generation_ * orders_per_generation;
  holder.changed.add(everything);
  send(address, StartReclaim{});
  return holder;
}

void Authority::admit(const Address& holder) {
  if (holder && holders_.size() < limits::holders_per_file) holders_.try_emplace(holder);
}

Authority::Holder* Authority::find(const Address& address) {
  const auto found = holders_.find(address);
  return found != holders_.end() && !found->second.lost ? &found->second : nullptr;
}

void Authority::receive(const Address& address, Request request, Time now) {
  auto* holder = find(address);
  if (holder == nullptr) return send(address, Expel{"its home has given this node up"});
  const auto cases = Overloaded{
      [&](Acquire& acquire) {
        holder->perhaps_unseen.remove_if(
            [&](const Given& given) { return given.number <= acquire.grants_seen; });
        holder->has_read |= !acquire.fetch.empty();
        holder->has_written |= acquire.mode == Mode::write;
        // A holder that owes an answer cannot renew its way out of giving one. Nor may any renew
        // while a Patch is out, as the renewal would tell a size that its reader has yet to see.
        const bool must_wait = holder->revoked || (patching_ && patching_->reader);
        if (acquire.need.empty() && !must_wait) return answer(address, acquire, {}, now);
        const auto ticket = acquire.ticket;
        enqueue(address, ticket, std::move(acquire));
      },
      [&](Command& command) {
        holder->has_written |= command.action == Action::update;
        const auto ticket = command.ticket;
        enqueue(address, ticket, std::move(command));
      },
      [&](Release& each) { release(address, *holder, std::move(each)); },
      [&](Patched& patched) {
        if (patching_ && patching_->reader == address && patched.ticket == patches_) {
          patching_->answered = true;
        }
      },
      [&](Leave&) {
        drop_requests_of(address);
        if (address != home_replica_) holders_.erase(address);
        if (holders_.size() == 1 && queue_.empty())
          push(home_replica_, Claim::of(Mode::write, everything), {});
      },
  };
  std::visit(cases, request);
}

void Authority::refuse(const Address& holder, Ticket ticket, const Error& cause) {
  send(holder, Done{ticket, cause, {}});
}

void Authority::enqueue(const Address& holder, Ticket ticket,
                        std::variant<Acquire, Command> request) {
  if (queue_.size() >= limits::requests_per_file) {
    return refuse(holder, ticket, {Errc::limit, "too many requests are waiting for the file"});
  }
  Waiting waiting{holder, std::move(request)};
  if (!goes_first(waiting)) {
    queue_.push_back(std::move(waiting));
  } else if (patching_) {
    queue_.insert(std::next(queue_.begin()), std::move(waiting));
  } else {
    queue_.push_front(std::move(waiting));
    forget_revokes();
  }
}

bool Authority::goes_first(const Waiting& waiting) const {
  if (const auto* acquire = std::get_if<Acquire>(&waiting.request)) {
    return acquire->is_urgent && waiting.holder == home_replica_;
  }
  const auto ticket = std::get<Command>(waiting.request).ticket;
  return begun_update_ == ReclaimState::BegunUpdate{waiting.holder, ticket};
}

void Authority::release(const Address& address, Holder& holder, Release release) {
  auto changed = address == home_replica_ ? std::move(release.changed) : RangeSet();
  for (const auto& extent : release.written) {
    if (extent.offset > limits::file_bytes || !holder.rights.write.covers(extent.range())) {
      send(address, Expel{"this node has no right to write there"});
      return holder_lost(address);
    }
    changed.add(extent.range());
  }
  mark_changed(changed, address);
  if (!release.written.empty())
    send(address, WriteBack{std::move(release.written), release.author});
  if (release.given.empty()) return;

  holder.perhaps_unseen.remove_if(
      [&](const Given& given) { return given.number <= release.grants_seen; });
  Claim crossing;
  for (const auto& given : holder.perhaps_unseen) crossing |= given.rights;
  holder.rights.write -= release.given.all() - crossing.write;
  holder.rights.read -= release.given.write - crossing.all();

  history_.record(address, release.used, !release.offered);
  // Whoever waits already will take what it needs.
  if (release.offered && queue_.empty()) pass_on(address, release.given, release.to_push);
}

void Authority::mark_changed(const RangeSet& ranges, const Address& by) {
  if (ranges.empty()) return;
  for (auto& [address, holder] : holders_) {
    if (address == by || address == home_replica_) continue;
    holder.knows_size = false;
    holder.changed |= ranges;
    if (holder.changed.count() > limits::tracked_ranges) {
      holder.changed = RangeSet(everything) - holder.rights.read;
    }
  }
}

void Authority::holder_lost(const Address& address) {
  auto* holder = find(address);
  if (holder == nullptr || address == home_replica_) return;
  if (!holder->rights.write.empty()) disk_operations_.push_back({address, 0, WriterLost{}});
  drop_requests_of(address);
  // The holder may only be cut off, and go on reading until its lease ends.
  holder->rights.write = {};
  holder->lost = true;
}

void Authority::node_lost(const NodeId& node) {
  for (const auto& [address, holder] : holders_) {
    if (address.home == node) holder_lost(address);
  }
}

void Authority::node_ended(const NodeId& node) {
  node_lost(node);
  for (auto& [address, holder] : holders_) {
    if (address.home == node) holder.lease_ends = {};
  }
}

void Authority::drop_requests_of(const Address& address) {
  history_.forget(address);
  if (queue_.empty()) return;
  // An update that one reader has already seen must still happen.
  const bool first_stays = patching_.has_value();
  if (!first_stays && queue_.front().holder == address) pop();
  queue_.remove_if([&](const Waiting& waiting) {
    return waiting.holder == address && !(first_stays && &waiting == &queue_.front());
  });
}

std::vector<DiskOperation> Authority::take(Time now) {
  deadline_ = never;
  std::erase_if(holders_, [&](const auto& entry) {
    return entry.second.lost && now.time_since_epoch() >= entry.second.lease_ends;
  });
  while (!queue_.empty()) {
    const auto& first = queue_.front();
    const auto try_to_serve = [&](const auto& each) { return serve(first.holder, each, now); };
    if (!std::visit(try_to_serve, first.request)) break;
    pop();
  }
  return std::exchange(disk_operations_, {});
}

void Authority::pop() {
  queue_.pop_front();
  patching_.reset();
  forget_revokes();
}

void Authority::forget_revokes() {
  for (auto& [address, holder] : holders_) holder.revoked = false;
}

void Authority::send(const Address& address, decltype(DiskOperation::work) work, bool needs_disk) {
  auto* holder = find(address);
  disk_operations_.push_back({address, holder != nullptr ? ++holder->orders : 0, std::move(work),
                              needs_disk || address == home_replica_});
}

void Authority::shift_clock(Duration ahead) {
  for (auto& [address, holder] : holders_) holder.lease_ends += ahead;
}

}  // namespace ferry::detail
