#pragma once

#include <ferry/directory.hpp>
#include <map>
#include <set>
#include <string>

namespace photo {

/// Which photos from folders have a result in an output folder. It is kept in a hidden file there,
/// a line for each result. Losing lines costs only time, since a photo that is enhanced again gives
/// the same bytes, and so no second file.
class DoneList {
 public:
  /// Reads the list. Lines that are damaged, or from a later ferry-photo, are ignored.
  explicit DoneList(ferry::Directory out);

  /// Notes that the photo with `key` has `result`, a path below `out`. Any thread may call it.
  static void add(const ferry::Directory& out, const std::string& key, const std::string& result);

  /// Whether that photo has a result which is still there.
  [[nodiscard]] bool has(const std::string& key) const;
  [[nodiscard]] bool is_result(const std::string& path) const { return results_.contains(path); }

 private:
  ferry::Directory out_;
  std::multimap<std::string, std::string> results_by_key_;
  std::set<std::string> results_;
};

}  // namespace photo
