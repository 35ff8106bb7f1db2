// stdio. glibc's own streams call the kernel past any library, so a served file gets a stream that
// calls back. Those that only write can stay as they are: the node takes in what they send.
#include <stdio_ext.h>

#include <cstdlib>
#include <cwchar>

#include "fsapi/frontends/preload/library/fast_path/fast_path.hpp"
#include "fsapi/frontends/preload/library/place.hpp"

using namespace ferry::preload;

namespace {

// Of FILE::_flags, as they have been since glibc 2.0.
constexpr int cannot_read = 0x4;
constexpr int cannot_write = 0x8;
constexpr int is_appending = 0x1000;

int flags_of(const char* mode) {
  const auto letters = before(mode, std::string_view(mode).find(','));
  const auto has = [&](char letter) { return letters.find(letter) != std::string_view::npos; };
  if (*mode != 'r' && *mode != 'w' && *mode != 'a') return fail(EINVAL);
  return (has('+')       ? O_RDWR
          : *mode == 'r' ? O_RDONLY
                         : O_WRONLY) |
         (*mode == 'r' ? 0 : O_CREAT | (*mode == 'w' ? O_TRUNC : O_APPEND)) |
         (has('x') ? O_EXCL : 0) | (has('e') ? O_CLOEXEC : 0);
}

void set_mode(FILE* stream, int flags) {
  stream->_flags &= ~(cannot_read | cannot_write | is_appending);
  stream->_flags |= ((flags & O_ACCMODE) == O_WRONLY ? cannot_read : 0) |
                    ((flags & O_ACCMODE) == O_RDONLY ? cannot_write : 0) |
                    ((flags & O_APPEND) != 0 ? is_appending : 0);
}

int descriptor_of(void* cookie) {
  return static_cast<int>(reinterpret_cast<std::intptr_t>(cookie));
}

FILE* stream_on(int descriptor, int flags) {
  const cookie_io_functions_t functions{
      [](void* cookie, char* buffer, size_t size) {
        return ferry_read(descriptor_of(cookie), buffer, size);
      },
      [](void* cookie, const char* data, size_t size) {
        const auto count = ferry_write(descriptor_of(cookie), data, size);
        return count < 0 ? 0 : count;
      },
      [](void* cookie, off64_t* offset, int whence) {
        return (*offset = ferry_lseek(descriptor_of(cookie), *offset, whence)) < 0 ? -1 : 0;
      },
      [](void* cookie) { return ferry_close(descriptor_of(cookie)); }};
  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  auto* stream = ::fopencookie(reinterpret_cast<void*>(std::intptr_t{descriptor}), "r+", functions);
  if (stream == nullptr) return nullptr;
  set_mode(stream, flags);
  stream->_fileno = descriptor;
  return stream;
}

/// glibc marks a stream that has no wide side so.
bool calls_back(const FILE* stream) {
  return reinterpret_cast<std::intptr_t>(stream->_wide_data) == -1 && stream->_fileno >= 0;
}

[[gnu::constructor]] void serve_standard_input() {
  if (handle_of(STDIN_FILENO) == 0 || calls_back(stdin) || !owns_memory()) return;
  if (auto* stream = stream_on(STDIN_FILENO, O_RDONLY)) stdin = stream;
}

int open_for_stream(const char* path, int flags) {
  const int descriptor = flags < 0 ? -1 : ferry_openat(AT_FDCWD, path, flags, 0666);
  if (descriptor >= 0 && (flags & O_APPEND) != 0 && (flags & O_ACCMODE) == O_WRONLY) {
    ferry_lseek(descriptor, 0, SEEK_END);
  }
  return descriptor;
}

}  // namespace

FERRY_DEFINE(FILE*, fopen, (const char* path, const char* mode)) {
  if (const Place place(AT_FDCWD, path); !place.is_served())
    return FERRY_NEXT(fopen)(place.path(), mode);
  const int descriptor = open_for_stream(path, flags_of(mode));
  return descriptor >= 0 ? stream_on(descriptor, flags_of(mode)) : nullptr;
}
FERRY_ALIAS(fopen64, fopen);

