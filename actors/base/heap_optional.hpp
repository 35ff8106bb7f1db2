#pragma once

#include <memory>
#include <optional>

namespace ferry::detail {

/// An optional that takes only a pointer's space while it is empty. It is for what every actor has
/// room for and few ever hold, as a node may have 100,000 actors.
template <class T>
class HeapOptional {
 public:
  HeapOptional& operator=(std::optional<T> value) {
    value_ = value ? std::make_unique<T>(std::move(*value)) : nullptr;
    return *this;
  }

  explicit operator bool() const { return value_ != nullptr; }
  T& operator*() { return *value_; }
  const T& operator*() const { return *value_; }
  T* operator->() { return value_.get(); }
  const T* operator->() const { return value_.get(); }

  [[nodiscard]] std::optional<T> copy() const {
    return value_ ? std::optional(*value_) : std::nullopt;
  }

  /// Leaves this one empty.
  std::optional<T> take() {
    const auto taken = std::move(value_);
    return taken ? std::optional(std::move(*taken)) : std::nullopt;
  }

  /// The value, which is first made with its default constructor if there is none.
  T& or_default() {
    if (!value_) value_ = std::make_unique<T>();
    return *value_;
  }

  void reset() { value_.reset(); }

 private:
  std::unique_ptr<T> value_;
};

}  // namespace ferry::detail
