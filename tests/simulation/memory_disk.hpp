#pragma once

#include <cstring>

#include "fsapi/ranges/content.hpp"

namespace ferry::test {

using namespace detail;

/// A file on its home's disk, which runs the authority's disk operations as HomeDisk does.
class MemoryDisk final : public Content {
 public:
  explicit MemoryDisk(std::string bytes) : bytes_(std::move(bytes)) {}

  [[nodiscard]] const std::string& bytes() const { return bytes_; }
  [[nodiscard]] std::uint64_t size() const override { return bytes_.size(); }

  Result<std::size_t> read(std::uint64_t offset, std::span<std::byte> buffer) override {
    if (offset >= size()) return 0;
    return bytes_.copy(reinterpret_cast<char*>(buffer.data()), buffer.size(), offset);
  }

  Result<> write(std::uint64_t offset, std::span<const std::byte> data) override {
    bytes_.resize(std::max(size(), offset + data.size()));
    std::memcpy(bytes_.data() + offset, data.data(), data.size());
    return {};
  }

  void load(Grant& grant) const {
    grant.size = size();
    for (const auto& range : grant.fetched.inside({0, size()})) {
      grant.data.push_back({range.begin, bytes_.substr(range.begin, range.size())});
    }
  }

  Stored run(const WriteBack& store) {
    for (const auto& [offset, bytes] : store.extents) {
      value_or_throw(write(offset, std::as_bytes(std::span(bytes))));
    }
    return {};
  }

  Done run(const Command& command) {
    if (command.action == Action::update) run(WriteBack{{{command.number, command.bytes}}});
    if (command.action == Action::truncate) bytes_.resize(command.number);
    return {.ticket = command.ticket, .report = {.attributes = {.size = size()}}};
  }

 private:
  std::string bytes_;
};

}  // namespace ferry::test
