#include "offload/transfer/remove.hpp"

#include <set>

#include "offload/transfer/copy_plan.hpp"
#include "offload/transfer/limits.hpp"
#include "persistence/base/mutex.hpp"
#include "persistence/base/parallel.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

class Remover {
 public:
  Remover(const VolumePath& top, const Spared& spared) : top_(top), spared_(spared) {}

  Removal run(const EntryStatus& status) {
    std::vector<std::vector<std::string>> levels;
    for (add("", status);;) {
      MutexLock lock(mutex_);
      const auto files = std::exchange(files_, {});
      const auto& directories = levels.emplace_back(std::exchange(directories_, {}));
      lock.unlock();
      for_each(files, &Remover::remove);
      if (directories.empty()) break;
      for_each(directories, &Remover::list);
    }
    for (; !levels.empty(); levels.pop_back()) for_each(levels.back(), &Remover::remove);
    const MutexLock lock(mutex_);
    std::ranges::sort(result_.failures);
    return std::move(result_);
  }

 private:
  void for_each(const std::vector<std::string>& paths, void (Remover::*step)(const std::string&)) {
    in_parallel(paths.size(), limits::small_jobs_at_once, [&](std::size_t index) {
      top_.attempt("remove", [] { throw_if_cancelled(); });
      auto failure = failure_to([&] { (this->*step)(paths[index]); });
      if (!failure) return;
      const MutexLock lock(mutex_);
      result_.failures.push_back(std::move(*failure));
      keep(paths[index]);
    });
  }

  void add(const std::string& path, const EntryStatus& status) {
    const MutexLock lock(mutex_);
    if (spared_.covers && spared_.covers(join_path(spared_.prefix, path), status))
      return keep(path);
    (status.is_directory() ? directories_ : files_).push_back(path);
  }

  void keep(std::string path) FERRY_REQUIRES(mutex_) {
    while (kept_.insert(path).second) path = parent_of(path);
  }

  void list(const std::string& directory) {
    for (const auto& [name, status] : list_entries(top_.below(directory)))
      add(join_path(directory, name), status);
  }

  void remove(const std::string& path) {
    if (const MutexLock lock(mutex_); kept_.contains(path)) return;
    remove_entry(top_.below(path));
    const MutexLock lock(mutex_);
    ++result_.removed;
  }

  const VolumePath& top_;
  const Spared& spared_;
  Mutex mutex_;
  // Of the next level.
  std::vector<std::string> files_ FERRY_GUARDED_BY(mutex_);
  std::vector<std::string> directories_ FERRY_GUARDED_BY(mutex_);
  std::set<std::string> kept_ FERRY_GUARDED_BY(mutex_);
  Removal result_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace

Removal remove_tree(const VolumePath& top, const EntryStatus& status, const Spared& spared) {
  return Remover(top, spared).run(status);
}

}  // namespace ferry::detail
