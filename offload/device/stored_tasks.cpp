#include "offload/device/stored_tasks.hpp"

#include <thread>

#include "actors/recovery/rehome.hpp"
#include "actors/runtime/promise.hpp"
#include "actors/runtime/runtime.hpp"
#include "fsapi/undo/undo_log.hpp"
#include "fsapi/vfs/extent.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

constexpr auto patience_for_store = 15s;

struct PackedEntry {
  std::string key;
  std::string value;
  FERRY_FIELDS(key, value)
};

std::string undo_steps_of(const Address& task) { return UndoLog::prefix_of(task_key(task)); }

/// Stores that this process has open, or those of a sibling.
using Ask = std::function<std::optional<std::string>(const SiblingRequest&)>;

/// Takes this node's tasks from one source at a time.
class Gatherer {
 public:
  Gatherer(DeviceDirectory& directory, const Roster& roster)
      : directory_(directory),
        roster_(roster),
        is_own_(own_task_filter(directory, roster.main_node())) {}

  /// Gives the tasks that are in the node's store already their new home.
  void adopt_in_place() {
    const StoredTasks own({&directory_.node_store()});
    for (const auto& header : own.list()) {
      if (header.actor.home != roster_.id() && wants(header))
        import(header, own.read(header.actor));
    }
  }

  /// Returns false if the source has gone meanwhile.
  bool take_from(const Ask& ask) {
    const auto listed = ask(sibling::ListTasks{});
    if (!listed) return false;
    for (const auto& header : value_or_throw(decode<std::vector<TaskHeader>>(*listed))) {
      if (!wants(header)) continue;
      // If it is here, an earlier run has ended between the copy and the erasure.
      if (!value_or_throw(directory_.node_store().get(header_key(header.actor)))) {
        const auto packed = ask(sibling::ReadTask{header.actor});
        if (!packed) return false;
        std::vector<Store::Entry> entries;
        for (auto& [key, value] : value_or_throw(decode<std::vector<PackedEntry>>(*packed)))
          entries.emplace_back(std::move(key), std::move(value));
        if (!import(header, std::move(entries))) continue;
      }
      if (!ask(sibling::EraseTask{header.actor})) return false;
    }
    return true;
  }

 private:
  /// A task is left where it is if this node has another of the same name.
  bool wants(const TaskHeader& header) {
    if (!is_own_(header)) return false;
    const auto& name = header.settings.name;
    return name.empty() ||
           std::ranges::none_of(value_or_throw(read_task_headers(directory_.node_store())),
                                [&](const TaskHeader& own) {
                                  return own.actor.home == roster_.id() &&
                                         own.settings.name == name &&
                                         own.actor.secret != header.actor.secret;
                                });
  }

  bool import(const TaskHeader& header, std::vector<Store::Entry> entries) {
    auto moved = rehome(std::move(entries), header.actor, roster_.id());
    if (!moved) {
      log(Severity::warning, moved.error().within("cannot resume " + header.type).what());
      return false;
    }
    link_kept_files(number_of(header.actor.home, roster_.main_node()));
    auto changes = erase_task_entries(header.actor);
    for (auto& [key, value] : *moved) changes.push_back({std::move(key), std::move(value)});
    value_or_throw(directory_.node_store().commit(changes));
    return true;
  }

  /// The node's start removes the links that none of its tasks needs.
  void link_kept_files(std::uint32_t old_number) {
    const auto own = directory_.kept_files_of(directory_.number());
    std::error_code error;
    for (fs::directory_iterator each(directory_.kept_files_of(old_number), error);
         !error && each != fs::directory_iterator(); each.increment(error)) {
      std::error_code is_there;
      fs::create_directory(own, is_there);
      fs::create_hard_link(each->path(), own / each->path().filename(), is_there);
    }
  }

  DeviceDirectory& directory_;
  const Roster& roster_;
  std::function<bool(const TaskHeader&)> is_own_;
};

Ask directly(Store& store) {
  return [&store](const SiblingRequest& request) { return StoredTasks({&store}).serve(request); };
}

}  // namespace

StoredTasks::StoredTasks(DeviceDirectory& directory, Runtime* runtime) : runtime_(runtime) {
  if (directory.has_own_store()) stores_.push_back(&directory.node_store());
  if (directory.device_store().is_held()) stores_.push_back(&directory.device_store());
}

std::vector<TaskHeader> StoredTasks::list() const {
  std::vector<TaskHeader> headers;
  for (const auto* store : stores_)
    std::ranges::move(value_or_throw(read_task_headers(*store)), std::back_inserter(headers));
  return headers;
}

bool StoredTasks::is_loaded(const Address& task) const {
  return runtime_ != nullptr && runtime_->placement_of(task);
}

