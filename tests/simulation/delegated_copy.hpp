#pragma once

#include "fsapi/ranges/replica.hpp"
#include "tests/simulation/memory_disk.hpp"
#include "tests/simulation/timeline.hpp"

namespace ferry::test {

/// Stands for the delegation tier: one mount's cache of a file, with its server. It makes one call
/// at a time, and uses its own copy of the file while it has a delegation.
class DelegatedCopy {
 public:
  /// `step_home` must be called after each input to `home`, and must call step().
  DelegatedCopy(Timeline& timeline, Dice& dice, Replica& home, const MemoryDisk& disk,
                Timeline::Event step_home)
      : timeline_(timeline),
        dice_(dice),
        home_(home),
        disk_(disk),
        step_home_(std::move(step_home)) {}

  /// Starts a read or a write. `operation` gets its result when the call returns.
  void start(Operation& operation) {
    if (held_ >= operation.mode()) {
      use_copy(operation);
    } else if (is_recalling_) {
      later([this, &operation] { start(operation); });
    } else {
      caller_ = &operation;
      at_server_ = operation;
      at_server_.is_for_cache = true;
      home_.submit(at_server_, timeline_.now());
    }
    step_home_();
  }

  void step() {
    if (caller_ != nullptr && at_server_.result && at_server_.section == nullptr) {
      result_ = at_server_.result;
      if (held_) copy_ = disk_;
      ask_for_delegation();
    }
    if (caller_ != nullptr && at_server_.result) std::exchange(caller_, nullptr)->result = result_;
    if (const auto mode = home_.wanted_recall(); mode && !std::exchange(is_recalling_, true)) {
      later([this, mode] { recall(*mode); });
    }
  }

  [[nodiscard]] std::size_t calls_on_copy() const { return calls_on_copy_; }

 private:
  void later(Timeline::Event event) {
    timeline_.at(timeline_.now() + 10ms + dice_.up_to(100ms), std::move(event));
  }

  void use_copy(Operation& operation) {
    ++calls_on_copy_;
    if (operation.mode() == Mode::read) {
      operation.result = copy_.read(operation.offset, operation.buffer);
      return;
    }
    operation.result = copy_.write_as({}, operation.offset, operation.data, false);
    const auto* bytes = reinterpret_cast<const char*>(operation.data.data());
    deferred_.push_back({operation.offset, {bytes, operation.data.size()}});
  }

  void ask_for_delegation() {
    const auto mode =
        home_.delegable(dice_.percent(50) ? Mode::read : Mode::write, timeline_.now());
    if (!mode) return;
    delegating_ = {*mode, {}, [this] {
                     home_.delegate(delegating_.mode);
                     held_ = std::max(held_, std::optional(delegating_.mode));
                     copy_ = disk_;
                     return Result<>();
                   }};
    at_server_ = {.kind = Operation::Kind::section, .section = &delegating_, .is_for_cache = true};
    home_.submit(at_server_, timeline_.now());
  }

  void recall(Mode mode) {
    // A recall waits for the call that the server is running.
    if (caller_ != nullptr) return later([this, mode] { recall(mode); });
    for (const auto& [offset, bytes] : std::exchange(deferred_, {})) {
      Operation write{.kind = Operation::Kind::write,
                      .offset = offset,
                      .data = std::as_bytes(std::span(bytes)),
                      .is_for_cache = true};
      home_.submit(write, timeline_.now());
      require(write.result.has_value(), "the home replica has lost rights that it had delegated");
    }
    held_ = mode == Mode::read && held_ ? std::optional(Mode::read) : std::nullopt;
    is_recalling_ = false;
    home_.recalled(mode, timeline_.now());
    step_home_();
  }

  Timeline& timeline_;
  Dice& dice_;
  Replica& home_;
  const MemoryDisk& disk_;
  Timeline::Event step_home_;

  std::optional<Mode> held_;
  MemoryDisk copy_{""};
  std::vector<Extent> deferred_;
  std::size_t calls_on_copy_ = 0;
  bool is_recalling_ = false;

  Operation* caller_ = nullptr;  ///< Set while the server runs a call.
  Operation at_server_;
  std::optional<Result<std::uint64_t>> result_;
  Operation::Section delegating_;
};

}  // namespace ferry::test
