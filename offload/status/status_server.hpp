#pragma once

#include <memory>
#include <string>

#include "actors/net/endpoint.hpp"

namespace ferry::detail {

class Station;

/// HOST:PORT, or on loopback :PORT or PORT.
Result<Endpoint> parse_http_address(std::string_view text);

/// Serves a started station's status page and metrics. The station must outlast it.
class StatusServer {
 public:
  /// Throws if it cannot listen.
  StatusServer(Station& station, const std::string& address);
  ~StatusServer();

  /// With its real port.
  [[nodiscard]] const std::string& address() const;
  /// Ends the requests that wait for a peer or a store.
  void interrupt();

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace ferry::detail
