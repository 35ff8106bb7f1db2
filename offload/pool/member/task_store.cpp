#include "offload/pool/member/task_store.hpp"

#include <fmt/core.h>

#include "actors/identity/keys.hpp"
#include "persistence/base/cancellation.hpp"
#include "persistence/filters/layers.hpp"

namespace ferry::detail::pool {
namespace {

const std::string ownership_prefix = "tasks/";
const std::string draft_suffix = ".new";

std::string object_of(const std::string& task, Term term) {
  return fmt::format("{}.{}", task, term);
}

std::optional<Ownership> ownership_in(const Etcd::Entry& entry) {
  auto ownership = decode<Ownership>(entry.value.value_or(""));
  if (!ownership) return std::nullopt;
  ownership->task = entry.key.substr(ownership_prefix.size());
  ownership->term = entry.revision;
  return std::move(*ownership);
}

/// Nothing if the object is missing or damaged.
std::optional<StoredRecord> fetch(ObjectStore& volume, const std::string& task,
                                  const std::string& name) {
  const auto bytes = as_result([&] { return get_bytes(volume, name, {}, 0, ObjectStore::to_end); });
  if (!bytes && bytes.error().os_error() == ENOENT) return std::nullopt;
  if (!bytes) throw Error(bytes.error());
  return StoredRecord::read(*bytes, task, name);
}

}  // namespace

void TaskStore::try_volume(const NodeId& member) {
  const auto name = "probe-" + to_hex(member);
  volume_->put(name, upload_of("Ferry probe 1: this may be removed.\n"), {});
  volume_->remove(name, {});
}

Ownerships TaskStore::ownerships() {
  const auto listing = etcd_.list(ownership_prefix);
  Ownerships ownerships{{}, listing.revision};
  for (const auto& entry : listing.entries) {
    if (const auto ownership = ownership_in(entry))
      ownerships.by_task[ownership->task] = *ownership;
  }
  return ownerships;
}

std::optional<Ownership> TaskStore::ownership_of(const std::string& task) {
  return ownership_in(etcd_.get(ownership_prefix + task));
}

Term TaskStore::give_unless(const Ownership& ownership, const std::string& unless) {
  const auto key = ownership_prefix + ownership.task;
  std::vector<Etcd::Condition> conditions{{key, ownership.term}};
  if (!unless.empty()) conditions.push_back({unless});
  return etcd_.commit(conditions, key, encode(ownership).bytes);
}

void TaskStore::end_ownership(const std::string& task, Term term) {
  etcd_.commit({{ownership_prefix + task, term}}, ownership_prefix + task, std::nullopt);
}

void TaskStore::store(const std::string& task, Term term, const RecoveryRecord& record) {
  const auto bytes = StoredRecord::bytes_of(record);
  const auto name = object_of(task, term);
  if (volume_->features.atomic_put) return void(volume_->put(name, upload_of(bytes), {}));
  // A put that is cut short, as by a full disk, would leave a stump in place of the last recovery
  // record.
  bool is_whole = false;
  try {
    volume_->put(name + draft_suffix, upload_of(bytes), {});
    is_whole = true;
    volume_->rename(name + draft_suffix, name, {}, {});
  } catch (const Error&) {
    // Some servers delete the target of a rename first, and then the draft is the only recovery
    // record.
    tidy_up([&] {
      if (!is_whole || volume_->stat(name)) volume_->remove(name + draft_suffix, {});
    });
    throw;
  }
}

std::map<Term, std::string> TaskStore::objects_of(const std::string& task) try {
  std::map<Term, std::string> objects;
  for (const auto& info : volume_->query("", task + ".")) {
    if (!info.name.starts_with(task + ".")) continue;
    const Term term = std::strtoll(info.name.c_str() + task.size() + 1, nullptr, 10);
    if (info.name == object_of(task, term)) objects[term] = info.name;
    if (info.name == object_of(task, term) + draft_suffix) objects.try_emplace(term, info.name);
  }
  return objects;
} catch (const Error& error) {
  if (error.os_error() != ENOENT) throw;
  return {};
}

std::optional<RecoveryRecord> TaskStore::load(const std::string& task, Term term,
                                              std::chrono::seconds most_age) {
  auto stored = fetch(*volume_, task, object_of(task, term));
  // The last owner may have died before or during its first store.
  const auto objects = stored ? std::map<Term, std::string>() : objects_of(task);
  for (auto each = objects.rbegin(); !stored && each != objects.rend(); ++each) {
    stored = fetch(*volume_, task, each->second);
  }
  // Its home still has a checkpoint of its own.
  if (!stored || stored->is_older_than(most_age)) return std::nullopt;
  return std::move(stored->record);
}

void TaskStore::remove(const std::string& task, Term term) {
  const auto remove_if_there = [&](const std::string& name) {
    const auto removed = as_result([&] { volume_->remove(name, {}); });
    if (!removed && removed.error().os_error() != ENOENT) throw Error(removed.error());
  };
  if (!volume_->features.atomic_put) remove_if_there(object_of(task, term) + draft_suffix);
  remove_if_there(object_of(task, term));
}

void TaskStore::remove_if_superseded(const std::string& task, Term term) {
  const auto objects = objects_of(task);
  if (objects.contains(term) && (objects.rbegin()->first > term || !ownership_of(task)))
    remove(task, term);
}

void TaskStore::remove_before(const std::string& task, Term term) {
  for (const auto& [earlier, name] : objects_of(task)) {
    if (earlier < term) remove(task, earlier);
  }
}

}  // namespace ferry::detail::pool
