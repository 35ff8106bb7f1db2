#include "offload/launcher/path_relay.hpp"

#include "offload/launcher/launch/protocol.hpp"
#include "offload/launcher/launcher.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::detail {

namespace fs = std::filesystem;

LocalPaths::Relayed start_path_relay() {
  std::string directory;
  // The first is the user's own, and nothing that cleans up or searches /tmp walks into it.
  for (const char* parent :
       {std::getenv("XDG_RUNTIME_DIR"), std::getenv("TMPDIR"), static_cast<char*>(nullptr)}) {
    directory =
        fs::path(parent != nullptr && *parent == '/' ? parent : "/tmp") / "ferry-paths-XXXXXX";
    if (::mkdtemp(directory.data()) != nullptr) break;
    if (parent == nullptr) throw Error::from_errno(errno, "cannot make " + directory);
  }
  try {
    Launcher::Streams nowhere;
    for (auto& each : nowhere) each = Descriptor(::open("/dev/null", O_RDWR | O_CLOEXEC));
    auto launcher = std::make_shared<Launcher>(Launcher::Command{.relays_on = directory}, nowhere);
    auto socket = take_relay_socket(launcher->socket());
    return {directory, std::move(socket), std::move(launcher)};
  } catch (const Error&) {
    ::rmdir(directory.c_str());
    throw;
  }
}

LocalPaths::Relayed ask_sandbox_for_path_relay() {
  static const Descriptor relay(launch::sandbox_relay_descriptor);
  send_all(relay, "m");
  return {launch::sandbox_relay_directory, take_relay_socket(relay), nullptr};
}

}  // namespace ferry::detail
