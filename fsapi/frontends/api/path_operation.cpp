#include "fsapi/frontends/api/path_operation.hpp"

#include "actors/runtime/activation.hpp"
#include "actors/runtime/runtime.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {

PathOperation::PathOperation(Subtree& subtree, DirectoryCall call, std::string action)
    : subtree_(subtree), action_(std::move(action)), recorder_(subtree, std::move(call)) {}

std::optional<Payload> PathOperation::run(const std::function<void()>& step,
                                          const std::function<Payload()>& answer) {
  if (auto replayed = recorder_.replayed()) return replayed;
  recorder_.begin();
  try {
    within(action_, [&] { run_until_not_stale(step); });
  } catch (const Error& error) {
    recorder_.threw(error);
    throw;
  }
  recorder_.returned(answer ? answer : [] { return encode(true); });
  return std::nullopt;
}

void PathOperation::change(const std::function<void()>& step) {
  run([&] {
    check_writable();
    step();
  });
}

// Another user may remove or replace an inode between the walk to it and its use.
void PathOperation::run_until_not_stale(const std::function<void()>& step) {
  for (int attempt = 1;; ++attempt) {
    try {
      root_ = subtree_.root();
      return step();
    } catch (const Error& error) {
      const bool is_stale = error.os_error() == ESTALE && error.code() != Errc::denied;
      const bool is_lost = error.code() == Errc::unreachable ||
                           (error.code() == Errc::denied && error.os_error() == EIO);
      if (attempt == limits::open_attempts) throw;
      if (is_lost && subtree_.notice_lost_home()) continue;
      if (!is_stale) throw;
      subtree_.notice_stale_inode();
    }
  }
}

void PathOperation::check_writable() const {
  if (subtree_.access() != Access::read_write) throw granted_read_only();
}

PathEnd PathOperation::walk_to_entry(const std::string& path, int if_no_entry) {
  auto end = while_revalidating([&] { return walk(path, LastSymlink::keep); });
  if (!end.is_entry()) refuse(if_no_entry);
  return end;
}

std::function<bool()> PathOperation::begin_revalidating() {
  if (std::exchange(has_revalidated_, true)) return nullptr;
  const auto* activation = Activation::current();
  if (activation == nullptr || !activation->task()) {
    return file_system().revalidate(Inputs::all_until(Clock::now()));
  }
  // A task's messages bring the disk version of its own home, which says nothing of other nodes.
  const auto inputs = activation->task()->inputs();
  return file_system().revalidate(recorder_.uses_permits() ? inputs
                                                           : Inputs::all_until(inputs.latest));
}

}  // namespace ferry::detail
