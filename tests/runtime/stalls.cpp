// A library that makes a disk or a name server stall, for the process that links or preloads it.
//
// While the file X/stall exists, each write and sync of a file below X/data waits, and X/stalled
// shows that one has. A lookup of a name that starts with "stalled." never ends.
#include <dlfcn.h>
#include <fcntl.h>
#include <netdb.h>
#include <unistd.h>

#include <filesystem>
#include <string>
#include <thread>

namespace {

void wait_for_disk(int descriptor) {
  std::error_code ignored;
  const std::string path =
      std::filesystem::read_symlink("/proc/self/fd/" + std::to_string(descriptor), ignored);
  const auto top = path.rfind("/data/");
  if (top == std::string::npos) return;
  const auto switch_path = path.substr(0, top) + "/stall";
  if (!std::filesystem::exists(switch_path, ignored)) return;
  ::close(::open((switch_path + "ed").c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0600));
  while (std::filesystem::exists(switch_path, ignored))
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
}

template <class Function>
Function* next(Function* /*ours*/, const char* name) {
  return reinterpret_cast<Function*>(::dlsym(RTLD_NEXT, name));
}

}  // namespace

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): libc's names are reserved
extern "C" {

ssize_t write(int descriptor, const void* data, size_t size) {
  static auto* const real = next(write, "write");
  wait_for_disk(descriptor);
  return real(descriptor, data, size);
}

ssize_t pwrite(int descriptor, const void* data, size_t size, off_t offset) {
  static auto* const real = next(pwrite, "pwrite64");
  wait_for_disk(descriptor);
  return real(descriptor, data, size, offset);
}

int fsync(int descriptor) {
  static auto* const real = next(fsync, "fsync");
  wait_for_disk(descriptor);
  return real(descriptor);
}

int fdatasync(int descriptor) {
  static auto* const real = next(fdatasync, "fdatasync");
  wait_for_disk(descriptor);
  return real(descriptor);
}

int getaddrinfo(const char* host, const char* service, const addrinfo* hints, addrinfo** found) {
  static auto* const real = next(getaddrinfo, "getaddrinfo");
  while (host != nullptr && std::string_view(host).starts_with("stalled.")) ::pause();
  return real(host, service, hints, found);
}
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
