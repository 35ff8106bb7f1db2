#include "ferry/error.hpp"

#include <cerrno>
#include <system_error>

namespace ferry {
namespace {

Errc closest_code(int os_error) {
  switch (os_error) {
    case ENOENT:
      return Errc::not_found;
    case EEXIST:
      return Errc::already_exists;
    case EACCES:
    case EPERM:
    case EROFS:
      return Errc::denied;
    case EINVAL:
      return Errc::invalid_argument;
    default:
      return Errc::io;
  }
}

}  // namespace

Error Error::from_errno(int os_error, const std::string& action) {
  return {closest_code(os_error), action + ": " + std::generic_category().message(os_error),
          os_error};
}

Error Error::within(const std::string& action) const {
  return {code_, action + ": " + what(), os_error_};
}

}  // namespace ferry
