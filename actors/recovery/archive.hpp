#pragma once

#include <deque>
#include <mutex>
#include <span>

#include "actors/protocol/effects.hpp"
#include "persistence/state/store.hpp"

namespace ferry::detail {

/// What a task's checkpoint needs of the layer that has its files. Any thread may call it.
class Belongings {
 public:
  virtual ~Belongings() = default;

  /// Enough to make one of this node's grants again in a later run. Empty for any other.
  virtual std::string describe(const RemoteRef& grant) = 0;
  virtual Result<RemoteRef> revive(const Address& grant, const std::string& description) = 0;

  /// At a start: finds the task's uncommitted writes again.
  virtual Result<> recall_writes(const Address& task) = 0;
  /// Puts the task's writes on their disks, and returns the change that commits them.
  virtual Result<Store::Change> prepare(const Address& task,
                                        const std::vector<RemoteRef>& grants) = 0;
  /// That change is in the store.
  virtual void committed(const Address& task, bool has_ended) = 0;
  /// Refuses the task's writes from epochs before `epoch`, and undoes those not committed.
  virtual Result<> roll_back(const Address& task, Epoch epoch) = 0;
};

/// A home's recorded tasks, in its store. It carries out the effects of the same names. Any thread
/// may call it.
///
/// Some changes have taken effect in memory whether or not the disk has room for them. Those that
/// fail go into a backlog, which is written in order before anything newer.
class Archive {
 public:
  Archive(Store& store, Belongings& belongings) : store_(store), belongings_(belongings) {}

  /// Writes them in one commit. One thread at a time may call it.
  Result<> append(std::span<const effect::Append> entries);
  Result<> save(const Head& head, const std::optional<Checkpoint>& checkpoint);
  Result<> rewind(const Head& head);
  Result<> erase(const Address& actor);

  /// Fails unless the backlog is empty afterwards.
  Result<> write_backlog();
  [[nodiscard]] bool has_backlog();

  /// A task that cannot be read, or whose files cannot be found, comes with an obstacle.
  Result<std::vector<Saved>> load();
  /// For one of those whose obstacle may have gone.
  Saved load_again(const Address& actor);

 private:
  struct Loading;
  struct Commit {
    Address actor;
    std::vector<Store::Change> changes;
    Store::Survives survives = Store::Survives::kill;
  };

  void add_to_backlog(Commit commit);

  template <class Value>
  std::string pack(const Value& value);
  template <class Value>
  Result<Value> unpack(const std::string& bytes, Loading& loading);
  [[nodiscard]] Store::Survives survival_of(const Head& head) const;
  Saved load(Head head, Loading& loading);
  Result<> read(Saved& saved, Loading& loading);
  void erase_stray_entries(const std::vector<Saved>& actors);

  Store& store_;
  Belongings& belongings_;
  std::mutex backlog_mutex_;
  std::deque<Commit> backlog_;
};

/// For a node that is not running.
Result<std::vector<Head>> read_heads(const Store& store);

/// How keys name an actor.
std::string key_part(const Address& actor);

}  // namespace ferry::detail
