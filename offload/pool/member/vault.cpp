#include "offload/pool/member/vault.hpp"

#include <fmt/core.h>

#include "actors/identity/keys.hpp"
#include "actors/identity/token.hpp"
#include "persistence/layers/layers.hpp"

namespace ferry::detail::pool {
namespace {

const std::string title_prefix = "tasks/";
constexpr std::uint32_t format_version = 1;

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
  volume_->put(object_of(task, term), upload_of(bytes), {});
}

std::map<Term, std::string> Vault::objects_of(const std::string& task) try {
  std::map<Term, std::string> objects;
  for (const auto& info : volume_->query("", task + ".")) {
    if (!info.name.starts_with(task + ".")) continue;
    objects[std::strtoll(info.name.c_str() + task.size() + 1, nullptr, 10)] = info.name;
  }
  return objects;
} catch (const Error& error) {
  if (error.os_error() != ENOENT) throw;
  return {};
}

std::optional<Dossier> Vault::load(const std::string& task, Term term,
                                   std::chrono::seconds most_age) {
  auto name = object_of(task, term);
  std::string bytes;
  const auto fetch = [&] {
    volume_->get(name, {}, 0, ObjectStore::to_end, [&](std::string_view piece) { bytes += piece; });
  };
  try {
    fetch();
  } catch (const Error& error) {
    if (error.os_error() != ENOENT) throw;
    const auto objects = objects_of(task);
    if (objects.empty()) return std::nullopt;
    name = objects.rbegin()->second;
    fetch();
  }
  if (const auto heading = decode<Heading>(bytes); heading && heading->version != format_version) {
    throw Error(Errc::version_mismatch,
                fmt::format("{} has version {}, and this Ferry reads {} (upgrade it)", name,
                            heading->version, format_version));
  }
  auto stored = decode<Stored>(bytes);
  // Its home still has a checkpoint of its own.
  if (!stored || name_of(stored->dossier.actor) != task ||
      unix_time() - stored->stored_at > most_age)
    return std::nullopt;
  return std::move(stored->dossier);
}

void Vault::remove(const std::string& task, Term term) try {
  volume_->remove(object_of(task, term), {});
} catch (const Error& error) {
  if (error.os_error() != ENOENT) throw;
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
