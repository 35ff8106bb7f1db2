#pragma once

#include <list>

#include "fsapi/backends/store/blob.hpp"
#include "fsapi/backends/store/planner/local_changes.hpp"
#include "fsapi/backends/store/planner/upload_planner.hpp"
#include "fsapi/backends/store/reintegration.hpp"
#include "tests/simulation/offline_cache/simulated_store.hpp"

namespace ferry::test {

/// What outlasts a node that is killed: its records, and the contents of its files.
class CacheDisk final : public Store {
 public:
  [[nodiscard]] Result<std::optional<std::string>> get(const std::string& key) const override {
    const auto found = records_.find(key);
    return found != records_.end() ? std::optional(found->second) : std::nullopt;
  }
  [[nodiscard]] Result<std::vector<Entry>> scan(const std::string& prefix) const override {
    std::vector<Entry> entries;
    for (const auto& entry : records_) {
      if (entry.first.starts_with(prefix)) entries.emplace_back(entry);
    }
    return entries;
  }
  [[nodiscard]] Result<std::vector<std::string>> keys(
      const std::string& /*prefix*/) const override {
    throw std::logic_error("a catalog asks for no keys");
  }

  std::map<Ino, std::string> blobs;

 private:
  Result<> write(const std::vector<Change>& changes, Survives /*survives*/) override {
    for (const auto& change : changes) {
      records_.erase(change.key);
      if (change.value) records_.emplace(change.key, *change.value);
    }
    return {};
  }

  std::map<std::string, std::string> records_;
};

/// One run of a node: the shipped state machine, driven as the Uploader drives it, but one step of
/// one job at a time. To destroy it is to kill the node.
class SimulatedCache {
  CacheDisk& disk_;
  ObjectStore& store_;
  Instant& now_;

 public:
  SimulatedCache(CacheDisk& disk, ObjectStore& store, Instant& now)
      : disk_(disk), store_(store), now_(now) {
    for (const auto& [id, item] : catalog.items()) {
      if (item->is_dirty) item->size = disk_.blobs[id].size();
    }
    planner.set_features(store.features);
    planner.recover();
  }

  /// Starts all jobs that are due. Returns when the planner wants to be asked again.
  Time start_jobs() {
    for (;;) {
      ++now_.wall;
      auto next = planner.next(now_, {.background_from = Time(), .is_failing = is_link_failing_});
      catalog.commit();
      if (!next.job) return next.due;
      jobs_.push_back({std::move(*next.job)});
    }
  }

  [[nodiscard]] bool has_jobs() const { return !jobs_.empty(); }

  void step_any_job(Dice& dice) {
    auto& running = dice.one_of(jobs_);
    if (!step(running)) jobs_.remove_if([&](const Running& each) { return &each == &running; });
    catalog.commit();
  }

  Catalog catalog{disk_, ""};
  UploadQueue queue{catalog, {[](Item&) {}, [](Ino) {}, [](Time) {}, [] {}}};
  Origins origins{catalog, queue};
  LocalChanges changes{catalog, queue, origins, [this](Store::Survives) { catalog.commit(); }};
  UploadPlanner planner{catalog, queue, origins};

 private:
  struct Running {
    UploadJob job;
    std::optional<ReintegrationContext> context;
    std::optional<Result<OperationResult>> result;
  };

  /// Returns whether the job goes on.
  bool step(Running& running) {
    auto& [job, context, result] = running;
    if (job.operation.kind() == OperationKind::list) {
      planner.listed(job, now_.steady);  // The store's only client already knows all its names.
      return false;
    }
    if (!context) {
      if (job.needs_contents && !planner.take_contents(job, now_.steady)) return false;
      context = context_of(job);
      job.contents_size = context->contents.size;
      planner.record_attempt(job, context->digest);
      return true;
    }
    if (!result) {
      result =
          as_result([&] { return reintegrate(store_, running.job.operation, *running.context); });
      return true;
    }
    is_link_failing_ = !*result && result->error().code() == Errc::unreachable;
    if (*result) {
      planner.succeeded(job, std::move(**result), now_);
    } else {
      planner.failed(job, result->error(), now_.steady);
    }
    return false;
  }

  ReintegrationContext context_of(const UploadJob& job) {
    ReintegrationContext context;
    context.is_free = [this](const std::string& path) { return planner.is_free(path); };
    context.path_being_vacated = [this](const std::string& version) {
      return planner.path_being_vacated(version);
    };
    context.on_conflict = [this](Conflict conflict) {
      planner.add_conflict(std::move(conflict), now_);
    };
    if (!job.needs_contents) return context;
    const auto& bytes = disk_.blobs[job.item->id];
    const Upload blob{bytes.size(), [bytes](std::uint64_t at, std::span<char> buffer) {
                        bytes.copy(buffer.data(), buffer.size(), at);
                      }};
    job.give_contents(context, blob, store_);
    if (job.missing.empty()) context.digest = Digest::of(blob);
    return context;
  }

  std::list<Running> jobs_;
  bool is_link_failing_ = false;
};

}  // namespace ferry::test
