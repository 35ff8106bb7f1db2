#pragma once

#include <ferry/ferry.hpp>

#include "photo/operation.hpp"

namespace photo {

/// One photo of a batch that was handed over with --detach. It is spawned as detached and with a
/// name, so it goes on while the device is off, and a later run finds it.
struct Order {
  struct Recipe {
    std::vector<Operation> operations;
    std::uint32_t seed = 0;
    std::string watermark;
    int quality = 0;
    MSGPACK_DEFINE_MAP(operations, seed, watermark, quality);
  };
  struct Receipt {
    std::string photo;  ///< As the user named it.
    std::string out;    ///< The folder for the result, as an absolute path or a URL.
    std::string part;   ///< The hidden name of `result` in that folder.
    std::uint32_t permissions = 0;
    std::vector<std::string> route;  ///< The node that ran each operation.
    std::string error;
    double seconds = 0;
    std::uint64_t photo_bytes = 0;
    std::vector<std::string> warnings;
    std::string name;  ///< What the result should be called below `out`. If empty, as the photo.
    std::string key;   ///< For the list of what is done, if the photo was found in a folder.
    MSGPACK_DEFINE_MAP(photo, out, part, permissions, route, error, seconds, photo_bytes, warnings,
                       name, key);
  };

  ferry::File photo;
  ferry::File result;
  Recipe recipe;
  Receipt receipt;
  bool is_done = false;

  /// Does nothing the second time.
  void enhance();
  /// Enhances the photo first, if the run that handed it over did not get to ask for that.
  std::pair<Receipt, ferry::File> collect();

  MSGPACK_DEFINE_MAP(photo, result, recipe, receipt, is_done);
};
FERRY_ACTOR(Order, "photo.order", 1, enhance, collect);

}  // namespace photo
