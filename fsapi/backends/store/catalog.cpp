#include "fsapi/backends/store/catalog.hpp"

#include <fmt/core.h>

#include <cerrno>

#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

constexpr std::size_t most_conflicts = 10'000;

}  // namespace

std::string Item::path() const { return parent != nullptr ? join_path(parent->path(), name) : ""; }

std::string Item::path_for_messages() const {
  if (has_name()) return path();
  return attempt ? attempt->path : doubt ? doubt->paths.back() : origin->path;
}

ItemPtr Item::child(const std::string& entry) const {
  const auto found = children.find(entry);
  return found != children.end() ? found->second : nullptr;
}

bool Item::is_in_place() const {
  if (parent == nullptr) return id == root_ino;
  return origin && parent->origin && origin->path == join_path(parent->origin->path, name);
}

bool Item::is_unsent() const {
  return differs_from_origin() || (has_new_attributes && has_name() && origin);
}

bool Item::differs_from_origin() const {
  if (attempt || doubt) return true;
  if (!has_name()) return origin.has_value();
  if (!origin) return is_directory || !is_part_name(name);
  return is_dirty || is_emptied == true || !is_in_place();
}

Catalog::Catalog(Store& store, std::string prefix) : store_(store), prefix_(std::move(prefix)) {
  if (const auto stored = value_or_throw(store_.get(key('h', 0)))) {
    head = value_or_throw(decode<OfflineCacheHead>(*stored));
  }
  if (head.version != cache_format_version) {
    throw Error(Errc::version_mismatch, "a later Ferry wrote its cache (upgrade this one)");
  }
  for (auto& record : stored_records(store_, prefix_)) {
    const auto item = std::make_shared<Item>();
    static_cast<ItemRecord&>(*item) = std::move(record);
    item->cached = item->durable;
    if (item->origin) by_origin_[item->origin->path] = item.get();
    if (item->successor) by_successor_.emplace(*item->successor, item->id);
    if (item->doubt) in_doubt_.insert(item->id);
    last_id_ = std::max({last_id_, item->id, item->successor.value_or(0)});
    items_[item->id] = item;
  }
  for (const auto& [id, item] : items_) {
    if (const auto parent = get(item->parent_id)) {
      item->parent = parent.get();
      parent->children[item->name] = item;
    }
  }
  for (const auto& [name, bytes] : value_or_throw(store_.scan(prefix_ + 'c'))) {
    last_conflict_ = std::stoull(name.substr(prefix_.size() + 1), nullptr, 16);
    conflicts_[last_conflict_] = value_or_throw(decode<Conflict>(bytes));
  }
  if (items_.contains(root_ino)) return;
  auto& top = *(items_[root_ino] = std::make_shared<Item>());
  static_cast<ItemRecord&>(top) = {.id = root_ino, .is_directory = true, .permissions = 0755};
  top.modified = wall_clock();
  set_origin(top, Origin());
  touch_head();
}

std::vector<ItemRecord> Catalog::stored_records(const Store& store, const std::string& prefix) {
  std::vector<ItemRecord> records;
  for (const auto& [name, bytes] : value_or_throw(store.scan(prefix + 'i')))
    records.push_back(value_or_throw(decode<ItemRecord>(bytes)));
  return records;
}

ItemPtr Catalog::get(Ino id) const {
  const auto found = items_.find(id);
  return found != items_.end() ? found->second : nullptr;
}

ItemPtr Catalog::at(const std::string& path) const {
  if (path.empty()) return root();
  const auto parent = at(parent_of(path));
  return parent ? parent->child(leaf_of(path)) : nullptr;
}

ItemPtr Catalog::from(const std::string& origin_path) const {
  const auto found = by_origin_.find(origin_path);
  return found != by_origin_.end() ? found->second->shared_from_this() : nullptr;
}

ItemPtr Catalog::first_from_below(const std::string& origin_path) const {
  const auto found = by_origin_.lower_bound(origin_path + '/');
  return found != by_origin_.end() && is_at_or_below(found->first, origin_path)
             ? found->second->shared_from_this()
             : nullptr;
}

std::vector<ItemPtr> Catalog::all_from_below(const std::string& origin_path) const {
  std::vector<ItemPtr> found;
  for (auto each = by_origin_.lower_bound(origin_path + '/');
       each != by_origin_.end() && is_at_or_below(each->first, origin_path); ++each) {
    found.push_back(each->second->shared_from_this());
  }
  return found;
}

ItemPtr Catalog::item_of(Ino id) const {
  auto item = get(id);
  if (!item) refuse(ESTALE);
  return item;
}

