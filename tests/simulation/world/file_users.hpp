#pragma once

#include "tests/linearizability/checker.hpp"
#include "tests/linearizability/file_model.hpp"
#include "tests/simulation/world/world.hpp"

namespace ferry::test {

/// The apps of all nodes, as they read and write one file. A write counts from its start until its
/// home has it. One that fails may take effect at any later time, or never.
class FileUsers {
 public:
  FileUsers(World& world, Dice& dice) : world_(world), dice_(dice) {}

  void use(std::size_t node) {
    if (!world_.nodes[node] || running_[node]) return;
    const bool writes = dice_.percent(node == device ? 60 : 15) && failed_writes_ < 3;
    const auto offset = dice_.below(4);
    FileCall call{FileCall::Kind::read_at, 0, 5};
    if (writes)
      call = {FileCall::Kind::write_at, offset, 0,
              std::string(2, static_cast<char>('A' + dice_.below(58)))};
    running_[node] = {node, tick(), Duration::max(), call};

    auto& overlay = world_.nodes[node]->overlay;
    if (!writes) {
      return overlay.start(
          shared_file,
          {{.kind = Operation::Kind::read}, std::string(5, '?'), [this, node](Overlay::Call& read) {
             running_[node]->call.bytes = read.bytes;
             finish(node, read.operation.result->has_value());
           }});
    }
    overlay.start(
        shared_file,
        {{.kind = Operation::Kind::write, .offset = offset},
         call.bytes,
         [this, node, &overlay](Overlay::Call& write) {
           if (!*write.operation.result) return finish(node, false);
           overlay.start(
               shared_file,
               {{.kind = Operation::Kind::command}, {}, [this, node](Overlay::Call& settle) {
                  finish(node, settle.operation.result->has_value());
                }});
         }});
  }

  void crashed(std::size_t node) {
    if (running_[node]) finish(node, false);
  }

  [[nodiscard]] bool are_idle() const {
    return std::ranges::none_of(running_, [](const auto& call) { return call.has_value(); });
  }

  [[nodiscard]] testing::AssertionResult verdict() const {
    return is_linearizable(history_, World::first_content);
  }

 private:
  Duration tick() { return Duration(++ticks_); }

  void finish(std::size_t node, bool worked) {
    auto timed = *std::exchange(running_[node], std::nullopt);
    if (worked) timed.ended = tick();
    const bool writes = timed.call.kind == FileCall::Kind::write_at;
    if (worked || writes) history_.push_back(timed);
    if (!worked && writes) ++failed_writes_;
  }

  World& world_;
  Dice& dice_;
  std::array<std::optional<Timed<FileCall>>, node_count> running_;
  History<FileCall> history_;
  std::size_t failed_writes_ = 0;
  std::int64_t ticks_ = 0;
};

}  // namespace ferry::test
