#include <fmt/core.h>

#include <atomic>
#include <cerrno>

#include "persistence/base/log.hpp"
#include "persistence/base/paths.hpp"
#include "persistence/filters/cipher.hpp"
#include "persistence/filters/framing.hpp"
#include "persistence/filters/layers.hpp"

namespace ferry::detail {
namespace {

constexpr std::uint64_t frame_bytes = 64U << 10U;
constexpr std::uint64_t sealed_frame_bytes = frame_bytes + Cipher::tag_bytes;

/// An empty file has one empty frame.
std::uint64_t frames_of(std::uint64_t size) { return size == 0 ? 1 : (size - 1) / frame_bytes + 1; }

std::uint64_t stored_size(std::uint64_t size) {
  return Cipher::header_bytes + size + frames_of(size) * Cipher::tag_bytes;
}

/// A size that no file can have gives one that then fails to be read.
std::uint64_t plain_size(std::uint64_t stored) {
  if (stored < stored_size(0)) return 1;
  const auto body = stored - Cipher::header_bytes;
  return body - (body + sealed_frame_bytes - 1) / sealed_frame_bytes * Cipher::tag_bytes;
}

// Its versions are "SIZE:INNER", as a frame cannot be checked without the size.
std::string inner_version(const std::string& version) {
  return version.substr(version.find(':') + 1);
}
Expected inner_version(const Expected& expected) {
  return expected ? Expected(inner_version(*expected)) : std::nullopt;
}

class Encryption final : public StoreLayer {
 public:
  Encryption(StorePtr inner, const std::string& passphrase, const std::string& salt)
      : StoreLayer(std::move(inner)), cipher_(passphrase, salt) {}

  std::string put(const std::string& path, const Upload& upload,
                  const Expected& expected) override {
    check_key();
    if (path.ends_with('/')) return StoreLayer::put(path, upload, expected);
    const auto header = Cipher::new_header();
    const auto read_at = [&](std::uint64_t offset, std::span<char> buffer) {
      auto done =
          header.copy(buffer.data(), buffer.size(), std::min<std::uint64_t>(offset, header.size()));
      for (std::string plain; done < buffer.size();) {
        const auto at = offset + done - header.size();
        const auto index = at / sealed_frame_bytes;
        plain.resize(std::min(frame_bytes, upload.size - index * frame_bytes));
        if (!plain.empty()) upload.read_at(index * frame_bytes, plain);
        done += cipher_.seal(plain, header, index, upload.size)
                    .copy(buffer.data() + done, buffer.size() - done, at % sealed_frame_bytes);
      }
    };
    headers_.forget();
    return fmt::format(
        "{}:{}", upload.size,
        StoreLayer::put(path, {stored_size(upload.size), read_at}, inner_version(expected)));
  }

