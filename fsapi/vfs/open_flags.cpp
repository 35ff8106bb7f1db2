#include "fsapi/vfs/open_flags.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <unistd.h>
#include <thread>

#include <cerrno>

#include "ferry/error.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {

void check_open_flags(int flags, const std::string& name) {
  constexpr int known = O_ACCMODE | O_CREAT | O_EXCL | O_TRUNC | O_APPEND | O_CLOEXEC;
  const auto refuse = [&](const char* why) {
    throw Error(Errc::invalid_argument, fmt::format("cannot open {}: {}", name, why), EINVAL);
  };
  if (name.find('\0') != std::string::npos) refuse("its path has a NUL byte");
  if ((flags & ~known) != 0 || (flags & O_ACCMODE) == O_ACCMODE) {
    refuse("the flags are O_RDONLY, O_WRONLY or O_RDWR, with O_CREAT, O_EXCL, O_TRUNC or O_APPEND");
  }
  if ((flags & O_ACCMODE) == O_RDONLY && (flags & (O_TRUNC | O_APPEND)) != 0) {
    refuse("O_TRUNC and O_APPEND need O_WRONLY or O_RDWR");
  }
}

int system_open_flags(int flags) {
  return (flags & ~(O_TRUNC | O_APPEND)) | O_CLOEXEC | O_NOCTTY | O_NONBLOCK;
}

Descriptor open_past_lease(const std::function<Descriptor()>& open) {
  for (int waited_ms = 0;; ++waited_ms) {
    auto opened = open();
    if (opened || errno != EWOULDBLOCK || waited_ms == 1000) return opened;
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
}

int access_needed_by(int flags) {
  const bool reads = (flags & O_ACCMODE) != O_WRONLY;
  const bool changes = (flags & O_ACCMODE) != O_RDONLY || (flags & O_TRUNC) != 0;
  return (reads ? R_OK : 0) | (changes ? W_OK : 0);
}

void check_relaxation(std::optional<std::chrono::milliseconds> relaxation) {
  if (relaxation && (relaxation->count() < 0 || *relaxation > limits::relaxation)) {
    throw Error(Errc::invalid_argument, "a relaxation is from 0 to 24 hours");
  }
}

Consistency or_else(const Consistency& chosen, const Consistency& otherwise) {
  return {chosen.policy ? chosen.policy : otherwise.policy,
          chosen.relaxation ? chosen.relaxation : otherwise.relaxation};
}

}  // namespace ferry::detail
