#include "persistence/filters/layers.hpp"

#include <cerrno>

#include "persistence/base/file_io.hpp"
#include "persistence/base/paths.hpp"
#include "persistence/base/retries.hpp"

namespace ferry::detail {
namespace {

class Renaming final : public StoreLayer {
 public:
  Renaming(StorePtr inner, std::filesystem::path scratch)
      : StoreLayer(std::move(inner)), scratch_(std::move(scratch)) {}

  std::string rename(const std::string& from, const std::string& to, const Expected& expected_from,
                     const Expected& expected_to) override {
    try {
      return inner_->rename(from, to, expected_from, expected_to);
    } catch (const Error& error) {
      if (error.os_error() != EXDEV || from.ends_with('/')) throw;
    }
    const auto info = inner_->stat(from);
    if (!info || info->version != expected_from.value_or(info->version)) {
      throw changed_error();
    }
    const auto copy = scratch_file(scratch_);
    std::uint64_t size = 0;
    inner_->get(from, info->version, 0, to_end, [&](std::string_view bytes) {
      write_fully(copy, std::exchange(size, size + bytes.size()), bytes);
    });
    if (size != info->size) throw store_error(EIO, "the store sent only a part of it");
    auto version = inner_->put(
        to, {size, [&](auto at, auto buffer) { read_fully(copy, at, buffer); }}, expected_to);
    inner_->remove(from, info->version);
    return version;
  }

 private:
  std::filesystem::path scratch_;
};

class Rooted final : public StoreLayer {
 public:
  Rooted(StorePtr inner, std::string top, bool is_read_only)
      : StoreLayer(std::move(inner)), top_(std::move(top)) {
    features.read_only |= is_read_only;
  }

  void check_path(const std::string& path) override {
    if (features.read_only) throw store_error(EROFS, "the store is read-only");
    StoreLayer::check_path(path);
  }

 private:
  std::string inner_path(const std::string& path) override { return join_path(top_, path); }

  std::string top_;
};

class Retrying final : public StoreLayer {
 public:
  using StoreLayer::StoreLayer;

  std::string put(const std::string& path, const Upload& upload,
                  const Expected& expected) override {
    return with_retries([&] { return inner_->put(path, upload, expected); });
  }
  void get(const std::string& path, const std::string& version, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override {
    for (int failures = 1; length > 0; ++failures) {
      try {
        return inner_->get(path, version, offset, length, [&](std::string_view bytes) {
          if (bytes.empty()) return;
          if (bytes.size() > length) throw store_error(EIO, "the store sent more than was asked");
          sink(bytes);
          offset += bytes.size();
          if (length != to_end) length -= bytes.size();
          failures = 1;
        });
      } catch (const Error& error) {
        pause_or_give_up(error, failures);
      }
    }
  }
  void remove(const std::string& path, const Expected& expected) override {
    with_retries([&] { inner_->remove(path, expected); });
  }
  std::vector<ObjectInfo> query(const std::string& directory, const std::string& prefix) override {
    return with_retries([&] { return inner_->query(directory, prefix); });
  }
  std::optional<ObjectInfo> stat(const std::string& path) override {
    return with_retries([&] { return inner_->stat(path); });
  }
  std::string rename(const std::string& from, const std::string& to, const Expected& expected_from,
                     const Expected& expected_to) override {
    return with_retries([&] { return inner_->rename(from, to, expected_from, expected_to); });
  }
  void lock(const std::string& path, std::chrono::seconds time) override {
    with_retries([&] { inner_->lock(path, time); });
  }
  void unlock(const std::string& path) override { inner_->unlock(path); }
};

}  // namespace

StorePtr with_renames(StorePtr inner, const std::filesystem::path& scratch) {
  return std::make_shared<Renaming>(std::move(inner), scratch);
}

StorePtr rooted_at(StorePtr inner, const std::string& top, bool is_read_only) {
  return std::make_shared<Rooted>(std::move(inner), top, is_read_only);
}

StorePtr with_retries_of(StorePtr inner) { return std::make_shared<Retrying>(std::move(inner)); }

std::string get_bytes(ObjectStore& store, const std::string& path, const std::string& version,
                      std::uint64_t offset, std::uint64_t length) {
  std::string bytes;
  store.get(path, version, offset, length, [&](std::string_view more) { bytes += more; });
  return bytes;
}

}  // namespace ferry::detail
