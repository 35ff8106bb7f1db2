// The offline cache's upload planner under random work. Operations on the store start, take effect
// and are answered in any order. They fail, lose their answers, or are cut off by a restart.
#include <fmt/core.h>

#include "tests/simulation/offline_cache/simulated_cache.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;

/// A local file as its user thinks of it, across saves and renames.
struct Document {
  std::string contents;
  /// Its contents so far, and those of the files that it has replaced. No two writes are alike.
  std::set<std::string> versions;
  bool was_stored = false;  ///< Then the store must always have one of the versions.
  bool is_open = false;

  void supersede(const Document& old) {
    versions.insert(old.versions.begin(), old.versions.end());
    was_stored |= old.was_stored;
  }
};

class Simulation {
 public:
  explicit Simulation(Dice& dice) : dice_(dice), store_(dice) {
    store_.features.transfers = 1 + dice.below(4);
    store_.renames_keep_versions = dice.percent(50);
    store_.after_each_change = [this](const Files& stored) { check_old_versions(stored); };
    restart();
  }

  void run() {
    for (int round = 0; round < 4; ++round) {
      store_.failure_percent = dice_.percent(50) ? 0 : 15;
      store_.full_percent = dice_.percent(70) ? 0 : 30;
      for (int step = 0; step < 25; ++step) {
        change_something();
        let_uploads_run();
        if (dice_.percent(3)) restart();
      }
      if (dice_.percent(50)) drain();
    }
    drain();
  }

 private:
  using DocumentPtr = std::shared_ptr<Document>;
  struct OpenFile {
    ItemPtr item;
    DocumentPtr document;
  };

  void change_something() {
    const auto path =
        dice_.percent(60) && !tree_.empty() ? dice_.one_of(tree_).first : any_path(dice_);
    const auto other =
        dice_.percent(40) && !tree_.empty() ? dice_.one_of(tree_).first : any_path(dice_);
    const auto kind = dice_.below(12);
    if (kind < 3) {
      write(path, dice_.percent(50));
    } else if (kind < 4) {
      if (!open_files_.empty()) close_oldest();
    } else if (kind < 6) {
      if (can_create(path)) create(path, nullptr);
    } else if (kind < 7) {
      if (tree_.contains(path) && !has_entries(path)) remove(path);
    } else if (kind < 9) {
      if (can_rename(path, other)) rename(path, other);
    } else if (kind < 10) {
      swap(path, other);
    } else if (is_file(path)) {
      kind < 11 ? save_by_rename(path) : save_with_backup(path);
    }
  }

  void let_uploads_run() {
    for (auto steps = dice_.below(6); steps > 0; --steps) {
      if (dice_.percent(30)) now_.steady += dice_.up_to(dice_.percent(90) ? 2s : 40s);
      if (dice_.percent(4)) cache_->planner.begin_sync(cache_->queue.unsent_below(""));
      if (dice_.percent(60)) cache_->start_jobs();
      if (cache_->has_jobs()) step_any_job();
    }
    if (cache_->queue.empty()) check_agreement();
  }

