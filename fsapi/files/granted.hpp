#pragma once

#include "ferry/detail/behavior.hpp"

namespace ferry::detail {

/// What an anchor of the file layer holds on its home.
struct Granted {
  virtual ~Granted() = default;

  /// Null unless `pin` is on this node's grant of that kind.
  template <class Kind>
  static const Kind* as(const Pin& pin) {
    return dynamic_cast<const Kind*>(static_cast<const Granted*>(pin->object.get()));
  }
};

}  // namespace ferry::detail