ItemPtr Catalog::directory_of(Ino id) const {
  auto directory = item_of(id);
  if (!directory->is_directory) refuse(ENOTDIR);
  if (!directory->has_name()) refuse(ENOENT);
  return directory;
}

std::vector<ItemPtr> Catalog::predecessors_of(const Item& item) const {
  std::vector<ItemPtr> found;
  for (auto each = by_successor_.lower_bound({item.id, 0});
       each != by_successor_.end() && each->first == item.id; ++each) {
    // A put whose outcome is not known yet may turn out to have given it an origin.
    auto tombstone = get(each->second);
    if (tombstone->origin || tombstone->is_unsure()) found.push_back(std::move(tombstone));
  }
  return found;
}

ItemPtr Catalog::add(bool is_directory) {
  auto item = std::make_shared<Item>();
  item->id = ++last_id_;
  item->is_directory = is_directory;
  item->permissions = is_directory ? 0755 : 0644;
  return items_[item->id] = item;
}

void Catalog::link(Item& item, Item& directory, const std::string& name) {
  auto held = item.shared_from_this();
  unlink(item);
  item.parent = &directory;
  item.parent_id = directory.id;
  item.name = name;
  directory.absent.erase(name);
  directory.children[item.name] = std::move(held);
}

void Catalog::unlink(Item& item) {
  touch(item);
  item.parent_id = 0;
  if (auto* parent = std::exchange(item.parent, nullptr)) parent->children.erase(item.name);
}

void Catalog::set_origin(Item& item, std::optional<Origin> origin) {
  touch(item);
  if (item.origin) by_origin_.erase(item.origin->path);
  if (!origin && item.is_patched_in_place()) item.patch->source = item.origin->path;
  item.origin = std::move(origin);
  if (item.origin) by_origin_[item.origin->path] = &item;
}

void Catalog::set_successor(Item& tombstone, const Item* successor) {
  touch(tombstone);
  if (tombstone.successor) by_successor_.erase({*tombstone.successor, tombstone.id});
  tombstone.successor.reset();
  if (successor == nullptr) return;
  tombstone.successor.emplace(successor->id);
  by_successor_.emplace(successor->id, tombstone.id);
}

void Catalog::set_doubt(Item& item, std::optional<Doubt> doubt) {
  touch(item);
  in_doubt_.erase(item.id);
  if (doubt) in_doubt_.insert(item.id);
  item.doubt = {std::move(doubt)};
}

std::vector<ItemPtr> Catalog::in_doubt() const {
  std::vector<ItemPtr> items;
  items.reserve(in_doubt_.size());
  for (const auto id : in_doubt_) items.push_back(get(id));
  return items;
}

void Catalog::erase(Item& item) {
  set_successor(item, nullptr);
  items_.erase(item.id);
}

void Catalog::roll_back(const std::vector<ItemRecord>& records) {
  for (const auto& record : records) unlink(*get(record.id));
  for (const auto& record : records) {
    auto& item = *get(record.id);
    set_origin(item, record.origin);
    set_successor(item, get(record.successor.value_or(0)).get());
    if (const auto parent = get(record.parent_id)) link(item, *parent, record.name);
    static_cast<ItemRecord&>(item) = record;
  }
}

void Catalog::touch_head() { changes_.push_back({key('h', 0), encode(head).bytes}); }

void Catalog::add(Conflict conflict) {
  if (conflicts_.size() == most_conflicts) erase_conflict(conflicts_.begin()->first);
  changes_.push_back({key('c', ++last_conflict_), encode(conflict).bytes});
  conflicts_[last_conflict_] = std::move(conflict);
}

void Catalog::erase_conflict(std::uint64_t number) {
  changes_.push_back({key('c', number)});
  conflicts_.erase(number);
}

void Catalog::commit(Store::Survives survives) {
  auto changes = changes_;
  for (const auto id : touched_) {
    const auto item = get(id);
    auto& change = changes.emplace_back(Store::Change{key('i', id)});
    if (item && (item->has_name() || item->origin || item->attempt || item->doubt))
      change.value = encode<ItemRecord>(*item).bytes;
  }
  if (changes.empty()) return;
  value_or_throw(store_.commit(changes, survives));
  changes_.clear();
  touched_.clear();
}

void Catalog::sync() const { value_or_throw(store_.commit({{key('s', 0)}})); }

std::string Catalog::key(char kind, std::uint64_t number) const {
  return fmt::format("{}{}{:016x}", prefix_, kind, number);
}

}  // namespace ferry::detail
