#include "persistence/objects/clients/imap_reply.hpp"

#include <utility>

#include "persistence/base/paths.hpp"
#include "persistence/objects/clients/text.hpp"

namespace ferry::detail {
namespace {

/// An atom, a string or a literal, or the start of a list.
struct Token {
  std::string text;
  int depth = 0;  ///< How many lists it is in.
};

/// Splits the responses in `text` into tokens, as RFC 3501 writes them.
class Scanner {
 public:
  explicit Scanner(std::string_view text) : rest_(text) {}

  [[nodiscard]] bool is_done() const { return rest_.empty(); }

  /// The tokens of the next response, if it is a whole FETCH; otherwise none.
  std::vector<Token> next_fetch() {
    const auto line = rest_.substr(0, rest_.find('\n'));
    const auto verb = after(after(line, " "), " ");
    if (!line.starts_with("* ") ||
        !lower_case(std::string(verb.substr(0, 6))).starts_with("fetch ")) {
      rest_ = after(rest_, "\n");
      return {};
    }
    std::vector<Token> tokens;
    int depth = 0;
    while (!rest_.empty() && !rest_.starts_with('\n')) {
      const char first = rest_.front();
      if (first == '(') tokens.push_back({"(", depth++});
      if (first == ')') --depth;
      if (std::string_view("() \r").find(first) != std::string_view::npos) {
        rest_.remove_prefix(1);
      } else {
        tokens.push_back({first == '"' ? quoted() : first == '{' ? literal() : atom(), depth});
      }
    }
    rest_ = after(rest_, "\n");
    return depth == 0 ? tokens : std::vector<Token>();
  }

 private:
  std::string take(std::size_t count) {
    const auto taken = rest_.substr(0, count);
    rest_.remove_prefix(taken.size());
    return std::string(taken);
  }

  std::string atom() { return take(rest_.find_first_of("() \r\n")); }

  std::string literal() {
    const auto size = number_from(rest_.substr(1)).value_or(0);
    rest_ = after(rest_, "\n");
    return take(size);
  }

  std::string quoted() {
    std::string text;
    for (take(1); !rest_.empty() && !rest_.starts_with('\n');) {
      const auto each = take(1);
      if (each == "\"") break;
      text += each == "\\" ? take(1) : each;
    }
    return text;
  }

  std::string_view rest_;
};

Fetched message_in(const std::vector<Token>& tokens) {
  Fetched message;
  // The outer list has names and values in turn.
  bool is_name = true;
  for (std::size_t at = 0; at + 1 < tokens.size(); ++at) {
    if (tokens[at].depth != 1 || !std::exchange(is_name, !is_name)) continue;
    const auto name = lower_case(tokens[at].text);
    if (name == "uid") message.uid = number_from(tokens[at + 1].text).value_or(0);
    if (name == "internaldate") message.received = tokens[at + 1].text;
    // An envelope is a list that starts with the date and the subject.
    if (name == "envelope" && at + 3 < tokens.size()) {
      message.subject = tokens[at + 3].text;
      message.has_envelope = true;
    }
  }
  return message;
}

}  // namespace

std::vector<Fetched> parse_fetched(const std::vector<std::string>& lines) {
  std::string text;
  for (const auto& line : lines) (text += line) += "\r\n";
  std::vector<Fetched> messages;
  for (Scanner scanner(text); !scanner.is_done();) {
    if (auto message = message_in(scanner.next_fetch()); message.uid != 0) {
      messages.push_back(std::move(message));
    }
  }
  return messages;
}

}  // namespace ferry::detail
