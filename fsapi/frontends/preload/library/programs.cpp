// Starting programs: those in a map, and only those that the library can serve.
#include <alloca.h>
#include <elf.h>
#include <link.h>
#include <spawn.h>
#include <sys/mman.h>

#include <atomic>
#include <cstdarg>
#include <cstdlib>

#include "fsapi/frontends/preload/library/fast_path/fast_path.hpp"
#include "fsapi/frontends/preload/library/place.hpp"

using namespace ferry::preload;

extern "C" const ElfW(Ehdr) __ehdr_start;  // NOLINT(readability-identifier-naming)

namespace {

constexpr int most_interpreters = 4;
constexpr int first_private_descriptor = 700;

using Words = char* const*;

std::size_t count_of(Words words) {
  std::size_t count = 0;
  while (words != nullptr && words[count] != nullptr) ++count;
  return count;
}

/// Why the loader would not put the library into the program, or why that would not be enough.
const char* obstacle_in(int file, const ElfW(Ehdr) & header, std::string_view path) {
  if (header.e_ident[EI_CLASS] != __ehdr_start.e_ident[EI_CLASS] ||
      header.e_machine != __ehdr_start.e_machine) {
    return "it is for another processor, so it cannot see mapped files (use ferry mount)";
  }
  bool is_dynamic = path.find("/ld-linux") != std::string_view::npos;
  for (std::size_t i = 0; i < header.e_phnum; ++i) {
    ElfW(Phdr) segment{};
    ferry_pread(file, &segment, sizeof segment,
                static_cast<off_t>(header.e_phoff + i * sizeof segment));
    is_dynamic |= segment.p_type == PT_INTERP;
    if (segment.p_type != PT_NOTE) continue;
    std::array<char, 512> notes{};
    ferry_pread(file, notes.data(), std::min<size_t>(notes.size(), segment.p_filesz),
                static_cast<off_t>(segment.p_offset));
    if (::memmem(notes.data(), notes.size(), "\4\0\0\0Go\0\0", 8) != nullptr) {
      return "it is written in Go, which bypasses libc, so it cannot see mapped files (use ferry "
             "mount)";
    }
  }
  return is_dynamic ? nullptr
                    : "it is statically linked, so it cannot see mapped files (use ferry mount)";
}

/// A file that the kernel can map.
int copy_into_memory(int file, const char* name) {
  const char* slash = std::strrchr(name, '/');
  const int copy = ::memfd_create(slash != nullptr ? slash + 1 : name, MFD_CLOEXEC);
  std::array<char, std::size_t{16} << 10U> buffer;
  for (off_t done = 0; copy >= 0;) {
    const auto count = ferry_pread(file, buffer.data(), buffer.size(), done);
    if (count == 0) return copy;
    if (count < 0 || kernel(SYS_write, copy, buffer.data(), count) != count) break;
    done += count;
  }
  const Quietly quietly;
  kernel(SYS_close, copy);
  return -1;
}

class Closing {
 public:
  explicit Closing(int descriptor) : descriptor_(descriptor) {}
  ~Closing() {
    const Quietly quietly;
    if (descriptor_ >= 0) kernel(SYS_close, descriptor_);
  }
  [[nodiscard]] int get() const { return descriptor_; }

