#pragma once

#include "actors/wire/frames.hpp"
#include "actors/wire/pool_card.hpp"
#include "offload/pool/member/etcd.hpp"
#include "persistence/objects/registry.hpp"

namespace ferry::detail::pool {

/// The revision at which etcd gave a task to a member. It only rises.
using Term = Etcd::Revision;

/// Which member has a task.
struct Ownership {
  MemberCard owner;
  std::string type;
  std::uint32_t version = 0;
  Epoch epoch{};  ///< The task's epoch when the member became its owner.
  FERRY_FIELDS(owner, type, version, epoch)

  std::string task;
  Term term = 0;
};

/// Where a pool keeps its tasks: who owns each is in etcd, and the recovery records are in a
/// volume. Each term has an object of its own, so a member that has lost its ownership overwrites
/// nothing. Any thread may call it. Failures throw.
class TaskStore {
 public:
  TaskStore(Etcd& etcd, StorePtr volume) : etcd_(etcd), volume_(std::move(volume)) {}

  /// A hash, since whoever knows an actor's address can reach it.
  static std::string name_of(const Address& actor);

  /// Throws unless the volume can be written.
  void try_volume(const NodeId& member);

  struct Ownerships {
    std::map<std::string, Ownership> by_task;
    Etcd::Revision revision = 0;
  };
  Ownerships ownerships();
  std::optional<Ownership> ownership_of(const std::string& task);
  /// Replaces the ownership of `ownership.term`, or if that is 0, adds one. Returns the new term,
  /// or 0 if the ownership has changed meanwhile or the key `unless` exists.
  Term give(const Ownership& ownership, const std::string& unless = {});
  void end_ownership(const std::string& task, Term term);

  void store(const std::string& task, Term term, const RecoveryRecord& record);
  /// The record of `term`, or else the latest one that is whole. Nothing if it is older than
  /// `most_age`.
  std::optional<RecoveryRecord> load(const std::string& task, Term term,
                                     std::chrono::seconds most_age);
  void remove(const std::string& task, Term term);
  /// For a term that has lost the ownership: leaves its object if the new owner may still need it.
  void remove_if_superseded(const std::string& task, Term term);
  void remove_before(const std::string& task, Term term);

 private:
  std::map<Term, std::string> objects_of(const std::string& task);

  Etcd& etcd_;
  StorePtr volume_;
};

}  // namespace ferry::detail::pool
