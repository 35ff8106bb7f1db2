#pragma once

#include <deque>
#include <span>

#include "actors/protocol/effects.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/state/store.hpp"

namespace ferry::detail {

/// What a task's checkpoint needs of the layer that has its files. Any thread may call it.
class TaskFiles {
 public:
  virtual ~TaskFiles() = default;

  /// Returns what revive() needs to make the grant again in a later run. Empty unless the grant is
  /// this node's.
  virtual std::string describe(const RemoteRef& grant) = 0;
  virtual Result<RemoteRef> revive(const Address& grant, const std::string& description) = 0;

  /// At a start: finds the task's uncommitted writes again.
  virtual Result<> recall_writes(const Address& task) = 0;
  /// Puts the task's writes on their disks, and returns the change that commits them.
  virtual Result<Store::Change> prepare(const Address& task,
                                        const std::vector<RemoteRef>& grants) = 0;
  /// Says that the change from prepare() is in the store.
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
  Archive(Store& store, TaskFiles& files) : store_(store), files_(files) {}

  /// Writes the entries in one commit. One thread at a time may call it.
  Result<> append(std::span<const effect::Append> entries);
  /// Makes a message survive a kill ahead of its entry: see Store::stage(). The next load() adds it
  /// to its task's journal. It must hold no remote reference.
  bool stage(std::uint64_t number, const Received& received);
  void unstage(std::uint64_t through) { store_.unstage(through); }
  Result<> save(const TaskHeader& header, const std::optional<Checkpoint>& checkpoint);
  Result<> rewind(const TaskHeader& header);
  Result<> erase(const Address& actor);

  /// Fails unless the backlog is empty afterwards.
  Result<> write_backlog();
  [[nodiscard]] bool has_backlog();

  /// The tasks whose home is `home`. One that cannot be read, or whose files cannot be found, comes
  /// with an obstacle.
  Result<std::vector<SavedTask>> load(const NodeId& home);
  /// Reads a task again whose obstacle may have gone.
  SavedTask load_again(const Address& actor);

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
  [[nodiscard]] Store::Survives survival_of(const TaskHeader& header) const;
  SavedTask load(TaskHeader header, Loading& loading);
  Result<> read(SavedTask& saved, Loading& loading);
  /// Moves the messages that were staged to the end of the task's journal.
  void admit_staged(SavedTask& saved, const std::vector<Store::Entry>& staged);
  void erase_stray_entries(const std::vector<TaskHeader>& tasks);

  Store& store_;
  TaskFiles& files_;
  Mutex backlog_mutex_;
  std::deque<Commit> backlog_ FERRY_GUARDED_BY(backlog_mutex_);
};

/// Lists the tasks in the store of a node that is not running.
Result<std::vector<TaskHeader>> read_task_headers(const Store& store);

// The keys of a task. Those of its layers end in a number, and those of its journal in the position
// of the last entry that they hold.
std::string header_key(const Address& actor);
std::string checkpoint_key(const Address& actor);
std::string layers_of(const Address& actor);
std::string journal_of(const Address& actor);

/// How keys name an actor.
std::string key_part(const Address& actor);

}  // namespace ferry::detail
