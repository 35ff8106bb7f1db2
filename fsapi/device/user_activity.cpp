#include "fsapi/device/user_activity.hpp"

#include <fcntl.h>
#include <sys/stat.h>

#include "fsapi/device/bus.hpp"
#include "persistence/base/descriptor.hpp"
#include "persistence/base/result.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

constexpr const char* file_name = "active";

/// GNOME and Phosh have the first, and KDE on X11 the second.
constexpr Bus::Object mutter{"org.gnome.Mutter.IdleMonitor", "/org/gnome/Mutter/IdleMonitor/Core",
                             "org.gnome.Mutter.IdleMonitor"};
constexpr Bus::Object screen_saver{"org.freedesktop.ScreenSaver", "/org/freedesktop/ScreenSaver",
                                   "org.freedesktop.ScreenSaver"};
constexpr Bus::Object logind{"org.freedesktop.login1", "/org/freedesktop/login1",
                             "org.freedesktop.login1.Manager"};

std::optional<Duration> idle_time_of_desktop() {
  Bus session(Bus::Kind::session);
  auto milliseconds = session.call(mutter, "GetIdletime");
  if (!milliseconds) milliseconds = session.call(screen_saver, "GetSessionIdleTime");
  if (milliseconds)
    return std::chrono::milliseconds(std::min<std::uint64_t>(*milliseconds, UINT32_MAX));
  // logind knows only whether all sessions have been idle for long.
  const auto is_idle = Bus(Bus::Kind::system).truth(logind, "IdleHint");
  return is_idle.value_or(true) ? std::nullopt : std::optional(Duration());
}

std::optional<Duration> time_since_noted_action(const fs::path& data) {
  std::error_code missing;
  const auto noted = fs::last_write_time(data / file_name, missing);
  const auto now = fs::file_time_type::clock::now();
  // A time to come is from before the calendar was set back.
  return missing || noted > now ? std::nullopt : std::optional<Duration>(now - noted);
}

}  // namespace

void note_user_action(const fs::path& data) {
  const auto path = data / file_name;
  const Descriptor file(::open(path.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0600));
  // With no data directory, no node is there to hear of it.
  if (!file && errno == ENOENT) return;
  if (!file || ::futimens(file.get(), nullptr) != 0)
    throw Error::from_errno(errno, "cannot write " + path.string());
}

std::optional<Duration> user_idle_time(const fs::path& data) {
  const auto desktop = idle_time_of_desktop();
  const auto noted = time_since_noted_action(data);
  return desktop && noted ? std::min(desktop, noted) : desktop ? desktop : noted;
}

}  // namespace ferry::detail
