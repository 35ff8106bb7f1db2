#pragma once

#include <termios.h>

#include <optional>
#include <string>

#include "offload/control/protocol.hpp"

namespace ferry::cli {

/// The size of the terminal that standard input and output are, if this command is in its
/// foreground.
std::optional<detail::TerminalSize> own_terminal();

/// Passes every key on unchanged for as long as it lasts, as the job's terminal does the editing.
class RawTerminal {
 public:
  enum class Escape : std::uint8_t { none, leave, detach };

  RawTerminal();
  RawTerminal(const RawTerminal&) = delete;
  RawTerminal& operator=(const RawTerminal&) = delete;
  ~RawTerminal();

  /// Takes the escapes out of what was typed. As in ssh, each is a ~ at the start of a line and one
  /// more key: . to leave, d to detach, or ~ for a ~.
  Escape filter(std::string& typed);

 private:
  termios before_{};
  bool is_at_line_start_ = true;
  bool has_tilde_ = false;
};

}  // namespace ferry::cli
