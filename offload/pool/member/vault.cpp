#include "offload/pool/member/vault.hpp"

#include <fmt/core.h>

#include "actors/identity/keys.hpp"
#include "actors/identity/token.hpp"
#include "persistence/base/threads.hpp"
#include "persistence/filters/layers.hpp"

namespace ferry::detail::pool {
namespace {

const std::string title_prefix = "tasks/";
constexpr std::uint32_t format_version = 1;
const std::string draft_suffix = ".new";

struct Heading {
  std::uint32_t version = format_version;
  FERRY_FIELDS(version)
};

struct Stored : Heading {
  std::chrono::seconds stored_at{};
  Dossier dossier;
  FERRY_FIELDS(version, stored_at, dossier)
};

std::string object_of(const std::string& task, Term term) {
  return fmt::format("{}.{}", task, term);
}

std::optional<Title> title_in(const Etcd::Entry& entry) {
  auto title = decode<Title>(entry.value.value_or(""));
  if (!title) return std::nullopt;
  title->task = entry.key.substr(title_prefix.size());
  title->term = entry.revision;
  return std::move(*title);
}

/// Nothing if the object is missing or damaged.
std::optional<Stored> fetch(ObjectStore& volume, const std::string& task, const std::string& name) {
  const auto bytes = as_result([&] { return get_bytes(volume, name, {}, 0, ObjectStore::to_end); });
  if (!bytes && bytes.error().os_error() == ENOENT) return std::nullopt;
  if (!bytes) throw Error(bytes.error());
  if (const auto heading = decode<Heading>(*bytes); heading && heading->version != format_version) {
    throw Error(Errc::version_mismatch,
                fmt::format("{} has version {}, and this Ferry reads {} (upgrade it)", name,
                            heading->version, format_version));
  }
  auto stored = decode<Stored>(*bytes);
  if (!stored || Vault::name_of(stored->dossier.actor) != task) return std::nullopt;
  return std::move(*stored);
}

}  // namespace

std::string Vault::name_of(const Address& actor) { return to_hex(node_id_of(encode(actor).bytes)); }

void Vault::try_volume(const NodeId& member) {
  const auto name = "probe-" + to_hex(member);
  volume_->put(name, upload_of("Ferry probe 1: this may be removed.\n"), {});
  volume_->remove(name, {});
}

Vault::Titles Vault::titles() {
  const auto listing = etcd_.list(title_prefix);
  Titles titles{{}, listing.revision};
  for (const auto& entry : listing.entries) {
    if (const auto title = title_in(entry)) titles.by_task[title->task] = *title;
  }
  return titles;
}

std::optional<Title> Vault::title_of(const std::string& task) {
  return title_in(etcd_.get(title_prefix + task));
}

Term Vault::give(const Title& title, const std::string& unless) {
  const auto key = title_prefix + title.task;
  std::vector<Etcd::Condition> conditions{{key, title.term}};
  if (!unless.empty()) conditions.push_back({unless});
  return etcd_.commit(conditions, key, encode(title).bytes);
}

void Vault::end_title(const std::string& task, Term term) {
  etcd_.commit({{title_prefix + task, term}}, title_prefix + task, std::nullopt);
}

void Vault::store(const std::string& task, Term term, const Dossier& dossier) {
  const auto bytes = encode(Stored{{}, unix_time(), dossier}).bytes;
  const auto name = object_of(task, term);
  if (volume_->features.atomic_put) return void(volume_->put(name, upload_of(bytes), {}));
  // A put that is cut short, as by a full disk, would leave a stump in place of the last dossier.
  bool is_whole = false;
  try {
    volume_->put(name + draft_suffix, upload_of(bytes), {});
    is_whole = true;
    volume_->rename(name + draft_suffix, name, {}, {});
  } catch (const Error&) {
    // Some servers delete the target of a rename first, and then the draft is the only dossier.
    tidy_up([&] {
      if (!is_whole || volume_->stat(name)) volume_->remove(name + draft_suffix, {});
    });
    throw;
  }
}

std::map<Term, std::string> Vault::objects_of(const std::string& task) try {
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

std::optional<Dossier> Vault::load(const std::string& task, Term term,
                                   std::chrono::seconds most_age) {
  auto stored = fetch(*volume_, task, object_of(task, term));
  // The last owner may have died before or during its first store.
  const auto objects = stored ? std::map<Term, std::string>() : objects_of(task);
  for (auto each = objects.rbegin(); !stored && each != objects.rend(); ++each) {
    stored = fetch(*volume_, task, each->second);
  }
  // Its home still has a checkpoint of its own.
  if (!stored || unix_time() - stored->stored_at > most_age) return std::nullopt;
  return std::move(stored->dossier);
}

void Vault::remove(const std::string& task, Term term) {
  const auto remove_if_there = [&](const std::string& name) {
    const auto removed = as_result([&] { volume_->remove(name, {}); });
    if (!removed && removed.error().os_error() != ENOENT) throw Error(removed.error());
  };
  if (!volume_->features.atomic_put) remove_if_there(object_of(task, term) + draft_suffix);
  remove_if_there(object_of(task, term));
}

void Vault::remove_if_superseded(const std::string& task, Term term) {
  const auto objects = objects_of(task);
  if (objects.contains(term) && (objects.rbegin()->first > term || !title_of(task)))
    remove(task, term);
}

void Vault::remove_before(const std::string& task, Term term) {
  for (const auto& [earlier, name] : objects_of(task)) {
    if (earlier < term) remove(task, earlier);
  }
}

}  // namespace ferry::detail::pool
