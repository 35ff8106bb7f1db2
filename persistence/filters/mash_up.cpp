#include <algorithm>
#include <cerrno>

#include "persistence/base/file_types.hpp"
#include "persistence/base/parallel.hpp"
#include "persistence/filters/layers.hpp"

namespace ferry::detail {
namespace {

/// Outside its folders, each file is in the store of its type, and a directory may be in any.
class MashUp final : public ObjectStore {
 public:
  MashUp(std::map<std::string, StorePtr> folders, std::map<std::string, StorePtr> types)
      : folders_(std::move(folders)), types_(std::move(types)) {
    for (const auto& [type, store] : types_) {
      if (std::ranges::find(typed_, store) == typed_.end()) typed_.push_back(store);
    }
    for (const auto* stores : {&folders_, &types_}) {
      for (const auto& [key, store] : *stores) {
        features.coarse_versions |= store->features.coarse_versions;
        features.implicit_directories |= store->features.implicit_directories;
        features.moves_directories |= store->features.moves_directories;
        features.may_hide_dot_names |= store->features.may_hide_dot_names;
      }
    }
  }

  std::string put(const std::string& path, const Upload& upload,
                  const Expected& expected) override {
    const auto [store, rest] = place_of(path);
    return store->put(rest, upload, expected);
  }

  void get(const std::string& path, const std::string& version, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override {
    const auto [store, rest] = place_of(path);
    store->get(rest, version, offset, length, sink);
  }

  void remove(const std::string& path, const Expected& expected) override {
    if (!path.ends_with('/') || in_folder(path)) {
      const auto [store, rest] = place_of(path);
      return store->remove(rest, expected);
    }
    for (const auto& store : typed_) {
      if (store->stat(without_slash(path))) store->remove(path, {});
    }
  }

  std::vector<ObjectInfo> query(const std::string& directory, const std::string& prefix) override {
    if (const auto place = in_folder(directory)) {
      return listing_of(*place->first, place->second).value_or(std::vector<ObjectInfo>());
    }
    std::vector<std::optional<std::vector<ObjectInfo>>> listings(typed_.size());
    in_parallel(typed_.size(), typed_.size(),
                [&](std::size_t each) { listings[each] = listing_of(*typed_[each], directory); });
    std::map<std::string, ObjectInfo> merged;
    for (const auto& [name, store] : folders_) {
      if (directory.empty()) merged[name] = {name, true};
    }
    for (std::size_t each = 0; each < typed_.size(); ++each) {
      for (auto& info : listings[each].value_or(std::vector<ObjectInfo>())) {
        if (info.is_directory || store_for(info.name) == typed_[each])
          merged.emplace(info.name, info);
      }
    }
    std::vector<ObjectInfo> found;
    for (auto& [name, info] : merged) {
      if (name.starts_with(prefix)) found.push_back(std::move(info));
    }
    return found;
  }

  std::optional<ObjectInfo> stat(const std::string& path) override {
    if (const auto place = in_folder(path)) {
      return place->second.empty() ? ObjectInfo{path, true} : place->first->stat(place->second);
    }
    const auto own = store_for(path);
    if (auto info = own ? own->stat(path) : std::nullopt) return info;
    for (const auto& store : typed_) {
      auto info = store != own ? store->stat(path) : std::nullopt;
      if (info && info->is_directory) return info;
    }
    return std::nullopt;
  }

  std::string rename(const std::string& from, const std::string& to, const Expected& expected_from,
                     const Expected& expected_to) override {
    if (from.ends_with('/') && typed_.size() > 1 && !in_folder(from)) {
      throw store_error(EXDEV, "the directory may be in several stores");
    }
    const auto [store, old_rest] = place_of(from);
    const auto [new_store, new_rest] = place_of(to);
    if (store != new_store) throw store_error(EXDEV, "it goes to another store");
    return store->rename(old_rest, new_rest, expected_from, expected_to);
  }

  void check_path(const std::string& path) override {
    const auto [store, rest] = place_of(path);
    store->check_path(rest);
  }

 private:
  using Place = std::pair<StorePtr, std::string>;

  static std::optional<std::vector<ObjectInfo>> listing_of(ObjectStore& store,
                                                           const std::string& directory) try {
    return store.query(directory, "");
  } catch (const Error& error) {
    if (error.os_error() != ENOENT) throw;
    return std::nullopt;
  }

  [[nodiscard]] std::optional<Place> in_folder(const std::string& path) const {
    return part_by_folder(folders_, path);
  }
  [[nodiscard]] StorePtr store_for(const std::string& file) const {
    return entry_for_type(types_, file).value_or(nullptr);
  }

  [[nodiscard]] Place place_of(const std::string& path) const {
    if (const auto place = in_folder(path)) {
      if (place->second.empty()) throw store_error(EBUSY, "that folder is set in ferry.toml");
      return *place;
    }
    if (auto store = path.ends_with('/') ? store_for("") : store_for(path)) return {store, path};
    throw store_error(EROFS, "no store of the mash-up takes it (put it in one of its folders)");
  }

  std::map<std::string, StorePtr> folders_;
  std::map<std::string, StorePtr> types_;
  std::vector<StorePtr> typed_;
};

}  // namespace

StorePtr mash_up(std::map<std::string, StorePtr> folders, std::map<std::string, StorePtr> types) {
  return std::make_shared<MashUp>(std::move(folders), std::move(types));
}

}  // namespace ferry::detail