  void get(const std::string& path, const std::string& version, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override {
    if (version.empty()) {
      const auto info = stat(path);
      if (!info || info->is_directory) throw missing_error();
      return get(path, info->version, offset, length, sink);
    }
    const std::uint64_t size = std::strtoull(version.c_str(), nullptr, 10);
    if (offset >= size && offset > 0) return;
    const auto end = offset + std::min(length, size - offset);
    auto index = offset / frame_bytes;
    const auto past = frames_of(end);
    const auto stored = inner_path(path);
    // From the start of a file, the header comes in the same request.
    std::string header = index == 0 ? "" : *headers_.of(path, version, [&] {
      return get_bytes(*inner_, stored, inner_version(version), 0, Cipher::header_bytes);
    });
    const auto next_size = [&]() -> std::size_t {
      if (index == past) return 0;
      return std::min(frame_bytes, size - index * frame_bytes) + Cipher::tag_bytes;
    };
    Cutter frames(index == 0 ? Cipher::header_bytes : next_size(), [&](std::string_view piece) {
      if (index == 0 && header.empty()) {
        header = piece;
      } else {
        pass_part(cipher_.open(piece, header, index, size), index * frame_bytes, offset, end, sink);
        ++index;
      }
      return next_size();
    });
    const auto start = index == 0 ? 0 : Cipher::header_bytes + index * sealed_frame_bytes;
    inner_->get(
        stored, inner_version(version), start,
        past == frames_of(size) ? to_end : Cipher::header_bytes + past * sealed_frame_bytes - start,
        [&](std::string_view bytes) { frames.feed(bytes); });
    if (!frames.is_done()) throw Error(Errc::corrupt, "its encrypted data has been altered", EIO);
  }

  void remove(const std::string& path, const Expected& expected) override {
    StoreLayer::remove(path, inner_version(expected));
  }

  std::vector<ObjectInfo> query(const std::string& directory, const std::string&) override {
    std::vector<ObjectInfo> found;
    std::string unopened;
    for (auto& info : StoreLayer::query(directory, "")) {
      if (auto name = cipher_.open_name(info.name)) {
        found.push_back(opened(std::move(info), std::move(*name)));
        // Nobody reads an empty file, so stat() has to see that it was not cut down to that.
        if (found.back().size == 0) found.back().size.reset();
      } else if (Cipher::is_sealed_name(info.name)) {
        unopened = info.name;
      }
    }
    if (!unopened.empty() && found.empty()) {
      throw Error(Errc::denied,
                  "the key is wrong, or its names have been altered (check "
                  "encryption_key in ferry.toml)",
                  EKEYREJECTED);
    }
    if (!unopened.empty()) {
      log(Severity::warning, fmt::format("{} in the store is left out: its name has been altered",
                                         join_path(inner_path(directory), unopened)));
    }
    is_key_checked_ = true;
    return found;
  }

  std::optional<ObjectInfo> stat(const std::string& path) override {
    auto info =
        leaf_of(path).size() <= Cipher::longest_name ? StoreLayer::stat(path) : std::nullopt;
    if (!info) return check_key(), std::nullopt;
    info = opened(std::move(*info), leaf_of(path));
    try {
      if (info->size == 0 && !info->is_directory) get_bytes(*this, path, info->version, 0, to_end);
    } catch (const Error& error) {
      if (error.code() != Errc::corrupt) throw;
      info->size = 1;
    }
    return info;
  }

  std::string rename(const std::string& from, const std::string& to, const Expected& expected_from,
                     const Expected& expected_to) override {
    headers_.forget();
    if (from.ends_with('/')) return StoreLayer::rename(from, to, {}, {});
    const auto old = expected_from ? *expected_from : stat(from).value_or(ObjectInfo()).version;
    return old.substr(0, old.find(':') + 1) +
           StoreLayer::rename(from, to, inner_version(old), inner_version(expected_to));
  }

  void check_path(const std::string& path) override {
    if (leaf_of(path).size() > Cipher::longest_name) {
      throw store_error(ENAMETOOLONG, "an encrypted volume takes names of up to 159 bytes");
    }
    StoreLayer::check_path(path);
  }

 private:
  std::string inner_path(const std::string& path) override {
    if (path.empty()) return path;
    return join_path(inner_path(parent_of(path)), cipher_.seal_name(leaf_of(path))) +
           (path.ends_with('/') ? "/" : "");
  }

  static ObjectInfo opened(ObjectInfo info, std::string name) {
    info.name = std::move(name);
    if (info.size) info.size = plain_size(*info.size);
    if (info.size && !info.version.empty()) info.version.insert(0, fmt::format("{}:", *info.size));
    return info;
  }

  /// Under a wrong key every file would just seem to be missing, and new ones would mix in.
  void check_key() try {
    if (!is_key_checked_) query("", "");
  } catch (const Error& error) {
    if (error.os_error() != ENOENT) throw;
  }

  Cipher cipher_;
  Headers<std::string> headers_;
  std::atomic<bool> is_key_checked_ = false;
};

}  // namespace

StorePtr encrypted(StorePtr inner, const std::string& passphrase, const std::string& salt) {
  return std::make_shared<Encryption>(std::move(inner), passphrase, salt);
}

}  // namespace ferry::detail