 private:
  int descriptor_;
};

/// Calls `start(path, arguments)` with what the kernel must be given to run `path`.
template <class Start>
int prepare(const char* path, Words arguments, const Start& start, int depth = 0) {
  const Place place(AT_FDCWD, path);
  struct stat status{};
  if (ferry_fstatat(AT_FDCWD, path, &status, 0) != 0 || !S_ISREG(status.st_mode) ||
      ::faccessat(AT_FDCWD, path, X_OK, AT_EACCESS) != 0) {
    return !place.is_served() ? start(place.path(), arguments) : place.exists() ? fail(EACCES) : -1;
  }
  const Closing file(ferry_openat(AT_FDCWD, path, O_RDONLY | O_CLOEXEC));
  if (file.get() < 0 && place.is_served()) return -1;
  alignas(ElfW(Ehdr)) std::array<char, 257> head{};
  ferry_pread(file.get(), head.data(), head.size() - 1, 0);

  if (head[0] == '#' && head[1] == '!') {
    if (depth == most_interpreters) return fail(ELOOP);
    head[std::strcspn(head.data(), "\n")] = '\0';
    for (auto end = std::strlen(head.data()); std::strchr(" \t", head[end - 1]) != nullptr;)
      head[--end] = '\0';
    char* interpreter = &head[2] + std::strspn(&head[2], " \t");
    char* option = interpreter + std::strcspn(interpreter, " \t");
    if (*option != '\0') *option++ = '\0';
    option += std::strspn(option, " \t");
    const auto count = count_of(arguments);
    auto** words = static_cast<char**>(alloca((count + 4) * sizeof(char*)));
    std::size_t used = 0;
    words[used++] = interpreter;
    if (*option != '\0') words[used++] = option;
    words[used++] = const_cast<char*>(path);
    for (std::size_t i = 1; i < count; ++i) words[used++] = arguments[i];
    words[used] = nullptr;
    return prepare(interpreter, words, start, depth + 1);
  }
  if (std::memcmp(head.data(), ELFMAG, SELFMAG) != 0) {
    return place.is_served() ? fail(ENOEXEC) : start(place.path(), arguments);
  }
  const char* obstacle =
      obstacle_in(file.get(), *reinterpret_cast<const ElfW(Ehdr)*>(head.data()), path);
  if (!place.is_served() && (((status.st_mode & S_ISUID) != 0 && status.st_uid != ::getuid()) ||
                             ((status.st_mode & S_ISGID) != 0 && status.st_gid != ::getgid()))) {
    obstacle = "it runs as another user or group, so it cannot see mapped files (use ferry mount)";
  }
  if (obstacle != nullptr) return refuse(path, obstacle, EPERM);
  if (!place.is_served()) return start(place.path(), arguments);
  const Closing copy(copy_into_memory(file.get(), path));
  std::snprintf(head.data(), head.size(), "/proc/%d/fd/%d", ::getpid(), copy.get());
  return copy.get() >= 0 ? start(head.data(), arguments) : -1;
}

std::array<char, PATH_MAX> own_path;

[[gnu::constructor]] void find_own_path() {
  Dl_info self{};
  if (::dladdr(&own_path, &self) != 0)
    std::strncpy(own_path.data(), self.dli_fname, own_path.size() - 1);
}

/// Calls `start(path, arguments, environment)`. The library stays, whatever the environment.
template <class Start>
int launch(const char* path, Words arguments, Words environment, const Start& start) {
  if (run().entry == nullptr) return start(path, arguments, environment);
  share_all();
  constexpr std::string_view preload = "LD_PRELOAD=";
  const auto setting = before(run().entry, std::strlen(variable) + 1);
  auto** entries = static_cast<char**>(alloca((count_of(environment) + 3) * sizeof(char*)));
  std::size_t used = 0;
  Path libraries;
  libraries.assign(preload);
  for (std::size_t i = 0, count = count_of(environment); i < count; ++i) {
    const std::string_view entry = environment[i];
    if (entry.starts_with(preload)) libraries.assign(entry);
    if (!entry.starts_with(preload) && !entry.starts_with(setting))
      entries[used++] = environment[i];
  }
  if (libraries.view().find(own_path.data()) == std::string_view::npos &&
      !(libraries.append(":") && libraries.append(own_path.data()))) {
    return fail(E2BIG);
  }
  entries[used++] = libraries.data();
  entries[used++] = const_cast<char*>(run().entry);
  entries[used] = nullptr;
  return prepare(path, arguments,
                 [&](const char* real, Words words) { return start(real, words, entries); });
}

/// Calls `attempt` with each place on PATH, until one is more than absent or forbidden.
template <class Attempt>
int search(const char* name, const Attempt& attempt) {
  if (*name == '\0') return fail(ENOENT);
  if (std::strchr(name, '/') != nullptr) return attempt(name);
  const char* setting = std::getenv("PATH");
  int error = ENOENT;
  for (std::string_view rest = setting != nullptr ? setting : "/bin:/usr/bin";;) {
    const auto directory = before(rest, rest.find(':'));
    Path path;
    if (path.assign(directory.empty() ? "." : directory) && path.append("/") && path.append(name)) {
      // posix_spawn would carry out its file actions for each.
      if (::faccessat(AT_FDCWD, path.c_str(), X_OK, AT_EACCESS) == 0) {
        if (const int result = attempt(path.c_str()); result >= 0 || errno != EACCES) return result;
      }
      if (errno == EACCES) error = EACCES;
    }
    if (directory.size() == rest.size()) return fail(error);
    rest = after(rest, directory.size() + 1);
  }
}

/// The descriptors that file actions use until they are destroyed.
struct Borrowed {
  std::atomic<const void*> actions;
  int descriptor;
};
std::array<Borrowed, 64> borrowed;

int borrow(const posix_spawn_file_actions_t* actions, int descriptor) {
  if (descriptor < 0) return -1;
  const Closing low(descriptor);
  for (auto& each : borrowed) {
    if (const void* none = nullptr; each.actions.compare_exchange_strong(none, actions)) {
      return each.descriptor = static_cast<int>(
                 kernel(SYS_fcntl, descriptor, F_DUPFD_CLOEXEC, first_private_descriptor));
    }
  }
  return fail(ENOMEM);
}

}  // namespace

