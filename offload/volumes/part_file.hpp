#pragma once

#include <fmt/core.h>

#include <optional>
#include <random>

#include "offload/volumes/place.hpp"
#include "persistence/base/log.hpp"

namespace ferry::detail {

/// A hidden file beside `target` that either replaces it whole, or is removed.
class PartFile {
 public:
  explicit PartFile(const Place& target) : target_(target), part_(beside(target)) {
    attempt([&] { file_ = part_.volume.open(part_.path, O_WRONLY | O_CREAT | O_EXCL, 0600); });
  }
  PartFile(const PartFile&) = delete;
  PartFile& operator=(const PartFile&) = delete;

  ~PartFile() {
    if (renamed_) return;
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
      part_.set_permissions(part_.path, permissions);
      file_.sync();
      file_.close();
      part_.volume.rename(part_.path, target_.path);
    });
    renamed_ = true;
  }

 private:
  /// The name owes nothing to the target's, which may already be as long as a name can be.
  static Place beside(Place place) {
    std::random_device random;
    const auto name = fmt::format(".ferry-{:08x}{:08x}.part", random(), random());
    for (auto* text : {&place.path, &place.spelling}) {
      *text = text->substr(0, text->rfind('/') + 1) + name;
    }
    return place;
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

  Place target_;
  Place part_;
  File file_;
  bool renamed_ = false;
};

}  // namespace ferry::detail
