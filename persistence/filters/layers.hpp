// Stores that wrap others. From the top they stack in the order of this file.
#pragma once

#include <filesystem>

#include "persistence/objects/registry.hpp"

namespace ferry::detail {

/// Passes each call on, with the path that inner_path() makes of it.
class StoreLayer : public ObjectStore {
 public:
  explicit StoreLayer(StorePtr inner) : inner_(std::move(inner)) { features = inner_->features; }

  std::string put(const std::string& path, const Upload& upload,
                  const Expected& expected) override {
    return inner_->put(inner_path(path), upload, expected);
  }
  void get(const std::string& path, const std::string& version, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override {
    inner_->get(inner_path(path), version, offset, length, sink);
  }
  void remove(const std::string& path, const Expected& expected) override {
    inner_->remove(inner_path(path), expected);
  }
  std::vector<ObjectInfo> query(const std::string& directory, const std::string& prefix) override {
    return inner_->query(inner_path(directory), prefix);
  }
  std::optional<ObjectInfo> stat(const std::string& path) override {
    return inner_->stat(inner_path(path));
  }
  std::string rename(const std::string& from, const std::string& to, const Expected& expected_from,
                     const Expected& expected_to) override {
    return inner_->rename(inner_path(from), inner_path(to), expected_from, expected_to);
  }
  void check_path(const std::string& path) override { inner_->check_path(inner_path(path)); }

 protected:
  virtual std::string inner_path(const std::string& path) { return path; }

  StorePtr inner_;
};

/// Renames by copying through a file in `scratch`, where `inner` cannot.
StorePtr with_renames(StorePtr inner, const std::filesystem::path& scratch);

/// `folders` are names at the top. `types` are extensions, kinds of kind_of(), or "*" for the rest.
StorePtr mash_up(std::map<std::string, StorePtr> folders, std::map<std::string, StorePtr> types);

/// The entry for the first name in `path`, and the rest of the path.
template <class Part>
std::optional<std::pair<Part, std::string>> part_by_folder(
    const std::map<std::string, Part>& folders, const std::string& path) {
  const auto slash = std::min(path.find('/'), path.size());
  const auto found = folders.find(path.substr(0, slash));
  if (found == folders.end()) return std::nullopt;
  return std::pair(found->second, path.substr(std::min(slash + 1, path.size())));
}

StorePtr compressed(StorePtr inner, const std::filesystem::path& scratch);
StorePtr encrypted(StorePtr inner, const std::string& passphrase, const std::string& salt);

/// The part of `inner` below `top`.
StorePtr rooted_at(StorePtr inner, const std::string& top, bool is_read_only);

/// Makes a plug-in keep all of ObjectStore's promises: each Expected holds, by the best means that
/// the server has; each version is known and checked; missing directories above a put are made.
/// `writer` is as in StoreSettings.
StorePtr guarded(StorePtr inner, const std::string& writer, bool takes_locks);

/// Tries again after EAGAIN, with back-off. A get goes on where it broke off.
StorePtr with_retries_of(StorePtr inner);

/// Reads a range into memory.
std::string get_bytes(ObjectStore& store, const std::string& path, const std::string& version,
                      std::uint64_t offset, std::uint64_t length);

}  // namespace ferry::detail
