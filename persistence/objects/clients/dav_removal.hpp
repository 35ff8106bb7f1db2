#pragma once

#include <set>

#include "persistence/base/mutex.hpp"
#include "persistence/objects/clients/dav_client.hpp"
#include "persistence/objects/clients/dot_names.hpp"

namespace ferry::detail {

/// Removes empty directories from a WebDAV server, whose DELETE would take all that is in one too.
///
/// A directory is first moved aside, to a reserved name at which no other program will add to it.
/// There it is listed again, and moved back if it has gained an entry. It is deleted only if the
/// server is known to list names that start with a dot; otherwise it stays under the reserved name.
/// Any thread may call it.
class DavRemoval {
 public:
  DavRemoval(DavClient& client, DotNameProbe& dot_names, std::string writer)
      : client_(client), dot_names_(dot_names), writer_(std::move(writer)) {}

  void remove(const std::string& directory);

  /// Finishes the removals among the `entries` of `directory` that this writer began and was
  /// stopped in. Returns whether there were any.
  bool resume(const std::string& directory, const std::vector<ObjectInfo>& entries);

 private:
  bool is_empty(const std::string& directory, DotNames dot_names);
  bool finish(const std::string& aside, const std::string& directory, DotNames dot_names);
  void move_back(const std::string& aside, const std::string& directory);
  bool claim(const std::string& aside);
  void release(const std::string& aside);

  DavClient& client_;
  DotNameProbe& dot_names_;
  std::string writer_;
  Mutex mutex_;
  std::set<std::string> claimed_
      FERRY_GUARDED_BY(mutex_);  ///< The moved directories that a thread is working on.
};

}  // namespace ferry::detail
