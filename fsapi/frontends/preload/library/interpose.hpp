// The library runs inside any program, in signal handlers and between vfork and exec. So it uses no
// C++ library, takes no lock, and allocates only where the function that it replaces does.
#pragma once

#include <dlfcn.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <cerrno>
#include <climits>
#include <cstring>
#include <string_view>

#include "fsapi/frontends/preload/protocol.hpp"

// A replacement has another name in C++, because libc's headers rename and wrap their own.
// NOLINTBEGIN(bugprone-macro-parentheses)
#define FERRY_DECLARE(result, name, parameters) \
  extern "C" [[gnu::visibility("default")]] result ferry_##name parameters __asm__(#name)
#define FERRY_DEFINE(result, name, parameters) \
  FERRY_DECLARE(result, name, parameters);     \
  result ferry_##name parameters
#define FERRY_ALIAS(name, target)          \
  extern "C" [[gnu::visibility("default"), \
               gnu::alias(#target)]] decltype(ferry_##target) ferry_alias_##name __asm__(#name)
// NOLINTEND(bugprone-macro-parentheses)

/// What the program would have called without this library.
#define FERRY_NEXT(name)                                    \
  ([] {                                                     \
    static void* next = nullptr;                            \
    if (next == nullptr) next = ::dlsym(RTLD_NEXT, #name);  \
    return reinterpret_cast<decltype(&ferry_##name)>(next); \
  }())

FERRY_DECLARE(long, syscall, (long number, ...));
FERRY_DECLARE(int, openat, (int directory, const char* path, int flags, ...));
FERRY_DECLARE(int, close, (int descriptor));
FERRY_DECLARE(int, fstatat, (int directory, const char* path, struct stat* status, int flags));
FERRY_DECLARE(ssize_t, read, (int descriptor, void* buffer, size_t size));
FERRY_DECLARE(ssize_t, write, (int descriptor, const void* data, size_t size));
FERRY_DECLARE(ssize_t, pread, (int descriptor, void* buffer, size_t size, off_t offset));
FERRY_DECLARE(off_t, lseek, (int descriptor, off_t distance, int whence));

namespace ferry::preload {

template <class... Arguments>
long kernel(long number, Arguments... arguments) {
  return FERRY_NEXT(syscall)(number, arguments...);
}

inline int fail(int error) {
  errno = error;
  return -1;
}

/// Says on standard error that `what` cannot be done with `subject`, and fails with `error`.
int refuse(std::string_view subject, std::string_view what, int error = EOPNOTSUPP);

/// Restores errno.
class Quietly {
 public:
  ~Quietly() { errno = saved_; }

 private:
  int saved_ = errno;
};

class Path {
 public:
  // Only its used part is ever set or copied.
  Path() { text_[0] = '\0'; }
  Path(const Path& other) : Path() { append(other.view()); }
  Path& operator=(const Path& other) {
    if (this != &other) assign(other.view());
    return *this;
  }

  /// These return false if it does not fit.
  bool assign(std::string_view text) {
    size_ = 0;
    return append(text);
  }
  bool append(std::string_view text) {
    if (size_ + text.size() >= text_.size()) return false;
    std::memmove(&text_[size_], text.data(), text.size());
    resize(size_ + text.size());
    return true;
  }
  void resize(std::size_t size) { text_[size_ = size] = '\0'; }
  /// Returns false if it is no symlink.
  bool read_link(const char* path) {
    const auto size = kernel(SYS_readlinkat, AT_FDCWD, path, data(), capacity);
    resize(size > 0 ? static_cast<std::size_t>(size) : 0);
    return size > 0;
  }

  [[nodiscard]] char* data() { return text_.data(); }
  [[nodiscard]] const char* c_str() const { return text_.data(); }
  [[nodiscard]] std::string_view view() const { return {text_.data(), size_}; }
  static constexpr std::size_t capacity = PATH_MAX - 1;

 private:
  std::array<char, PATH_MAX> text_;
  std::size_t size_ = 0;
};

/// std::string_view::substr could throw.
inline std::string_view after(std::string_view text, std::size_t count) {
  text.remove_prefix(count < text.size() ? count : text.size());
  return text;
}
inline std::string_view before(std::string_view text, std::size_t end) {
  return {text.data(), end < text.size() ? end : text.size()};
}

}  // namespace ferry::preload
