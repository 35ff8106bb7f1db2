#include "offload/transfer/move.hpp"

#include "offload/transfer/copy.hpp"
#include "offload/transfer/copy_plan.hpp"
#include "offload/transfer/remove.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

/// Returns false if the two are on different file systems.
bool try_to_rename(const CopyRoot& root) try {
  if (root.from.origin != root.to.origin) return false;
  rename_entry(root.from, root.to);
  return true;
} catch (const Error& error) {
  if (error.os_error() == EXDEV) return false;
  throw Error(error).within("cannot move " + root.from.spelling);
}

/// The target may be the source under another name, such as that of a share.
void check_target(const CopyRoot& root) {
  if (!root.status.is_directory()) return;
  const auto target = look_up(root.to, LastSymlink::keep, "write");
  if (target && target->is_directory() && target->is_same_as(root.status))
    throw root.from.failure("move",
                            {Errc::invalid_argument, root.to.spelling + " is the same directory"});
}

}  // namespace

CopyResult move(const std::vector<CopyRoot>& roots, CopyOptions options,
                const std::function<void(const VolumePath& target)>& make_durable) {
  std::vector<CopyRoot> to_copy;
  std::vector<std::string> failures;
  for (const auto& root : roots) {
    auto failure = failure_to([&] {
      if (try_to_rename(root)) return;
      check_target(root);
      to_copy.push_back(root);
    });
    if (failure) failures.push_back(std::move(*failure));
  }

  Mutex mutex;
  std::map<std::string, EntryStatus> copied;
  options.keeps_metadata = true;
  options.on_copied = [&](const VolumePath& from, const EntryStatus& status) {
    const MutexLock lock(mutex);
    copied[from.spelling] = status;
  };
  auto result = copy(to_copy, options);
  std::ranges::move(failures, std::back_inserter(result.failures));
  if (!to_copy.empty()) {
    const auto& first = to_copy.front();
    const bool is_enough = to_copy.size() == 1 && !first.status.is_symlink();
    make_durable(is_enough ? first.to : first.to.above());
  }

  for (auto& root : to_copy) {
    if (root.from.is_share()) root.from.volume = options.reopen(root.from);
    revalidate(root.from);
    const auto status = look_up(root.from, LastSymlink::keep, "remove");
    const auto must_stay = [&](const std::string& path, const EntryStatus& now) {
      const auto found = copied.find(path);
      const bool is_as_copied =
          found != copied.end() &&
          (now.is_directory() ? found->second.is_directory() : now.is_same_as(found->second));
      if (!is_as_copied)
        result.failures.push_back(path + " stays, as it was not copied or has changed since");
      return !is_as_copied;
    };
    auto removal =
        status ? remove_tree(root.from, *status, {root.from.spelling, must_stay}) : Removal();
    std::ranges::move(removal.failures, std::back_inserter(result.failures));
  }
  return result;
}

}  // namespace ferry::detail
