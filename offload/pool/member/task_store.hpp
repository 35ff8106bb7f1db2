#pragma once

#include "offload/pool/member/etcd.hpp"
#include "offload/pool/member/record_store.hpp"
#include "persistence/objects/registry.hpp"

namespace ferry::detail::pool {

/// Where a pool keeps its tasks: who owns each is in etcd, and the recovery records are in a
/// volume. Each term has an object of its own, so a member that has lost its ownership overwrites
/// nothing. Any thread may call it. Failures throw.
class TaskStore final : public RecordStore {
 public:
  TaskStore(Etcd& etcd, StorePtr volume) : etcd_(etcd), volume_(std::move(volume)) {}

  /// Throws unless the volume can be written.
  void try_volume(const NodeId& member);

  Ownerships ownerships();
  std::optional<Ownership> ownership_of(const std::string& task) override;
  Term give(const Ownership& ownership) override { return give_unless(ownership, {}); }
  /// The same, but it also returns 0 if the key `unless` exists.
  Term give_unless(const Ownership& ownership, const std::string& unless);
  void end_ownership(const std::string& task, Term term) override;

  void store(const std::string& task, Term term, const RecoveryRecord& record) override;
  /// The record of `term`, or else the latest one that is whole. Nothing if it is older than
  /// `most_age`.
  std::optional<RecoveryRecord> load(const std::string& task, Term term,
                                     std::chrono::seconds most_age);
  void remove(const std::string& task, Term term) override;
  void remove_if_superseded(const std::string& task, Term term) override;
  void remove_before(const std::string& task, Term term) override;

 private:
  std::map<Term, std::string> objects_of(const std::string& task);

  Etcd& etcd_;
  StorePtr volume_;
};

}  // namespace ferry::detail::pool
