#include "fsapi/session/leased_use.hpp"

#include "actors/runtime/activation.hpp"
#include "fsapi/session/open_files.hpp"

namespace ferry::detail {

LeasedUse::~LeasedUse() {
  if (blocks_) blocks_->detach(Activation::successor_node());
}

std::shared_ptr<BlockManager> LeasedUse::blocks(const SessionImage& granted) {
  const MutexLock lock(mutex_);
  if (!blocks_ || blocks_->is_withdrawn()) {
    if (blocks_) std::exchange(blocks_, nullptr)->detach({});
    blocks_ = open_files_.attach(granted);
  }
  return blocks_;
}

std::shared_ptr<BlockManager> LeasedUse::perform(const SessionImage& granted,
                                                 Operation& operation) {
  operation.grant = granted.grant->address;
  auto manager = blocks(granted);
  while (manager && !manager->perform(operation)) manager = blocks(granted);
  return manager;
}

std::function<void()> LeasedUse::write_back(const SessionImage& granted) {
  const auto settle = std::make_shared<Operation>(Operation{
      .kind = Operation::Kind::command, .grant = granted.grant->address, .action = Action::settle});
  auto manager = blocks(granted);
  while (!manager->begin(*settle)) manager = blocks(granted);
  return [manager, settle] { manager->await(*settle); };
}

Range LeasedUse::read_ahead_after(Range read) {
  const MutexLock lock(mutex_);
  return read_ahead_.after(read);
}

void LeasedUse::note_leaving() {
  const MutexLock lock(mutex_);
  if (blocks_) blocks_->session_is_leaving();
}

}  // namespace ferry::detail
