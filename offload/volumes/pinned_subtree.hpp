#pragma once

#include "fsapi/service/subtree.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// A directory of a share that has pins, for the API. Each call goes to the share's home if that
/// answers, and otherwise to the offline cache.
class PinnedSubtree final : public Subtree {
 public:
  struct Ways {
    std::function<bool()> is_home_answering;
    std::function<Directory()> open_online;
    std::function<Directory()> open_offline;
  };

  /// `online` is what `ways.open_online` has returned already, or null.
  PinnedSubtree(Runtime& runtime, Access access, Ways ways, std::shared_ptr<Subtree> online);

  Root root() override { return current()->root(); }
  void notice_stale_inode() override { current()->notice_stale_inode(); }
  bool notice_lost_home() override;
  ServedGrant grant() override { return current()->grant(); }
  std::shared_ptr<Subtree> below(const Root& from, Ino directory, const std::string& path,
                                 Access access) override;
  ServedGrant connect() override { return online()->connect(); }

 private:
  std::shared_ptr<Subtree> online();
  std::shared_ptr<Subtree> current();

  const Ways ways_;
  Mutex mutex_;
  std::shared_ptr<Subtree> online_ FERRY_GUARDED_BY(mutex_);
  std::shared_ptr<Subtree> offline_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
