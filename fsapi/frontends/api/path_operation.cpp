#include "fsapi/frontends/api/path_operation.hpp"

#include "actors/runtime/activation.hpp"
#include "actors/runtime/runtime.hpp"
#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

/// The caches that the task on this thread has revalidated since it last learnt anything from
/// another actor. Until it does, nothing can have told it of a change that they do not show.
class RevalidatedCaches {
 public:
  /// Returns whether `cache` is new among them.
  static bool add(const std::shared_ptr<FileSystem>& cache) {
    const auto* activation = Activation::current();
    if (activation == nullptr || !activation->task()) return true;
    thread_local RevalidatedCaches own;
    const auto& task = activation->task();
    const auto inputs = task->inputs();
    if (own.task_.lock() != task || own.inputs_ != inputs) {
      own.task_ = task;
      own.inputs_ = inputs;
      own.caches_.clear();
    }
    std::erase_if(own.caches_, [](const auto& each) { return each.expired(); });
    const auto is_it = [&](const auto& each) { return each.lock() == cache; };
    if (std::ranges::any_of(own.caches_, is_it)) return false;
    own.caches_.push_back(cache);
    return true;
  }

 private:
  std::weak_ptr<Incarnation> task_;
  std::uint64_t inputs_ = 0;
  std::vector<std::weak_ptr<FileSystem>> caches_;
};

}  // namespace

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
      if (!is_stale || attempt == limits::open_attempts) throw;
      subtree_.notice_stale_inode();
    }
  }
}

void PathOperation::check_writable() const {
  if (subtree_.access() != Access::read_write) throw granted_read_only();
}

PathEnd PathOperation::walk_to_entry(const std::string& path, int if_no_entry) {
  auto end = after_revalidating([&] { return walk(path, LastSymlink::keep); });
  if (!end.is_entry()) refuse(if_no_entry);
  return end;
}

std::function<bool()> PathOperation::begin_revalidating() {
  if (std::exchange(has_revalidated_, true) || !RevalidatedCaches::add(root_.file_system)) {
    return nullptr;
  }
  return file_system().revalidate();
}

}  // namespace ferry::detail