FERRY_DEFINE(FILE*, fdopen, (int descriptor, const char* mode)) {
  const auto handle = handle_of(descriptor);
  if (handle == 0) return FERRY_NEXT(fdopen)(descriptor, mode);
  const int wanted = flags_of(mode);
  const auto has = ask({Op::get_flags, {handle}});
  if (wanted < 0 || has < 0) return nullptr;
  if ((has & O_ACCMODE) != O_RDWR && (has & O_ACCMODE) != (wanted & O_ACCMODE))
    return errno = EINVAL, nullptr;
  if ((wanted & O_APPEND) != 0) ask({Op::set_flags, {handle}, has | O_APPEND});
  return stream_on(descriptor, wanted);
}

FERRY_DEFINE(FILE*, freopen, (const char* path, const char* mode, FILE* stream)) {
  std::array<char, 32> own_path{};
  std::snprintf(own_path.data(), own_path.size(), "/proc/self/fd/%d", stream->_fileno);
  const char* source = path != nullptr ? path : own_path.data();
  if (const Place place(AT_FDCWD, source); !place.is_served() && !calls_back(stream)) {
    return FERRY_NEXT(freopen)(path != nullptr ? place.path() : nullptr, mode, stream);
  }
  std::fflush(stream);
  const int flags = flags_of(mode);
  const int descriptor = open_for_stream(source, flags);
  if (descriptor < 0) return nullptr;
  const int number = stream->_fileno;
  if (descriptor != number) {
    share_all();
    kernel(SYS_dup3, descriptor, number, flags & O_CLOEXEC);
    expose_if_standard(number);
    kernel(SYS_close, descriptor);
  }
  ::__fpurge(stream);
  std::clearerr(stream);
  stream->_offset = -1;
  set_mode(stream, flags);
  if (calls_back(stream) || (flags & O_ACCMODE) == O_WRONLY) return stream;
  auto* reader = stream_on(number, flags);
  if (stream == stdin && reader != nullptr) stdin = reader;
  return reader;
}
FERRY_ALIAS(freopen64, freopen);

FERRY_DEFINE(int, dup2, (int descriptor, int number)) {
  share(descriptor), share(number);
  const int result = FERRY_NEXT(dup2)(descriptor, number);
  expose_if_standard(result);
  if (result == STDIN_FILENO) serve_standard_input();
  return result;
}
FERRY_DEFINE(int, dup3, (int descriptor, int number, int flags)) {
  share(descriptor), share(number);
  const int result = FERRY_NEXT(dup3)(descriptor, number, flags);
  expose_if_standard(result);
  if (result == STDIN_FILENO) serve_standard_input();
  return result;
}

FERRY_DEFINE(wint_t, fgetwc, (FILE * stream)) {
  if (!calls_back(stream)) return FERRY_NEXT(fgetwc)(stream);
  std::mbstate_t state{};
  for (int next = 0; (next = std::fgetc(stream)) != EOF;) {
    const auto byte = static_cast<char>(next);
    wchar_t letter = 0;
    const auto used = static_cast<ssize_t>(std::mbrtowc(&letter, &byte, 1, &state));
    if (used >= 0) return static_cast<wint_t>(letter);
    if (used == -1) break;
  }
  return WEOF;
}
FERRY_DEFINE(wint_t, getwchar, ()) { return ferry_fgetwc(stdin); }
FERRY_ALIAS(getwc, fgetwc);
FERRY_ALIAS(fgetwc_unlocked, fgetwc);
FERRY_ALIAS(getwc_unlocked, fgetwc);
FERRY_ALIAS(getwchar_unlocked, getwchar);

FERRY_DEFINE(wchar_t*, fgetws, (wchar_t * line, int size, FILE* stream)) {
  if (!calls_back(stream)) return FERRY_NEXT(fgetws)(line, size, stream);
  int count = 0;
  for (wint_t letter = 0;
       count + 1 < size && letter != L'\n' && (letter = ferry_fgetwc(stream)) != WEOF;) {
    line[count++] = static_cast<wchar_t>(letter);
  }
  if (size > 0) line[count] = L'\0';
  return count > 0 ? line : nullptr;
}
FERRY_DEFINE(wchar_t*, __fgetws_chk, (wchar_t * line, size_t room, int size, FILE* stream)) {
  return calls_back(stream) && static_cast<size_t>(size) <= room
             ? ferry_fgetws(line, size, stream)
             : FERRY_NEXT(__fgetws_chk)(line, room, size, stream);
}
FERRY_ALIAS(fgetws_unlocked, fgetws);
