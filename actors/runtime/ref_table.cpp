#include "actors/runtime/ref_table.hpp"

#include "actors/identity/keys.hpp"

namespace ferry::detail {

RemoteRef RefTable::create(std::shared_ptr<void> object, const Secret& secret) {
  const MutexLock lock(mutex_);
  return add({{self_, secret ? secret : random_secret()}, std::move(object)}, {});
}

RemoteRef RefTable::find(const Address& address) {
  const MutexLock lock(mutex_);
  if (const auto found = known_.find(address); found != known_.end()) {
    if (auto remote_ref = found->second.target.lock()) return remote_ref;
  }
  return std::make_shared<const RefTarget>(RefTarget{address, nullptr});
}

void RefTable::lend(const NodeId& peer, const std::vector<RemoteRef>& remote_refs) {
  if (remote_refs.empty()) return;
  const MutexLock lock(mutex_);
  for (const auto& remote_ref : remote_refs) {
    auto& loan = loans_[peer][remote_ref->address];
    if (loan.count++ == 0) loan.remote_ref = remote_ref;
  }
}

RemoteRef RefTable::borrow(const NodeId& peer, const Address& address) {
  const MutexLock lock(mutex_);
  const auto found = known_.find(address);
  auto remote_ref = found != known_.end() ? found->second.target.lock() : nullptr;
  if (!remote_ref && address.home != self_) return add({address, nullptr}, peer);
  alarms_->soon([self = shared_from_this(), peer, session = sessions_[peer], address] {
    self->give_back_(peer, session, address);
  });
  return remote_ref ? remote_ref : std::make_shared<const RefTarget>(RefTarget{address, nullptr});
}

void RefTable::take_back(const NodeId& peer, const Address& address) {
  const MutexLock lock(mutex_);
  auto& loans = loans_[peer];
  const auto found = loans.find(address);
  if (found != loans.end() && --found->second.count == 0) loans.erase(found);
}

std::vector<RemoteRef> RefTable::lent() {
  const MutexLock lock(mutex_);
  std::vector<RemoteRef> remote_refs;
  for (const auto& [peer, loans] : loans_) {
    for (const auto& [address, loan] : loans) remote_refs.push_back(loan.remote_ref);
  }
  return remote_refs;
}

void RefTable::forget(const NodeId& peer) {
  // Once the alarm clock has stopped, dropping a reference destroys its object at once. So `ended`
  // is destroyed after the lock has been released.
  decltype(loans_) ended;
  const MutexLock lock(mutex_);
  ++sessions_[peer];
  if (peer) {
    ended.insert(loans_.extract(peer));
  } else {
    ended.swap(loans_);
  }
  std::erase_if(known_, [&](const auto& entry) { return entry.second.lender == peer; });
}

bool RefTable::is_current(const NodeId& peer, std::uint64_t session) {
  const MutexLock lock(mutex_);
  return sessions_[peer] == session;
}

RemoteRef RefTable::add(RefTarget target, const NodeId& lender) {
  auto release = [owner = shared_from_this(), lender,
                  session = sessions_[lender]](const RefTarget* last) mutable {
    // The weak pointer in known_ keeps this deleter, which must then not keep known_.
    const auto self = std::move(owner);
    self->alarms_->soon([self, lender, session, owned = RemoteRef(last)] {
      self->drop(owned->address, lender, session);
    });
  };
  RemoteRef remote_ref(new RefTarget(std::move(target)), std::move(release));
  known_[remote_ref->address] = {remote_ref, lender};
  return remote_ref;
}

void RefTable::drop(const Address& address, const NodeId& lender, std::uint64_t session) {
  {
    const MutexLock lock(mutex_);
    const auto found = known_.find(address);
    if (found != known_.end() && found->second.target.expired()) known_.erase(found);
  }
  if (lender) give_back_(lender, session, address);
}

}  // namespace ferry::detail
