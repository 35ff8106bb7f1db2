#pragma once

#include "actors/runtime/system_actor.hpp"
#include "fsapi/frontends/api/call_recorder.hpp"
#include "fsapi/vfs/path_walker.hpp"

namespace ferry::detail {

/// What all calls of a Directory have in common. It starts the call again if an inode goes stale
/// under it, names the call in its errors, has it recorded or replayed, and keeps a cache from
/// answering with what a program on the directory's home has changed since.
class PathOperation {
 public:
  /// `action` is such as "remove a/b".
  PathOperation(Subtree& subtree, DirectoryCall call, std::string action);

  /// Runs `step`, and records `answer`, which is by default none. In a replay it does neither, and
  /// returns the answer of the earlier run.
  std::optional<Payload> run(const std::function<void()>& step,
                             const std::function<Payload()>& answer = nullptr);
  /// Runs a step that changes something.
  void change(const std::function<void()>& step);
  /// Runs a step that changes nothing, and returns its answer or that of an earlier run.
  template <class Answer>
  Answer look(const std::function<Answer()>& step) {
    Answer answer;
    const auto replayed =
        run([&] { answer = while_revalidating(step); }, [&] { return encode(answer); });
    return replayed ? read_message<Answer>(*replayed) : answer;
  }

  [[nodiscard]] bool is_recorded() const { return recorder_.task() != nullptr; }
  /// See CallRecorder.
  [[nodiscard]] bool was_half_done() const { return recorder_.was_half_done(); }
  /// Whether the caller may go on before the directory's home has answered.
  [[nodiscard]] bool may_run_ahead() const { return recorder_.uses_permits(); }

  // The rest is for steps.

  [[nodiscard]] const Subtree::Root& root() const { return root_; }
  [[nodiscard]] FileSystem& file_system() const { return *root_.file_system; }
  [[nodiscard]] std::shared_ptr<FileSystem> shared_file_system() const { return root_.file_system; }
  void check_writable() const;

  [[nodiscard]] PathEnd walk(const std::string& path, LastSymlink last) const {
    return walk_path(file_system(), root_.ino, path, last);
  }
  [[nodiscard]] FileSystem::Found find_existing(const std::string& path,
                                                LastSymlink last = LastSymlink::follow) const {
    return detail::find_existing(file_system(), root_.ino, path, last);
  }
  /// Revalidates, and finds the entry that a change is about. A path that names no entry, such as
  /// ".", fails with the errno `if_no_entry`.
  PathEnd walk_to_entry(const std::string& path, int if_no_entry);

  /// Runs a step that changes nothing, while the cache is checked with its home. If the cache then
  /// proves to have been stale, the step runs again.
  template <class Step>
  auto while_revalidating(const Step& step) {
    const auto has_dropped_any = begin_revalidating();
    if (!has_dropped_any) return step();
    auto result = as_result(step);
    if (has_dropped_any()) return step();
    return value_or_throw(std::move(result));
  }

 private:
  /// As FileSystem::revalidate(), or null if that is not needed again.
  std::function<bool()> begin_revalidating();
  void run_until_not_stale(const std::function<void()>& step);

  Subtree& subtree_;
  std::string action_;
  CallRecorder recorder_;
  Subtree::Root root_;
  bool has_revalidated_ = false;
};

}  // namespace ferry::detail
