// What the users of exiv2 share.
#pragma once

#include <algorithm>
#include <exiv2/error.hpp>
#include <exiv2/xmp_exiv2.hpp>
#include <mutex>
#include <string_view>

namespace photo {

/// exiv2 keeps one table of XMP namespaces for the process. It is not safe to share, and prefixes
/// left in it by one photo would change the bytes of the next, so each user gets a fresh one.
class Exiv2Lock {
 public:
  Exiv2Lock() {
    Exiv2::LogMsg::setLevel(Exiv2::LogMsg::mute);
    Exiv2::XmpParser::initialize();
  }
  ~Exiv2Lock() { Exiv2::XmpParser::terminate(); }

 private:
  static inline std::mutex mutex;
  std::scoped_lock<std::mutex> lock_{mutex};
};

inline bool starts_with_any(std::string_view key,
                            std::initializer_list<std::string_view> prefixes) {
  return std::ranges::any_of(prefixes, [&](auto prefix) { return key.starts_with(prefix); });
}

/// Returns whether there were any.
template <class Data, class Predicate>
bool erase_keys(Data& entries, Predicate is_unwanted) {
  const auto before = entries.count();
  for (auto entry = entries.begin(); entry != entries.end();)
    entry = is_unwanted(entry->key()) ? entries.erase(entry) : std::next(entry);
  return entries.count() < before;
}

}  // namespace photo
