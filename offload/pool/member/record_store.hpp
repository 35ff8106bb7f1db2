#pragma once

#include "actors/wire/frames.hpp"
#include "actors/wire/pool_card.hpp"

namespace ferry::detail::pool {

/// Rises each time that a task is given to a member. In a pool it is a revision of etcd.
using Term = std::int64_t;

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

struct Ownerships {
  std::map<std::string, Ownership> by_task;
  Term revision = 0;  ///< Later terms may be missing.
};

/// Where a node puts the recovery records of the tasks that it keeps. Any thread may call it.
/// Failures throw.
class RecordStore {
 public:
  virtual ~RecordStore() = default;

  /// A hash, since whoever knows an actor's address can reach it.
  static std::string name_of(const Address& actor);

  virtual std::optional<Ownership> ownership_of(const std::string& task) = 0;
  /// Replaces the ownership of `ownership.term`, or if that is 0, adds one. Returns the new term,
  /// or 0 if the ownership has changed meanwhile.
  virtual Term give(const Ownership& ownership) = 0;
  virtual void end_ownership(const std::string& task, Term term) = 0;

  virtual void store(const std::string& task, Term term, const RecoveryRecord& record) = 0;
  virtual void remove(const std::string& task, Term term) = 0;
  /// For a term that has lost the ownership: leaves its record if the new owner may still need it.
  virtual void remove_if_superseded(const std::string& task, Term term) = 0;
  virtual void remove_before(const std::string& task, Term term) = 0;
};

/// A recovery record as it is stored.
struct StoredRecord {
  std::uint32_t version = 0;
  std::chrono::seconds stored_at{};
  RecoveryRecord record;
  FERRY_FIELDS(version, stored_at, record)

  static std::string bytes_of(const RecoveryRecord& record);
  /// Nothing if the bytes are damaged, or are not of `task`. A later version throws, with `name`.
  static std::optional<StoredRecord> read(std::string_view bytes, const std::string& task,
                                          const std::string& name);
  [[nodiscard]] bool is_older_than(std::chrono::seconds age) const;
};

}  // namespace ferry::detail::pool
