#include "offload/pool/single_server.hpp"

#include <thread>

#include "offload/pool/finder.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail::pool {
namespace {

using namespace std::chrono_literals;

const std::string key_prefix = "kept-task/";
/// Nobody else can take a task over, so each has only this term.
constexpr Term only_term = 1;

class DiskRecords final : public RecordStore {
 public:
  explicit DiskRecords(Store& store) : store_(store) {}

  std::optional<Ownership> ownership_of(const std::string& /*task*/) override {
    return std::nullopt;
  }
  Term give(const Ownership& /*ownership*/) override { return only_term; }
  void end_ownership(const std::string& /*task*/, Term /*term*/) override {}

  void store(const std::string& task, Term /*term*/, const RecoveryRecord& record) override {
    value_or_throw(store_.commit({{key_prefix + task, StoredRecord::bytes_of(record)}}));
  }
  void remove(const std::string& task, Term /*term*/) override {
    value_or_throw(store_.commit({{key_prefix + task}}));
  }
  void remove_if_superseded(const std::string& /*task*/, Term /*term*/) override {}
  void remove_before(const std::string& task, Term term) override {
    if (term > only_term) remove(task, only_term);
  }

 private:
  Store& store_;
};

}  // namespace

SingleServer::SingleServer(Runtime& runtime, const Roster& roster, Store& store,
                           std::chrono::seconds absence)
    : runtime_(runtime),
      roster_(roster),
      store_(store),
      absence_(absence),
      records_(std::make_unique<DiskRecords>(store)),
      writer_(runtime, *records_, {.keeps_for = absence}) {}

void SingleServer::record_changed(const Address& actor) {
  writer_.changed(actor);
  if (!has_had_tasks_.exchange(true)) audit_.wake();
}

void SingleServer::start(bool serves_finder) {
  runtime_.step([](Router& router) { router.tenants().keep_detached_tasks(); });
  for (const auto& key : value_or_throw(store_.keys(key_prefix))) {
    const auto resumed = as_result([&] { resume(key.substr(key_prefix.size())); });
    if (!resumed)
      log(Severity::warning, resumed.error().within("cannot resume a detached task").what());
  }
  if (!serves_finder) return;
  serve_finder(runtime_, [this](const Address& actor) {
    bool is_here = false;
    runtime_.step([&](Router& router) { is_here = router.failover().state_of(actor).has_value(); });
    return TaskLocation{is_here ? TaskLocation::Kind::held : TaskLocation::Kind::nowhere};
  });
}

// The home of a task that is dropped here still has a checkpoint of its own.
void SingleServer::resume(const std::string& task) {
  const auto key = key_prefix + task;
  auto stored = StoredRecord::read(value_or_throw(store_.get(key)).value_or(""), task, key);
  if (!stored || stored->is_older_than(absence_) || !roster_.is_peer(stored->record.actor.home))
    return records_->remove(task, only_term);
  writer_.adopt(std::move(stored->record), only_term);
}

Time SingleServer::drop_overdue() {
  if (!has_had_tasks_) return never;
  writer_.audit({});
  return Clock::now() + std::min<Duration>(10min, Duration(absence_) / 4);
}

void SingleServer::stop(Time deadline) {
  audit_.stop();
  runtime_.step([](Router& router) { router.failover().suspend_all(); });
  const auto is_running = [&] {
    bool any = false;
    runtime_.step([&](Router& router) { any = router.failover().is_running_any(); });
    return any;
  };
  while (is_running() && Clock::now() < deadline) std::this_thread::sleep_for(5ms);
  writer_.stop(deadline + 2s);
}

}  // namespace ferry::detail::pool
