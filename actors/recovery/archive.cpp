#include "actors/recovery/archive.hpp"

#include <fmt/core.h>

#include <set>

#include "actors/recovery/rehome.hpp"

namespace ferry::detail {
namespace {

constexpr const char* header_prefix = "actor/";

/// After the prefix of a journal's keys, this starts those of staged messages.
constexpr char staged_mark = 's';

/// It is called for each message, and takes a fifth of the time of fmt::format().
std::string numbered(std::string prefix, std::uint64_t number) {
  for (unsigned shift = 64; shift > 0; shift -= 4)
    prefix += "0123456789abcdef"[(number >> (shift - 4)) & 15U];
  return prefix;
}

/// What one key of a journal holds: one entry, or several in a row.
using StoredEntries = std::variant<Received, Turns, Sent, Reply, std::vector<JournalEntry>>;

std::vector<JournalEntry> entries_in(StoredEntries stored) {
  const auto as_list =
      Overloaded{[](std::vector<JournalEntry>& many) { return std::move(many); },
                 [](auto& one) { return std::vector<JournalEntry>{std::move(one)}; }};
  return std::visit(as_list, stored);
}

/// A value, with what it takes to make the grants in it again.
struct Packed {
  std::string value;
  std::map<Address, std::string> grants;
  FERRY_FIELDS(value, grants)
};

}  // namespace

struct Archive::Loading {
  std::map<Address, Result<RemoteRef>> grants;  ///< The grants of all tasks, which may share one.
  std::optional<Error> obstacle;                ///< The obstacle of the task being loaded.
};

std::string header_key(const Address& actor) { return header_prefix + key_part(actor); }
std::string checkpoint_key(const Address& actor) { return "checkpoint/" + key_part(actor); }
std::string layers_of(const Address& actor) { return "state/" + key_part(actor) + "/"; }
std::string journal_of(const Address& actor) { return "journal/" + key_part(actor) + "/"; }

std::string key_part(const Address& actor) {
  return numbered(numbered({}, actor.secret.high), actor.secret.low);
}

template <class Value>
std::string Archive::pack(const Value& value) {
  auto payload = encode(value);
  Packed packed{std::move(payload.bytes)};
  for (const auto& remote_ref : payload.remote_refs) {
    if (packed.grants.contains(remote_ref->address)) continue;
    if (auto text = files_.describe(remote_ref); !text.empty()) {
      packed.grants[remote_ref->address] = std::move(text);
    }
  }
  return encode(packed).bytes;
}

template <class Value>
Result<Value> Archive::unpack(const std::string& bytes, Loading& loading) {
  const auto packed = decode<Packed>(bytes);
  if (!packed) return tl::unexpected(packed.error());
  return decode<Value>(packed->value, [&](const Address& grant) {
    if (const auto described = packed->grants.find(grant); described != packed->grants.end()) {
      if (!loading.grants.contains(grant)) {
        loading.grants.emplace(grant, files_.revive(grant, described->second));
      }
      const auto& remote_ref = loading.grants.at(grant);
      if (remote_ref) return *remote_ref;
      loading.obstacle = remote_ref.error();
    }
    return std::make_shared<const RefTarget>(RefTarget{grant, nullptr});
  });
}

Result<> Archive::append(std::span<const effect::Append> entries) {
  std::vector<Store::Change> changes;
  std::vector<JournalEntry> run;
  for (auto each = entries.begin(); each != entries.end(); ++each) {
    run.push_back(each->entry);
    const auto next = std::next(each);
    if (next != entries.end() && next->actor == each->actor && next->position == each->position + 1)
      continue;
    changes.push_back({numbered(journal_of(each->actor), each->position),
                       run.size() == 1 ? pack(run.front()) : pack(StoredEntries(std::move(run)))});
    run.clear();
  }
  const auto written =
      write_backlog().and_then([&] { return store_.commit(changes, Store::Survives::kill); });
  if (written) return {};

  const auto cause = written.error().within("cannot record the message");
  Commit commit;
  for (const auto& [actor, position, entry] : entries) {
    const auto kept = refused_entry(entry, cause).value_or(entry);
    commit.actor = actor;
    commit.changes.push_back({numbered(journal_of(actor), position), pack(kept)});
    // A notice must be written together with the reply that follows it.
    const auto* received = std::get_if<Received>(&entry);
    if (received == nullptr || !received->is_notice) add_to_backlog(std::exchange(commit, {}));
  }
  return tl::unexpected(cause);
}

bool Archive::stage(std::uint64_t number, const Received& received) {
  return store_.stage(number, numbered(journal_of(received.message->to) + staged_mark, number),
                      encode(received).bytes);
}

void Archive::add_to_backlog(Commit commit) {
  const MutexLock lock(backlog_mutex_);
  backlog_.push_back(std::move(commit));
}

bool Archive::has_backlog() {
  const MutexLock lock(backlog_mutex_);
  return !backlog_.empty();
}

Result<> Archive::write_backlog() {
  const MutexLock lock(backlog_mutex_);
  for (; !backlog_.empty(); backlog_.pop_front()) {
    const auto& oldest = backlog_.front();
    if (auto written = store_.commit(oldest.changes, oldest.survives); !written) return written;
  }
  return {};
}

Result<> Archive::save(const TaskHeader& header, const std::optional<Checkpoint>& checkpoint) {
  if (auto caught_up = write_backlog(); !caught_up) return caught_up;
  const auto& actor = header.actor;
  std::vector<Store::Change> changes{{header_key(actor), encode(header).bytes}};
  if (!checkpoint) return store_.commit(changes);

  auto image = std::make_shared<Image>(*checkpoint->image);
  auto writes = files_.prepare(actor, image->snapshot.remote_refs);
  if (!writes) return tl::unexpected(writes.error());
  changes.push_back(std::move(*writes));

  const auto layers = std::exchange(image->snapshot.layers, {});
  if (checkpoint->old_layers == 0) changes.push_back(Store::erase_all(layers_of(actor)));
  for (auto layer = checkpoint->old_layers; layer < layers.size(); ++layer) {
    changes.push_back({numbered(layers_of(actor), layer), *layers[layer]});
  }
  auto rest = *checkpoint;
  rest.image = std::move(image);
  changes.push_back({checkpoint_key(actor), pack(rest)});
  changes.push_back({journal_of(actor), {}, numbered(journal_of(actor), rest.journal_from)});
  return store_.commit(changes, survival_of(header)).map([&] { files_.committed(actor, false); });
}

/// A record that changes who owns a task is never relaxed, but for the first of a function. A power
/// cut ends the function's caller, and a task that its home does not know can change nothing.
Store::Survives Archive::survival_of(const TaskHeader& header) const {
  if (header.settings.is_function.value_or(false) && header.epoch == next(Epoch::first))
    return Store::Survives::kill;
  if (!header.settings.is_relaxed.value_or(false)) return Store::Survives::power_cut;
  const auto stored = store_.get(header_key(header.actor));
  const auto old = decode<TaskHeader>(stored.value_or(std::nullopt).value_or(""));
  const bool has_same_owner = old && old->epoch == header.epoch && old->host == header.host;
  return has_same_owner ? Store::Survives::kill : Store::Survives::power_cut;
}

Result<> Archive::rewind(const TaskHeader& header) {
  // The rollback goes on even if the disk is full: any later run undoes the same writes again.
  if (!save(header, std::nullopt)) {
    add_to_backlog({header.actor,
                    {{header_key(header.actor), encode(header).bytes}},
                    Store::Survives::power_cut});
  }
  return files_.roll_back(header.actor, header.epoch);
}

// An erasure does not wait for the backlog, as it may be what makes room.
Result<> Archive::erase(const Address& actor) {
  const auto erased = files_.prepare(actor, {}).and_then([&](const Store::Change& writes) {
    MutexLock lock(backlog_mutex_);
    std::erase_if(backlog_, [&](const Commit& commit) { return commit.actor == actor; });
    lock.unlock();
    Commit erasure{actor, erase_task_entries(actor), Store::Survives::power_cut};
    erasure.changes.push_back(writes);
    auto done = store_.commit(erasure.changes);
    if (!done) add_to_backlog(std::move(erasure));
    return done;
  });
  files_.committed(actor, true);
  return erased;
}

Result<std::vector<TaskHeader>> read_task_headers(const Store& store) {
  const auto entries = store.scan(header_prefix);
  if (!entries) return tl::unexpected(entries.error());
  std::vector<TaskHeader> found;
  for (const auto& [key, bytes] : *entries) {
    auto header = decode<TaskHeader>(bytes);
    if (!header) return tl::unexpected(header.error().within("cannot read " + key));
    found.push_back(std::move(*header));
  }
  return found;
}

Result<std::vector<SavedTask>> Archive::load(const NodeId& home) {
  return read_task_headers(store_).map([&](std::vector<TaskHeader> found) {
    std::vector<SavedTask> actors;
    Loading loading;
    actors.reserve(found.size());
    erase_stray_entries(found);
    for (auto& header : found) {
      if (header.actor.home == home) actors.push_back(load(std::move(header), loading));
    }
    return actors;
  });
}

SavedTask Archive::load_again(const Address& actor) {
  const auto header = store_.get(header_key(actor)).and_then([](const auto& bytes) {
    return decode<TaskHeader>(bytes.value_or(""));
  });
  Loading loading;
  return header ? load(*header, loading) : SavedTask{.header = {actor}, .obstacle = header.error()};
}

SavedTask Archive::load(TaskHeader header, Loading& loading) {
  SavedTask saved{std::move(header)};
  const auto loaded = read(saved, loading);
  saved.obstacle = std::exchange(loading.obstacle, {});
  if (!loaded) saved.obstacle = loaded.error();
  return saved;
}

// Journal entries without a task are left if a first checkpoint was never committed.
void Archive::erase_stray_entries(const std::vector<TaskHeader>& tasks) {
  std::set<std::string> known;
  for (const auto& task : tasks) known.insert(journal_of(task.actor));
  std::vector<Store::Change> changes;
  for (const auto& key : store_.keys("journal/").value_or(std::vector<std::string>())) {
    if (!known.contains(key.substr(0, key.rfind('/') + 1))) changes.push_back({key});
  }
  if (!changes.empty()) std::ignore = store_.commit(changes, Store::Survives::kill);
}

Result<> Archive::read(SavedTask& saved, Loading& loading) try {
  const auto& actor = saved.header.actor;
  const auto bytes = value_or_throw(store_.get(checkpoint_key(actor)));
  saved.checkpoint = value_or_throw(unpack<Checkpoint>(bytes.value_or(""), loading));
  auto image = std::make_shared<Image>(*saved.checkpoint.image);
  for (auto& [key, layer] : value_or_throw(store_.scan(layers_of(actor)))) {
    image->snapshot.layers.push_back(std::make_shared<const std::string>(std::move(layer)));
  }
  saved.checkpoint.image = std::move(image);

  const auto journal = journal_of(actor);
  const auto staged = value_or_throw(store_.scan(journal + staged_mark));
  for (const auto& [key, stored] : value_or_throw(store_.scan(journal))) {
    if (key[journal.size()] == staged_mark) break;
    auto entries = entries_in(value_or_throw(unpack<StoredEntries>(stored, loading)));
    const auto next = saved.checkpoint.journal_from + saved.journal.size();
    const auto wanted = std::strtoull(&key[journal.size()], nullptr, 16) + 1 - next;
    // An entry could not be written. What follows it must not be taken for this run's.
    if (wanted > entries.size()) {
      const Store::Change rest{key, {}, journal + staged_mark};
      if (!store_.commit({rest})) add_to_backlog({actor, {rest}, Store::Survives::power_cut});
      break;
    }
    // The first of the entries may be from before the checkpoint.
    std::move(entries.end() - static_cast<std::ptrdiff_t>(wanted), entries.end(),
              std::back_inserter(saved.journal));
  }
  if (!staged.empty()) admit_staged(saved, staged);
  return files_.recall_writes(actor);
} catch (const Error& error) {
  return tl::unexpected(error);
}

void Archive::admit_staged(SavedTask& saved, const std::vector<Store::Entry>& staged) {
  std::set<MessageId> known;
  for (const auto& entry : saved.journal) {
    if (const auto* received = std::get_if<Received>(&entry)) known.insert(received->message->id);
  }
  const auto journal = journal_of(saved.header.actor);
  Commit commit{saved.header.actor, {Store::erase_all(journal + staged_mark)}};
  for (const auto& [key, bytes] : staged) {
    const auto received = value_or_throw(decode<Received>(bytes));
    if (!known.insert(received.message->id).second) continue;
    const auto position = saved.checkpoint.journal_from + saved.journal.size();
    commit.changes.push_back(
        {numbered(journal, position), pack(saved.journal.emplace_back(received))});
  }
  if (has_backlog() || !store_.commit(commit.changes, commit.survives))
    add_to_backlog(std::move(commit));
}

}  // namespace ferry::detail
