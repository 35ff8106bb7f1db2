#pragma once

#include <cstring>

#include "fsapi/undo/undo_log.hpp"

namespace ferry::test {

/// A file that knows what a power cut may leave of it: any of its versions since the last flush.
class VolatileFile final : public detail::Undoable,
                           public std::enable_shared_from_this<VolatileFile> {
 public:
  template <class T = void>
  using Result = detail::Result<T>;

  VolatileFile(std::string name, std::string bytes)
      : name_(std::move(name)), versions_{std::move(bytes)} {}

  [[nodiscard]] const std::string& bytes() const { return versions_.back(); }
  [[nodiscard]] std::size_t versions() const { return versions_.size(); }

  void cut_power(std::size_t surviving_version) {
    versions_ = {versions_.at(surviving_version)};
    is_older_than_boot_ = true;
  }

  [[nodiscard]] std::uint64_t size() const override { return bytes().size(); }

  Result<std::size_t> read(std::uint64_t offset, std::span<std::byte> buffer) override {
    if (offset >= size()) return 0;
    return bytes().copy(reinterpret_cast<char*>(buffer.data()), buffer.size(), offset);
  }

  Result<> write(std::uint64_t offset, std::span<const std::byte> data) override {
    auto& changed = change(std::max(size(), offset + data.size()));
    std::memcpy(changed.data() + offset, data.data(), data.size());
    return {};
  }

  Result<std::uint64_t> write_as(const std::optional<detail::Author>& author, std::uint64_t offset,
                                 std::span<const std::byte> data, bool appends) override {
    if (author) return undo_log->write(*author, shared_from_this(), offset, data, appends);
    undo_log->seal_appends(*this);
    return Content::write_as(author, offset, data, appends);
  }

  Result<> resize(std::uint64_t new_size) override {
    change(new_size);
    return {};
  }

  Result<> flush() override {
    versions_ = {bytes()};
    return {};
  }

  std::string identity() override { return name_; }
  bool is_blank(detail::Range range) override {
    return bytes().find_first_not_of('\0', range.begin) >= range.end;
  }
  [[nodiscard]] bool is_older_than_boot() const override { return is_older_than_boot_; }

  detail::UndoLog* undo_log = nullptr;

 private:
  std::string& change(std::uint64_t new_size) {
    is_older_than_boot_ = false;
    versions_.push_back(bytes());
    versions_.back().resize(new_size);
    return versions_.back();
  }

  std::string name_;
  std::vector<std::string> versions_;
  bool is_older_than_boot_ = false;
};

}  // namespace ferry::test
