#include "fsapi/ranges/authority.hpp"

#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {

Authority::Authority(const Address& native, Duration lease) : native_(native), lease_(lease) {
  auto& holder = holders_[native];
  holder.rights.grant(Claim::of(Mode::write, everything));
  holder.has_read = holder.has_written = true;
}

Authority Authority::successor(const Address& native, Duration lease, Time now) {
  Authority authority(native, lease);
  authority.holders_[native].rights = {};
  auto& unknown_readers = authority.holders_[Address()];
  unknown_readers.rights.read.add(everything);
  unknown_readers.lease_ends = now.time_since_epoch() + lease;
  unknown_readers.lost = true;
  return authority;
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
        // A holder that owes an answer cannot renew its way out of giving one.
        const bool owes = holder->revoked || (patching_ && patching_->reader == address);
        if (acquire.need.empty() && !owes) return answer(address, acquire, {}, now);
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
        if (address != native_) holders_.erase(address);
        if (holders_.size() == 1 && queue_.empty())
          push(native_, Claim::of(Mode::write, everything), {});
      },
  };
  std::visit(cases, request);
}

void Authority::refuse(const Address& holder, Ticket ticket, const Error& cause) {
  send(holder, Done{ticket, cause, {}});
}

void Authority::enqueue(const Address& holder, Ticket ticket,
                        std::variant<Acquire, Command> request) {
  if (queue_.size() < limits::requests_per_file) {
    queue_.push_back({holder, std::move(request)});
  } else {
    refuse(holder, ticket, {Errc::limit, "too many requests are waiting for the file"});
  }
}

void Authority::release(const Address& address, Holder& holder, Release release) {
  auto changed = address == native_ ? std::move(release.changed) : RangeSet();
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

  habits_.record(address, release.used, !release.offered);
  // Whoever waits already will take what it needs.
  if (release.offered && queue_.empty()) pass_on(address, release.given, release.to_push);
}

void Authority::mark_changed(const RangeSet& ranges, const Address& by) {
  if (ranges.empty()) return;
  for (auto& [address, holder] : holders_) {
    if (address == by || address == native_) continue;
    holder.knows_size = false;
    holder.changed |= ranges;
    if (holder.changed.count() > limits::tracked_ranges) {
      holder.changed = RangeSet(everything) - holder.rights.read;
    }
  }
}

void Authority::holder_lost(const Address& address) {
  auto* holder = find(address);
  if (holder == nullptr || address == native_) return;
  if (!holder->rights.write.empty()) disk_operations_.push_back({address, 0, WriterLost{}});
  drop_requests_of(address);
  // It may only be cut off, and go on reading until its lease ends.
  holder->rights.write = {};
  holder->lost = true;
}

void Authority::node_lost(const NodeId& node) {
  for (const auto& [address, holder] : holders_) {
    if (address.home == node) holder_lost(address);
  }
}

void Authority::drop_requests_of(const Address& address) {
  habits_.forget(address);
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
  for (auto& [address, holder] : holders_) holder.revoked = false;
}

void Authority::send(const Address& address, decltype(DiskOperation::work) work, bool needs_disk) {
  auto* holder = find(address);
  disk_operations_.push_back({address, holder != nullptr ? ++holder->orders : 0, std::move(work),
                              needs_disk || address == native_});
}

void Authority::shift_clock(Duration ahead) {
  for (auto& [address, holder] : holders_) holder.lease_ends += ahead;
}

}  // namespace ferry::detail
