#include "fsapi/backends/locker/ledger.hpp"

#include <fmt/core.h>

#include <charconv>

#include "persistence/base/paths.hpp"

namespace ferry::detail::locker {
namespace {

constexpr std::uint32_t format = 1;
constexpr std::size_t half_id = 16;

struct Head {
  std::uint32_t format = 0;
  std::uint64_t position = 0;
  Membership membership;
  FERRY_FIELDS(format, position, membership)
};

void add(std::uint64_t& sum, std::uint64_t bytes, int sign) {
  sum = sign > 0 ? sum + bytes : sum - bytes;
}

}  // namespace

std::string text_of(const Secret& id) { return fmt::format("{:016x}{:016x}", id.high, id.low); }

Secret id_of(std::string_view text) {
  Secret id;
  if (text.size() != 2 * half_id) return id;
  std::from_chars(&text.front(), &text[half_id], id.high, 16);
  std::from_chars(&text[half_id], &text.back() + 1, id.low, 16);
  return text_of(id) == text ? id : Secret();
}

void count_pins(const Version& version, int sign, Loads& loads) {
  if (version.retired) return;
  for (const auto& copy : version.copies) {
    if (!copy.is_pinned()) continue;
    auto& load = loads[copy.node];
    add(copy.is_target() ? load.lasting : load.passing, version.striping().chunk_bytes(), sign);
  }
}

Ledger::Ledger(Store& store, std::string prefix) : store_(store), prefix_(std::move(prefix)) {
  load();
}

void Ledger::load() {
  const auto bytes = value_or_throw(store_.get(prefix_ + "head"));
  auto head = bytes ? value_or_throw(decode<Head>(*bytes)) : Head{format};
  if (head.format != format) {
    throw Error(Errc::version_mismatch, "its locker was saved by a newer version of Ferry");
  }
  const auto rows = value_or_throw(store_.scan(prefix_ + "versions/"));
  for (const auto& [id, version] : std::exchange(versions_, {})) index(version, -1);
  for (const auto& [key, row] : rows) put(value_or_throw(decode<Version>(row)));
  membership_ = std::move(head.membership);
  position_ = head.position;
  unsaved_.clear();
  is_head_unsaved_ = false;
}

const Version* Ledger::get(const Secret& id) const {
  const auto found = versions_.find(id);
  return found != versions_.end() ? &found->second : nullptr;
}

const Version* Ledger::at(const std::string& path) const {
  const Version* newest = nullptr;
  for (auto each = names_.lower_bound({parent_of(path), path, {}});
       each != names_.end() && std::get<1>(*each) == path; ++each) {
    const auto* version = get(std::get<2>(*each));
    if (newest == nullptr || version->stamp > newest->stamp) newest = version;
  }
  return newest;
}

std::vector<const Version*> Ledger::list(const std::string& directory) const {
  std::vector<const Version*> listed;
  for (auto each = names_.lower_bound({directory, {}, {}});
       each != names_.end() && std::get<0>(*each) == directory; ++each) {
    const auto& path = std::get<1>(*each);
    if (listed.empty() || listed.back()->path != path) listed.push_back(at(path));
  }
  return listed;
}

std::vector<const Version*> Ledger::files_below(const std::string& top) const {
  std::vector<const Version*> files;
  for (const auto& [parent, path, id] : names_) {
    if (is_at_or_below(path, top) && !get(id)->is_directory) files.push_back(get(id));
  }
  return files;
}

std::vector<Version> Ledger::since(std::uint64_t position, std::size_t most) const {
  std::vector<Version> changed;
  for (auto each = by_position_.lower_bound({position + 1, {}});
       each != by_position_.end() && changed.size() < most; ++each) {
    changed.push_back(versions_.at(each->second));
  }
  return changed;
}

void Ledger::index(const Version& version, int sign) {
  const auto enter = [sign](auto& set, const auto& key) {
    sign > 0 ? void(set.insert(key)) : void(set.erase(key));
  };
  enter(by_position_, std::pair(version.position, version.id));
  if (version.retired) return;
  enter(names_, std::tuple(parent_of(version.path), version.path, version.id));
  count_pins(version, sign, loads_);
  add(used_, version.size, sign);
}

void Ledger::put(Version version) {
  const auto [entry, is_new] = versions_.try_emplace(version.id);
  if (!is_new) index(entry->second, -1);
  entry->second = std::move(version);
  index(entry->second, 1);
  unsaved_.insert(entry->first);
}

void Ledger::put(Membership membership) {
  membership_ = std::move(membership);
  is_head_unsaved_ = true;
}

void Ledger::set_position(std::uint64_t position) {
  is_head_unsaved_ |= std::exchange(position_, position) != position;
}

Result<> Ledger::save() {
  std::vector<Store::Change> changes;
  changes.reserve(unsaved_.size() + 1);
  for (const auto& id : unsaved_) {
    changes.push_back({prefix_ + "versions/" + text_of(id), encode(versions_.at(id)).bytes});
  }
  if (is_head_unsaved_) {
    changes.push_back({prefix_ + "head", encode(Head{format, position_, membership_}).bytes});
  }
  if (changes.empty()) return {};
  return store_.commit(changes).map([&] {
    unsaved_.clear();
    is_head_unsaved_ = false;
  });
}

void Ledger::commit() {
  const auto saved = save();
  if (!saved) load();
  value_or_throw(saved);
}

}  // namespace ferry::detail::locker