FERRY_DEFINE(int, execve, (const char* path, Words arguments, Words environment)) {
  return launch(path, arguments, environment, FERRY_NEXT(execve));
}
FERRY_DEFINE(int, execv, (const char* path, Words arguments)) {
  return ferry_execve(path, arguments, environ);
}

FERRY_DEFINE(int, execvpe, (const char* name, Words arguments, Words environment)) {
  return search(name, [&](const char* path) {
    if (ferry_execve(path, arguments, environment) < 0 && errno != ENOEXEC) return -1;
    const auto count = count_of(arguments);
    auto** words = static_cast<char**>(alloca((count + 3) * sizeof(char*)));
    std::size_t used = 0;
    words[used++] = const_cast<char*>("/bin/sh");
    words[used++] = const_cast<char*>(path);
    for (std::size_t i = 1; i < count; ++i) words[used++] = arguments[i];
    words[used] = nullptr;
    return ferry_execve(words[0], words, environment);
  });
}
FERRY_DEFINE(int, execvp, (const char* name, Words arguments)) {
  return ferry_execvpe(name, arguments, environ);
}

FERRY_DEFINE(int, execveat,
             (int directory, const char* path, Words arguments, Words environment, int /*flags*/)) {
  if (*path == '/' || directory == AT_FDCWD) return ferry_execve(path, arguments, environment);
  Path whole;
  whole.resize(std::snprintf(whole.data(), Path::capacity, "/proc/self/fd/%d%s", directory,
                             *path != '\0' ? "/" : ""));
  return whole.append(path) ? ferry_execve(whole.c_str(), arguments, environment)
                            : fail(ENAMETOOLONG);
}
FERRY_DEFINE(int, fexecve, (int descriptor, Words arguments, Words environment)) {
  return ferry_execveat(descriptor, "", arguments, environment, AT_EMPTY_PATH);
}

// Gathers the words after `first` into `words`, and leaves `more` just past them.
#define FERRY_TAKE_WORDS(first, words, more)                                     \
  va_list more;                                                                  \
  va_start(more, first);                                                         \
  std::size_t count = 1;                                                         \
  while (va_arg(more, char*) != nullptr) ++count;                                \
  va_end(more);                                                                  \
  auto** const words = static_cast<char**>(alloca((count + 1) * sizeof(char*))); \
  (words)[0] = const_cast<char*>(first);                                         \
  va_start(more, first);                                                         \
  for (std::size_t i = 1; i <= count; ++i) (words)[i] = va_arg(more, char*)