  /// With a healthy store, all changes must arrive: by a sync, or else as time passes.
  void drain() {
    store_.failure_percent = store_.full_percent = 0;
    while (!open_files_.empty()) close_oldest();
    const bool is_sync = dice_.percent(50);
    if (is_sync) cache_->planner.begin_sync(cache_->queue.unsent_below(""));
    for (int steps = 0;; ++steps) {
      const auto due = cache_->start_jobs();
      if (cache_->queue.empty()) break;
      require(steps < 10'000, "the uploads never end");
      if (cache_->has_jobs()) {
        step_any_job();
        continue;
      }
      require(!is_sync, "a sync has left a change unsent");
      require(due != never, "the changes wait for each other");
      now_.steady = due;
    }
    check_agreement();
  }

  void step_any_job() {
    cache_->step_any_job(dice_);
    require(cache_->catalog.conflicts().empty(), "a store's only client met a conflict");
  }

  void restart() {
    while (!open_files_.empty()) close_oldest();
    cache_.emplace(disk_, store_, now_);
  }

  void check_old_versions(const Files& stored) {
    for (const auto& [path, document] : tree_) {
      if (!document) continue;
      const auto& versions = document->versions;
      const bool is_stored = std::ranges::any_of(
          stored, [&](const auto& file) { return versions.contains(file.second); });
      require(is_stored || !document->was_stored,
              "the store lost a file before it had the new version");
      document->was_stored = is_stored;
    }
  }

  void check_agreement() {
    Files local;
    for (const auto& [path, document] : tree_) {
      local[document ? path : path + '/'] = document ? document->contents : "";
    }
    require(store_.files() == local, "all is sent, and the store differs from the local tree");
  }

  [[nodiscard]] bool is_file(const std::string& path) const {
    return tree_.contains(path) && tree_.at(path);
  }
  [[nodiscard]] bool has_parent(const std::string& path) const {
    const auto parent = parent_of(path);
    return parent.empty() || (tree_.contains(parent) && !is_file(parent));
  }
  [[nodiscard]] bool can_create(const std::string& path) const {
    return has_parent(path) && !tree_.contains(path);
  }
  [[nodiscard]] bool has_entries(const std::string& path) const {
    const auto next = tree_.lower_bound(path + '/');
    return next != tree_.end() && is_at_or_below(next->first, path);
  }
  [[nodiscard]] bool can_rename(const std::string& from, const std::string& to) const {
    return tree_.contains(from) && has_parent(to) && !is_at_or_below(to, from) &&
           (!tree_.contains(to) || (is_file(to) == is_file(from) && !has_entries(to)));
  }

  /// Makes a directory, if `document` is null.
  void create(const std::string& path, const DocumentPtr& document) {
    const auto item = cache_->catalog.add(!document);
    disk_.blobs[item->id].clear();
    cache_->changes.create(item, *cache_->catalog.at(parent_of(path)), leaf_of(path), 0755, now_);
    tree_[path] = document;
  }

  /// Creates, rewrites or appends to a file. One that stays open gets its last bytes at its close.
  void write(const std::string& path, bool closes) {
    if (can_create(path)) create(path, std::make_shared<Document>());
    if (!is_file(path) || tree_.at(path)->is_open) return;
    const OpenFile file{cache_->catalog.at(path), tree_.at(path)};
    ++file.item->users;
    ++file.item->writers;
    file.document->is_open = true;
    if (dice_.percent(70)) edit(file, {.end = 0, .is_resize = true}, "");
    append(file);
    // The first half of a rewrite is no version: the store must never have only that.
    if (!file.item->is_rewriting) file.document->versions.insert(file.document->contents);
    closes ? close(file) : open_files_.push_back(file);
  }

  void append(const OpenFile& file) {
    const auto& before = file.document->contents;
    const auto after = fmt::format("{}<{}>", before, ++writes_);
    edit(file, {.end = after.size(), .begin = before.size()}, after);
  }

  void edit(const OpenFile& file, Backing::Edit edit, const std::string& contents) {
    cache_->changes.begin_edit(file.item, edit, now_);
    disk_.blobs[file.item->id] = file.document->contents = contents;
    LocalChanges::edit_succeeded(*file.item, edit);
  }

  void close(const OpenFile& file) {
    append(file);
    file.document->versions.insert(file.document->contents);
    file.document->is_open = false;
    file.item->is_rewriting = false;
    --file.item->users;
    --file.item->writers;
    cache_->changes.last_writer_closed(*file.item, now_.steady);
    cache_->catalog.commit();
  }

  void close_oldest() {
    close(open_files_.front());
    open_files_.pop_front();
  }

  void remove(const std::string& path) {
    cache_->changes.remove(*cache_->catalog.at(path), now_);
    cache_->catalog.commit();
    tree_.erase(path);
  }

  void rename(const std::string& from, const std::string& to) {
    auto& catalog = cache_->catalog;
    cache_->changes.rename(catalog.at(from), *catalog.at(parent_of(to)), leaf_of(to), now_);
    catalog.commit();
    if (is_file(to)) tree_.at(from)->supersede(*tree_.at(to));
    for (const auto& [path, document] : std::map(tree_)) {
      if (!is_at_or_below(path, from)) continue;
      tree_.erase(path);
      tree_[to + path.substr(from.size())] = document;
    }
  }

  void swap(const std::string& one, const std::string& other) {
    if (!tree_.contains(one) || !tree_.contains(other) || is_at_or_below(one, other) ||
        is_at_or_below(other, one))
      return;
    rename(one, "swap");
    rename(other, one);
    rename("swap", other);
  }

  void save_by_rename(const std::string& path) {
    write(path + "+", /*closes=*/true);
    let_uploads_run();
    rename(path + "+", path);
  }

  void save_with_backup(const std::string& path) {
    rename(path, path + "~");
    let_uploads_run();
    write(path, /*closes=*/true);
    let_uploads_run();
    // Once the store has refused the new version, the removal may be how the user makes room.
    if (cache_->catalog.at(path)->failures == 0) tree_.at(path)->supersede(*tree_.at(path + "~"));
    remove(path + "~");
  }

  Dice& dice_;
  SimulatedStore store_;
  CacheDisk disk_;
  Instant now_{Time(1h), 1h};
  std::optional<SimulatedCache> cache_;
  std::map<std::string, DocumentPtr> tree_;  ///< The local tree. A directory has null.
  std::list<OpenFile> open_files_;
  int writes_ = 0;
};

TEST(UploadPlanner, TheStoreEndsAsTheLocalTreeAndNeverLosesAnOldVersionEarly) {
  for_each_seed(1000, [](Dice& dice) { Simulation(dice).run(); });
}

TEST(UploadPlanner, AnInterruptedMoveOverAnEqualFileIsNoConflict) {
  Dice dice(24020);  // This seed has such a move, and then saves the file.
  Simulation(dice).run();
}

}  // namespace
}  // namespace ferry::test
