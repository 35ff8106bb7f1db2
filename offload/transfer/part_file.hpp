#pragma once

#include <fmt/core.h>

#include <optional>
#include <random>

#include "offload/volumes/volume_path.hpp"
#include "persistence/base/cancellation.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {

/// FAT and some network file systems have no permissions to set, and a copy to them must not fail.
inline void set_permissions_if_supported(const VolumePath& target, std::uint32_t permissions) try {
  target.volume.set_permissions(target.path, permissions);
} catch (const Error& error) {
  const int cause = error.os_error();
  if (cause != EPERM && cause != EOPNOTSUPP && cause != ENOSYS) throw;
}

/// A hidden file beside `target` that either replaces it whole, or is removed.
class PartFile {
 public:
  explicit PartFile(const VolumePath& target) : target_(target), part_(beside(target)) {
    attempt([&] { file_ = part_.volume.open(part_.path, O_WRONLY | O_CREAT | O_EXCL, 0600); });
  }
  PartFile(const PartFile&) = delete;
  PartFile& operator=(const PartFile&) = delete;

  ~PartFile() {
    if (renamed_) return;
    // A cancelled copy must still remove its part files. Only a wait for a store may be cut short.
    const CancellationScope cleanup(part_.remote ? CancellationScope::current()
                                                 : CancellationScope::never());
    // Removing comes first, as closing waits for writes that nobody wants any more.
    const auto left_behind = failure_of([&] { part_.volume.remove(part_.path); });
    failure_of([&] { file_.close(); });
    if (left_behind) log(Severity::warning, part_.failure("remove", *left_behind).what());
  }

  void write(std::span<const std::byte> data) {
    attempt([&] { file_.write(data); });
  }

  void commit(std::uint32_t permissions) {
    attempt([&] {
      set_permissions_if_supported(part_, permissions & 0777U);
      file_.sync();
      file_.close();
      part_.volume.rename(part_.path, target_.path);
    });
    renamed_ = true;
  }

 private:
  /// The name owes nothing to the target's, which may already be as long as a name can be.
  static VolumePath beside(VolumePath part) {
    std::random_device random;
    const auto name = fmt::format(".ferry-{:08x}{:08x}.part", random(), random());
    for (auto* text : {&part.path, &part.spelling}) {
      *text = text->substr(0, text->rfind('/') + 1) + name;
    }
    return part;
  }

  static std::optional<Error> failure_of(const std::function<void()>& operation) {
    try {
      operation();
      return std::nullopt;
    } catch (const Error& error) {
      return error;
    }
  }

  /// The user knows the target's name, and not the part's.
  void attempt(const std::function<void()>& operation) const {
    const auto failure = failure_of(operation);
    if (!failure) return;
    auto named = target_;
    if (std::string_view(failure->what()).find(part_.path + ": ") != std::string_view::npos) {
      named.path = part_.path;
    }
    throw named.failure("write", *failure);
  }

  VolumePath target_;
  VolumePath part_;
  File file_;
  bool renamed_ = false;
};

}  // namespace ferry::detail