FERRY_DEFINE(int, execl, (const char* path, const char* first, ...)) {
  FERRY_TAKE_WORDS(first, words, more);
  va_end(more);
  return ferry_execv(path, words);
}
FERRY_DEFINE(int, execlp, (const char* name, const char* first, ...)) {
  FERRY_TAKE_WORDS(first, words, more);
  va_end(more);
  return ferry_execvp(name, words);
}
FERRY_DEFINE(int, execle, (const char* path, const char* first, ...)) {
  FERRY_TAKE_WORDS(first, words, more);
  const auto* const environment = va_arg(more, char**);
  va_end(more);
  return ferry_execve(path, words, const_cast<Words>(environment));
}

using Actions = posix_spawn_file_actions_t;

FERRY_DEFINE(int, posix_spawn,
             (pid_t * child, const char* path, const Actions* actions,
              const posix_spawnattr_t* settings, Words arguments, Words environment)) {
  const int result =
      launch(path, arguments, environment, [&](const char* real, Words words, Words entries) {
        const int error = FERRY_NEXT(posix_spawn)(child, real, actions, settings, words, entries);
        return error != 0 ? fail(error) : 0;
      });
  return result < 0 ? errno : 0;
}
FERRY_DEFINE(int, posix_spawnp,
             (pid_t * child, const char* name, const Actions* actions,
              const posix_spawnattr_t* settings, Words arguments, Words environment)) {
  const int result = search(name, [&](const char* path) {
    const int error = ferry_posix_spawn(child, path, actions, settings, arguments, environment);
    return error != 0 ? fail(error) : 0;
  });
  return result < 0 ? errno : 0;
}

// glibc would carry these out past the library, so a served file is opened when it is added.
FERRY_DEFINE(int, posix_spawn_file_actions_addopen,
             (Actions * actions, int number, const char* path, int flags, mode_t mode)) {
  const Place place(AT_FDCWD, path);
  if (!place.is_served())
    return FERRY_NEXT(posix_spawn_file_actions_addopen)(actions, number, place.path(), flags, mode);
  const int descriptor = borrow(actions, ferry_openat(AT_FDCWD, path, flags | O_CLOEXEC, mode));
  return descriptor < 0 ? errno : ::posix_spawn_file_actions_adddup2(actions, descriptor, number);
}
FERRY_DEFINE(int, posix_spawn_file_actions_addfchdir_np, (Actions * actions, int directory)) {
  if (const auto handle = handle_of(directory))
    directory = borrow(actions, open_stand_in({handle}));
  return directory < 0 ? errno
                       : FERRY_NEXT(posix_spawn_file_actions_addfchdir_np)(actions, directory);
}
FERRY_DEFINE(int, posix_spawn_file_actions_addchdir_np, (Actions * actions, const char* path)) {
  const Place place(AT_FDCWD, path);
  if (!place.is_served())
    return FERRY_NEXT(posix_spawn_file_actions_addchdir_np)(actions, place.path());
  const int directory = place.exists() ? borrow(actions, open_stand_in(place.subject())) : -1;
  return directory < 0 ? errno : ferry_posix_spawn_file_actions_addfchdir_np(actions, directory);
}
FERRY_DEFINE(int, posix_spawn_file_actions_destroy, (Actions * actions)) {
  for (auto& each : borrowed) {
    if (each.actions != actions) continue;
    kernel(SYS_close, each.descriptor);
    each.actions = nullptr;
  }
  return FERRY_NEXT(posix_spawn_file_actions_destroy)(actions);
}

namespace {

/// The copy stays open, or the loader would take the next with its number for the same library.
[[gnu::noinline]] const char* loadable(const char* path) {
  if (path == nullptr || std::strchr(path, '/') == nullptr || !Place(AT_FDCWD, path).is_served())
    return path;
  const Closing file(ferry_openat(AT_FDCWD, path, O_RDONLY | O_CLOEXEC));
  const int copy = file.get() >= 0 ? copy_into_memory(file.get(), path) : -1;
  static thread_local std::array<char, 32> name;
  std::snprintf(name.data(), name.size(), "/proc/self/fd/%d", copy);
  return name.data();
}

}  // namespace

// It must end in a jump, because the loader searches by who has called.
FERRY_DEFINE(void*, dlopen, (const char* path, int flags)) {
  return FERRY_NEXT(dlopen)(loadable(path), flags);
}
