#pragma once

#include <filesystem>
#include <string>

#include "photo/program/child.hpp"

namespace photo {

/// A `ferry serve` on loopback that stands in for another machine and leaves nothing behind.
/// It ends with the thread that made it.
class SecondNode {
 public:
  /// Returns once the node serves, with the actors of `library`.
  explicit SecondNode(const std::filesystem::path& library);

  [[nodiscard]] const std::string& token() const { return token_; }
  [[nodiscard]] const std::string& address() const { return address_; }

 private:
  struct TemporaryDirectory {
    TemporaryDirectory();
    TemporaryDirectory(const TemporaryDirectory&) = delete;
    ~TemporaryDirectory();
    std::filesystem::path path;
  };

  std::string expect_line(Child& child) const;

  TemporaryDirectory directory_;
  Child server_;
  std::string address_;
  std::string token_;
};

}  // namespace photo
