#include "offload/cli/terminal.hpp"

#include <sys/ioctl.h>
#include <unistd.h>

#include <utility>

namespace ferry::cli {

std::optional<detail::TerminalSize> own_terminal() {
  winsize window{};
  if (::tcgetpgrp(STDIN_FILENO) != ::getpgrp() || ::ioctl(STDOUT_FILENO, TIOCGWINSZ, &window) != 0)
    return std::nullopt;
  return detail::TerminalSize{window.ws_row, window.ws_col};
}

RawTerminal::RawTerminal() {
  ::tcgetattr(STDIN_FILENO, &before_);
  auto raw = before_;
  ::cfmakeraw(&raw);
  ::tcsetattr(STDIN_FILENO, TCSADRAIN, &raw);
}

RawTerminal::~RawTerminal() { ::tcsetattr(STDIN_FILENO, TCSADRAIN, &before_); }

RawTerminal::Escape RawTerminal::filter(std::string& typed) {
  for (const char key : std::exchange(typed, {})) {
    if (std::exchange(has_tilde_, false)) {
      if (key == '.') return Escape::leave;
      if (key == 'd') return Escape::detach;
      if (key != '~') typed += '~';
    } else if (is_at_line_start_ && key == '~') {
      has_tilde_ = true;
      continue;
    }
    typed += key;
    is_at_line_start_ = key == '\r' || key == '\n';
  }
  return Escape::none;
}

}  // namespace ferry::cli
