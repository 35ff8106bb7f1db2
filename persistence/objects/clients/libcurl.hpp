#pragma once

#include <curl/curl.h>

#include "persistence/base/loaded_library.hpp"

namespace ferry::detail {

/// libcurl's functions, without their prefix. With what it depends on, libcurl takes longer to load
/// than all the rest of Ferry, and only stores and pools use it.
struct Libcurl {
  LoadedLibrary library{"libcurl.so.4", "stores and pools need it: install libcurl4"};
  FERRY_IMPORT(curl_, easy_cleanup);
  FERRY_IMPORT(curl_, easy_getinfo);
  FERRY_IMPORT(curl_, easy_init);
  FERRY_IMPORT(curl_, easy_reset);
  FERRY_IMPORT(curl_, easy_setopt);
  FERRY_IMPORT(curl_, easy_strerror);
  FERRY_IMPORT(curl_, global_init);
  FERRY_IMPORT(curl_, multi_add_handle);
  FERRY_IMPORT(curl_, multi_cleanup);
  FERRY_IMPORT(curl_, multi_info_read);
  FERRY_IMPORT(curl_, multi_init);
  FERRY_IMPORT(curl_, multi_perform);
  FERRY_IMPORT(curl_, multi_poll);
  FERRY_IMPORT(curl_, multi_remove_handle);
  FERRY_IMPORT(curl_, slist_append);
  FERRY_IMPORT(curl_, slist_free_all);

  Libcurl() { global_init(CURL_GLOBAL_DEFAULT); }
};

/// Throws if libcurl is not installed.
inline const Libcurl& libcurl() {
  static const Libcurl loaded;
  return loaded;
}

}  // namespace ferry::detail
