#pragma once

#include "ferry/detail/behavior.hpp"

namespace ferry::detail {

/// What a target of the file layer holds on its home.
struct Granted {
  virtual ~Granted() = default;

  /// Null unless `remote reference` is on this node's grant of that kind.
  template <class Kind>
  static const Kind* as(const RemoteRef& remote_ref) {
    return dynamic_cast<const Kind*>(static_cast<const Granted*>(remote_ref->object.get()));
  }
};

}  // namespace ferry::detail
