#include "fsapi/delegations/client/change_sender.hpp"

namespace ferry::detail::delegations {

namespace {

void describe(const Operation& operation, DeferredChange& change) {
  if (const auto* make = std::get_if<Make>(&operation)) {
    change.to = {make->directory, make->name};
    change.modified = make->at;
  } else if (const auto* link = std::get_if<Link>(&operation)) {
    change.to = {link->directory, link->name};
  } else if (const auto* remove = std::get_if<Remove>(&operation)) {
    change.from = {remove->directory, remove->name};
  } else if (const auto* rename = std::get_if<Rename>(&operation)) {
    change.from = {rename->directory, rename->name};
    change.to = {rename->new_directory, rename->new_name};
  } else if (const auto* write = std::get_if<Write>(&operation)) {
    change.modified = write->at;
  } else if (const auto* set = std::get_if<SetStatus>(&operation)) {
    change.modified = set->change.modified;
    change.size = set->change.size;
    change.sets_attributes = set->change.mode || (change.modified && !change.size);
  }
}

void forget_replaced_bytes(const Operation& operation, CachedInode& inode) {
  if (const auto* write = std::get_if<Write>(&operation); write != nullptr && !write->appends) {
    for (const auto& extent : write->extents) inode.as_in_base.remove(extent.range());
  } else if (const auto* set = std::get_if<SetStatus>(&operation)) {
    inode.as_in_base.remove({set->change.size.value_or(endless), endless});
  } else if (is_one_of<Allocate, Make>(operation)) {
    inode.as_in_base = {};
  }
}

}  // namespace

bool ChangeSender::can_defer(const CachedInode& inode) const {
  return inode.right == Right::exclusive && inode.changes_at_home == 0 &&
         connection_.free_bytes() >= limits::spare_bytes && failures_.allows_deferring();
}

Moment ChangeSender::mark_changed(CachedInode& inode) {
  inode.is_changed = inode.was_ever_changed = true;
  return inode.status.changed = connection_.next_moment();
}

Moment ChangeSender::mark_modified(CachedInode& inode) {
  return inode.status.modified = mark_changed(inode);
}

void ChangeSender::defer(Operation operation, DeferredChange change,
                         std::initializer_list<Ino> others) {
  auto& subject = inodes_.at(change.subject);
  change.directory = subject.parent;
  subject.was_ever_changed = true;
  describe(operation, change);
  forget_replaced_bytes(operation, subject);
  const auto& request = connection_.send_deferred(std::move(operation), std::move(change));
  subject.last_deferred = request.awaited->ticket;
  for (const auto ino : others) {
    if (ino != 0) inodes_.at(ino).last_deferred = request.awaited->ticket;
  }
}

std::shared_ptr<const Awaited> ChangeSender::leave_to_home(Operation operation,
                                                           std::initializer_list<Ino> changed,
                                                           PendingRequest::Effect effect) {
  for (const auto ino : changed) {
    if (auto* inode = inodes_.find(ino)) forget_replaced_bytes(operation, *inode);
  }
  auto& request = connection_.send(std::move(operation), std::move(effect));
  for (const auto ino : changed) {
    auto* inode = inodes_.find(ino);
    if (inode == nullptr) continue;
    ++inode->changes_at_home;
    inode->was_ever_changed = true;
    request.changed_at_home.push_back(ino);
  }
  return request.awaited;
}

}  // namespace ferry::detail::delegations
