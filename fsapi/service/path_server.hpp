#pragma once

#include "fsapi/service/subtree.hpp"
#include "fsapi/session/session.hpp"

namespace ferry::detail {

/// Shows Files and Directories at paths of this machine. Any thread may call it. Failures throw.
class PathServer {
 public:
  virtual ~PathServer() = default;
  virtual std::unique_ptr<LocalPath> show(Subtree& directory) = 0;
  virtual std::unique_ptr<LocalPath> show(Session& file) = 0;
};

}  // namespace ferry::detail
