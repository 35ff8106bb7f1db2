#include "actors/anchors.hpp"

#include "actors/identity/keys.hpp"

namespace ferry::detail {

Pin Anchors::create(std::shared_ptr<void> object, const Secret& secret) {
  const std::lock_guard lock(mutex_);
  return add({{self_, secret ? secret : random_secret()}, std::move(object)}, {});
}

Pin Anchors::find(const Address& address) {
  const std::lock_guard lock(mutex_);
  if (const auto found = known_.find(address); found != known_.end()) {
    if (auto pin = found->second.anchor.lock()) return pin;
  }
  return std::make_shared<const Anchor>(Anchor{address, nullptr});
}

void Anchors::lend(const NodeId& peer, const std::vector<Pin>& pins) {
  if (pins.empty()) return;
  const std::lock_guard lock(mutex_);
  for (const auto& pin : pins) {
    auto& loan = loans_[peer][pin->address];
    if (loan.count++ == 0) loan.pin = pin;
  }
}

Pin Anchors::borrow(const NodeId& peer, const Address& address) {
  const std::lock_guard lock(mutex_);
  const auto found = known_.find(address);
  auto pin = found != known_.end() ? found->second.anchor.lock() : nullptr;
  if (!pin && address.home != self_) return add({address, nullptr}, peer);
  alarms_->soon([self = shared_from_this(), peer, session = sessions_[peer], address] {
    self->give_back_(peer, session, address);
  });
  return pin ? pin : std::make_shared<const Anchor>(Anchor{address, nullptr});
}

void Anchors::take_back(const NodeId& peer, const Address& address) {
  const std::lock_guard lock(mutex_);
  auto& loans = loans_[peer];
  const auto found = loans.find(address);
  if (found != loans.end() && --found->second.count == 0) loans.erase(found);
}

std::vector<Pin> Anchors::lent() {
  const std::lock_guard lock(mutex_);
  std::vector<Pin> pins;
  for (const auto& [peer, loans] : loans_) {
    for (const auto& [address, loan] : loans) pins.push_back(loan.pin);
  }
  return pins;
}

void Anchors::forget(const NodeId& peer) {
  // Once the alarm clock has stopped, a pin's object goes with it, so not under the lock.
  decltype(loans_) ended;
  const std::lock_guard lock(mutex_);
  ++sessions_[peer];
  peer ? void(ended.insert(loans_.extract(peer))) : ended.swap(loans_);
  std::erase_if(known_, [&](const auto& entry) { return entry.second.lender == peer; });
}

bool Anchors::is_current(const NodeId& peer, std::uint64_t session) {
  const std::lock_guard lock(mutex_);
  return sessions_[peer] == session;
}

Pin Anchors::add(Anchor anchor, const NodeId& lender) {
  auto release = [owner = shared_from_this(), lender,
                  session = sessions_[lender]](const Anchor* last) mutable {
    // The weak pointer in known_ keeps this deleter, which must then not keep known_.
    const auto self = std::move(owner);
    self->alarms_->soon([self, lender, session, owned = Pin(last)] {
      self->drop(owned->address, lender, session);
    });
  };
  Pin pin(new Anchor(std::move(anchor)), std::move(release));
  known_[pin->address] = {pin, lender};
  return pin;
}

void Anchors::drop(const Address& address, const NodeId& lender, std::uint64_t session) {
  {
    const std::lock_guard lock(mutex_);
    const auto found = known_.find(address);
    if (found != known_.end() && found->second.anchor.expired()) known_.erase(found);
  }
  if (lender) give_back_(lender, session, address);
}

}  // namespace ferry::detail
