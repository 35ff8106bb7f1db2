// The signals that end a batch cut nothing short: each wait looks for them.
#pragma once

#include <atomic>
#include <csignal>
#include <stdexcept>

namespace photo {

struct Interrupted : std::runtime_error {
  Interrupted() : std::runtime_error("interrupted") {}
};

/// Set once SIGINT, SIGTERM or SIGHUP has come.
inline std::atomic<bool> interrupted = false;

inline void defer_interruptions() {
  const auto note = [](int /*signal*/) { interrupted = true; };
  std::signal(SIGINT, note);
  std::signal(SIGTERM, note);
  // Under nohup a hang-up has to stay ignored.
  if (std::signal(SIGHUP, SIG_IGN) != SIG_IGN) std::signal(SIGHUP, note);
  // These should fail one write, not end the process beside its part files.
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
}

}  // namespace photo
