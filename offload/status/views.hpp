// What --http serves. `station` must be started. Failures throw.
#pragma once

#include "offload/caller.hpp"
#include "offload/status/html.hpp"

namespace ferry::detail {

class Station;

struct PageQuery {
  std::string volume;  ///< The one that the file browser is in, if any.
  std::string path;
  bool is_live = false;
};

std::string status_page(Station& station, const PageQuery& query, const Caller& caller);
/// It shows its own failures.
Html file_browser(const Station& station, const PageQuery& query, const Caller& caller);
/// In Prometheus's text format.
std::string metrics(Station& station);

}  // namespace ferry::detail
