// The heap may be damaged or locked by the time that this code runs. So it allocates nothing until
// the backtrace is recorded, and reads the symbol tables itself.
#include "offload/workers/crash_handler.hpp"

#include <cxxabi.h>
#include <dlfcn.h>
#include <execinfo.h>
#include <fcntl.h>
#include <fmt/core.h>
#include <link.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/time.h>

#include <csignal>
#include <cstring>
#include <span>

#include "persistence/base/descriptor.hpp"

namespace ferry::detail {
namespace {

constexpr std::array fatal_signals{SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGABRT, SIGTRAP, SIGSYS};
constexpr std::size_t most_frames = 32;
/// For the backtrace. If that is not done by then, the process ends with what it has.
constexpr itimerval patience{{}, {0, 250'000}};

WorkerState* state = nullptr;
std::atomic_flag is_crashing;

struct StackFrame {
  const char* object = "?";
  std::uintptr_t offset = 0;  ///< In the object, as addr2line takes it.
  const char* function = nullptr;
};

/// The result points into a mapping that is never undone, as the process is about to end.
const char* function_at(const char* path, std::uintptr_t offset) {
  const Descriptor file(::open(path, O_RDONLY | O_CLOEXEC));
  if (file.get() < 0) return nullptr;
  const auto size = ::lseek(file.get(), 0, SEEK_END);
  const auto* bytes = static_cast<const char*>(
      ::mmap(nullptr, static_cast<std::size_t>(size), PROT_READ, MAP_PRIVATE, file.get(), 0));
  if (bytes == MAP_FAILED) return nullptr;
  const auto& header = *reinterpret_cast<const ElfW(Ehdr)*>(bytes);
  const std::span sections(reinterpret_cast<const ElfW(Shdr)*>(bytes + header.e_shoff),
                           header.e_shnum);
  for (const auto& section : sections) {
    if (section.sh_type != SHT_SYMTAB && section.sh_type != SHT_DYNSYM) continue;
    for (const auto& symbol :
         std::span(reinterpret_cast<const ElfW(Sym)*>(bytes + section.sh_offset),
                   section.sh_size / sizeof(ElfW(Sym)))) {
      if (ELF32_ST_TYPE(symbol.st_info) == STT_FUNC && offset - symbol.st_value < symbol.st_size)
        return bytes + sections[section.sh_link].sh_offset + symbol.st_name;
    }
  }
  return nullptr;
}

StackFrame frame_at(char* address) {
  dl_find_object found{};
  if (::_dl_find_object(address, &found) != 0)
    return {"?", reinterpret_cast<std::uintptr_t>(address)};
  const auto& object = *found.dlfo_link_map;
  // NOLINTNEXTLINE(performance-no-int-to-ptr): the kernel gives the program's path as a number
  const auto* program = reinterpret_cast<const char*>(::getauxval(AT_EXECFN));
  const auto* path = *object.l_name != '\0' ? object.l_name : program;
  const auto offset = reinterpret_cast<std::uintptr_t>(address) - object.l_addr;
  const char* slash = std::strrchr(path, '/');
  return {slash != nullptr ? slash + 1 : path, offset, function_at(path, offset)};
}

/// Whether the function is one through which Ferry calls an actor's code. A handler may be inlined
/// in it, but what is further out is the same for all.
bool is_dispatch(std::string_view mangled) {
  return std::ranges::any_of(
      std::array{"6detail9Signature", "6detail13TypedBehavior", "6detail10Activation"},
      [&](const char* part) { return mangled.find(part) != std::string_view::npos; });
}

void write_backtrace(std::span<const StackFrame> frames) {
  auto* next = state->backtrace.data();
  const auto* end = next + state->backtrace.size() - 1;
  for (std::size_t index = 0; index < frames.size(); ++index) {
    const auto& [object, offset, function] = frames[index];
    next =
        fmt::format_to_n(next, static_cast<std::size_t>(end - next), "\n  #{} {:.400} ({}+{:#x})",
                         index, function != nullptr ? function : "?", object, offset)
            .out;
  }
  *next = '\0';
}

/// Leaves out the innermost `skipped` frames, besides its own. The one after those was interrupted
/// if `is_signal`, and all others have made a call.
[[gnu::noinline]] void record_backtrace(int skipped, bool is_signal) {
  std::array<void*, most_frames> addresses{};
  const int count = ::backtrace(addresses.data(), addresses.size());
  std::array<StackFrame, most_frames> frames{};
  std::size_t used = 0;
  for (int index = skipped + 1; index < count; ++index) {
    // A return address may lie just past the end of the function that has called.
    const int back = is_signal && used == 0 ? 0 : 1;
    const auto& frame = frames.at(used++) =
        frame_at(static_cast<char*>(addresses.at(index)) - back);
    if (frame.function != nullptr && is_dispatch(frame.function)) break;
  }
  write_backtrace(std::span(frames).first(used));
  for (auto& frame : std::span(frames).first(used)) {
    const char* readable =
        frame.function != nullptr && std::string_view(frame.function).starts_with("_Z")
            ? abi::__cxa_demangle(frame.function, nullptr, nullptr, nullptr)
            : nullptr;
    if (readable != nullptr) frame.function = readable;
  }
  write_backtrace(std::span(frames).first(used));
}

/// Returns only on the first thread that calls it.
void begin_crash() {
  while (is_crashing.test_and_set()) ::pause();
  TurnTable::note_crash();
}

void limit_time() {
  std::signal(SIGALRM, SIG_DFL);
  ::setitimer(ITIMER_REAL, &patience, nullptr);
}

void on_fatal_signal(int number) {
  begin_crash();
  state->summary.signal = number;
  limit_time();
  record_backtrace(2, true);
  std::signal(number, SIG_DFL);
  std::raise(number);
}

}  // namespace

void record_crashes_in(WorkerState& worker_state) {
  state = &worker_state;
  // The first call loads the unwinder, which allocates.
  std::array<void*, 1> unused{};
  ::backtrace(unused.data(), 1);
  struct sigaction action{};
  action.sa_handler = on_fatal_signal;
  action.sa_flags = SA_ONSTACK;
  // A second fault, within the handler, then ends the process at once.
  sigemptyset(&action.sa_mask);
  for (const int number : fatal_signals) sigaddset(&action.sa_mask, number);
  for (const int number : fatal_signals) ::sigaction(number, &action, nullptr);
  std::set_new_handler([] {
    begin_crash();
    state->summary.is_out_of_memory = 1;
    limit_time();
    record_backtrace(1, false);
    std::_Exit(1);
  });
}

void intercept_exit() {
  ::on_exit(
      [](int status, void*) {
        begin_crash();
        std::fflush(nullptr);
        record_backtrace(2, false);
        std::_Exit(status);
      },
      nullptr);
}

}  // namespace ferry::detail