std::vector<Store::Entry> StoredTasks::read(const Address& task) const {
  if (const auto placement = runtime_ != nullptr ? runtime_->placement_of(task) : std::nullopt;
      placement && !placement->obstacle) {
    value_or_throw(*runtime_->call(task, park_handler, {})->wait());
  }
  std::vector<Store::Entry> entries;
  for (const auto* store : stores_) {
    if (!entries.empty()) break;
    entries = value_or_throw(read_task_entries(*store, task));
    std::ranges::move(value_or_throw(store->scan(undo_steps_of(task))),
                      std::back_inserter(entries));
  }
  return entries;
}

void StoredTasks::erase(const Address& task) const {
  if (is_loaded(task)) value_or_throw(*runtime_->call(task, stop_handler, {})->wait());
  auto changes = erase_task_entries(task);
  changes.push_back(Store::erase_all(undo_steps_of(task)));
  for (auto* store : stores_) {
    if (value_or_throw(store->get(header_key(task)))) value_or_throw(store->commit(changes));
  }
}

std::string StoredTasks::serve(const SiblingRequest& request) const {
  if (const auto* wanted = std::get_if<sibling::ReadTask>(&request)) {
    std::vector<PackedEntry> packed;
    for (auto& [key, value] : read(wanted->task))
      packed.push_back({std::move(key), std::move(value)});
    return encode(packed).bytes;
  }
  if (const auto* unwanted = std::get_if<sibling::EraseTask>(&request)) {
    erase(unwanted->task);
    return {};
  }
  return encode(list()).bytes;
}

std::function<bool(const TaskHeader&)> own_task_filter(DeviceDirectory& directory,
                                                       const NodeId& main_node) {
  const auto app = directory.app_number();
  const bool is_main = directory.number() == 0;
  std::vector<std::string> types;
  if (app) {
    const auto apps = directory.apps().all();
    const auto main_app = directory.apps().main_app().value_or(*app);
    const auto others = main_app != *app ? apps.at(main_app).types : std::vector<std::string>();
    std::ranges::set_difference(apps.at(*app).types, others, std::back_inserter(types));
  }
  return [=](const TaskHeader& task) {
    if (task.actor.home != main_node)
      return app && task.actor.home == numbered_node(main_node, *app);
    // What a guest has spawned stays with the node that peers know as its home.
    const bool is_for_guest =
        task.settings.tenant || task.settings.has_remote_ancestor.value_or(false);
    return is_main || (!is_for_guest && std::ranges::binary_search(types, task.type));
  };
}

void gather_tasks(DeviceDirectory& directory, const Roster& roster, const Siblings& siblings) try {
  const auto app = directory.app_number();
  const bool stays_with_app = app && directory.number() == *app && directory.has_own_store();
  if (stays_with_app && directory.apps().all().at(*app).has_gathered) return;
  if (app) directory.apps().set_gathered(*app, false);

  Gatherer gatherer(directory, roster);
  gatherer.adopt_in_place();
  // With a number it is that node's store, and without one the device's.
  const auto take_from = [&](std::optional<std::uint32_t> number) {
    for (const auto deadline = Clock::now() + patience_for_store;;
         std::this_thread::sleep_for(10ms)) {
      if (const auto idle = directory.open_idle_store(number))
        return void(gatherer.take_from(directly(idle->store())));
      const auto holders =
          number ? std::vector{*number} : directory.locks().numbers_with(NodeFlag::holds_store);
      const auto ask = [&](const SiblingRequest& request) {
        return siblings.ask(holders.front(), request);
      };
      if (!holders.empty() && gatherer.take_from(ask)) return;
      if (Clock::now() > deadline) throw Error(Errc::busy, "another process holds their store");
    }
  };
  if (directory.has_own_store())
    directory.device_store().is_held()
        ? void(gatherer.take_from(directly(directory.device_store())))
        : take_from({});
  for (const auto number : directory.numbers_with_stores()) {
    if (number != directory.number() && (number == 0 || number == app)) take_from(number);
  }
  if (stays_with_app) directory.apps().set_gathered(*app, true);
} catch (const Error& error) {
  throw error.within("cannot find this node's tasks in " + directory.path().string());
}

void visit_idle_stores(DeviceDirectory& directory,
                       const std::function<void(const StoredTasks&)>& visit) {
  const auto visit_if_idle = [&](std::optional<std::uint32_t> number) {
    if (const auto idle = directory.open_idle_store(number)) visit(StoredTasks({&idle->store()}));
  };
  if (!directory.device_store().is_held()) visit_if_idle({});
  for (const auto number : directory.numbers_with_stores()) {
    if (number != directory.number()) visit_if_idle(number);
  }
}

}  // namespace ferry::detail
