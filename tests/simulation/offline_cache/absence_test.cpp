// A cache loses its home with changes on their way, and both sides go on editing. The shipped code
// makes the snapshot, logs it, settles its doubts and sends it, over a link that breaks and on a
// node that is killed.
#include <fmt/format.h>

#include "fsapi/backends/store/planner/doubts.hpp"
#include "fsapi/backends/store/planner/snapshot_import.hpp"
#include "tests/simulation/offline_cache/simulated_cache.hpp"
#include "tests/simulation/offline_cache/vanishing_home.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;

/// Each write is one token, which is written nowhere else.
constexpr std::size_t token_bytes = 6;

struct Edit {
  enum class Kind : std::uint8_t { create, make_directory, write, empty, chmod, rename, remove };
  Kind kind{};
  std::string path;
  std::string to;
  std::uint64_t offset = 0;
  std::string token;
};

class Absence {
 public:
  explicit Absence(Dice& dice) : dice_(dice) {
    for (const char* path : {"a", "b", "d/a", "d/c", "d/e/b"}) {
      const auto bytes = next_token() + next_token();
      for (auto* tree : {&home_, &ours_})
        tree->set(path, tree->make_node(S_IFREG | 0644, 1s + 1ns * tokens_, bytes));
    }
  }

  /// Returns how many conflicts there were.
  std::size_t run(bool has_other_editor) {
    // A recall takes away names and bytes that edits offline would need.
    const bool is_recalled = dice_.below(3) == 0;
    log(edit_while_connected(is_recalled));
    for (auto count = is_recalled ? 0 : dice_.below(6); count > 0; --count)
      edit_offline(choose_edit(ours_));
    story_ += "\nAt home:";
    for (auto count = has_other_editor ? 1 + dice_.below(4) : 0; count > 0; --count) edit_at_home();
    const auto theirs = tokens_in(home_, their_tokens_);
    send_all();

    const auto conflicts = cache_->catalog.conflicts().size();
    check(tokens_in(home_, theirs) == theirs, "an edit at home was lost");
    const auto unconfirmed = tokens_in(ours_, unconfirmed_tokens_);
    check(tokens_in(home_, unconfirmed) == unconfirmed, "an accepted write was lost");
    check(has_other_editor || (conflicts == 0 && describe(home_) == describe(ours_)),
          "the home differs");
    return conflicts;
  }

 private:
  void check(bool holds, const char* violation) const {
    if (holds) return;
    throw std::logic_error(fmt::format("{}: the home has\n{}and the cache saw\n{}{}", violation,
                                       describe(home_), describe(ours_), story_));
  }

  std::string next_token() { return fmt::format("<{:04}>", ++tokens_); }

  static std::set<std::string> tokens_in(const PosixTree& tree,
                                         const std::set<std::string>& among) {
    std::set<std::string> found;
    for (const auto& [path, node] : tree.all()) {
      for (const auto& token : among) {
        if (node->bytes.find(token) != std::string::npos) found.insert(token);
      }
    }
    return found;
  }

  static std::string describe(const PosixTree& tree) {
    std::string text;
    for (const auto& [path, node] : tree.all())
      text += fmt::format("{} {:o} {}\n", path, node->mode, node->bytes);
    return text;
  }

  /// An edit that would succeed on `tree`, and that a cache can defer.
  Edit choose_edit(const PosixTree& tree) {
    using Kind = Edit::Kind;
    auto all = tree.all();
    all[""] = tree.root;
    for (;;) {
      const auto [path, node] = dice_.one_of(all);
      const auto [directory, above] = dice_.one_of(all);
      const auto target =
          join_path(directory, std::string(1, static_cast<char>('a' + dice_.below(6))));
      const auto there = tree.at(target);
      const bool is_file = S_ISREG(node->mode);
      const bool can_name = S_ISDIR(above->mode) && target != path;
      const auto kind = static_cast<Kind>(dice_.below(7));
      Edit edit{kind, path, target, token_bytes * dice_.below(node->bytes.size() / token_bytes + 1),
                next_token()};
      if (kind == Kind::create || kind == Kind::make_directory) edit.path = target;
      const bool can_rename = is_file ? !there || S_ISREG(there->mode)
                                      : !there && !path.empty() && directory == parent_of(path);
      if (kind == Kind::create || kind == Kind::make_directory ? can_name && !there
          : kind == Kind::rename                               ? can_name && can_rename
          : kind == Kind::remove ? node->entries.empty() && !path.empty()
                                 : is_file) {
        return edit;
      }
    }
  }

  void apply(PosixTree& tree, const Edit& edit) {
    using Kind = Edit::Kind;
    const auto node = tree.at(edit.path);
    story_ += fmt::format("\n{} {} {} @{} {}", static_cast<int>(edit.kind), edit.path, edit.to,
                          edit.offset, edit.token);
    const auto now = 5000s + 1ns * tokens_;
    if (edit.kind == Kind::create) tree.set(edit.path, tree.make_node(S_IFREG | 0644, now));
    if (edit.kind == Kind::make_directory) tree.set(edit.path, tree.make_node(S_IFDIR | 0755, now));
    if (edit.kind == Kind::write) node->bytes.replace(edit.offset, token_bytes, edit.token);
    if (edit.kind == Kind::empty) node->bytes.clear();
    if (edit.kind == Kind::write || edit.kind == Kind::empty) node->modified = now;
    if (edit.kind == Kind::chmod) node->mode = S_IFREG | 0700;
    if (edit.kind == Kind::rename) tree.set(edit.to, node);
    if (edit.kind == Kind::rename || edit.kind == Kind::remove) tree.set(edit.path, nullptr);
  }

  void edit_in_cache(VanishingHome& link, const Edit& edit) {
    using Kind = Edit::Kind;
    auto& client = link.client;
    const auto directory = link.ino_of(parent_of(edit.path));
    const auto name = leaf_of(edit.path);
    const auto ino = link.ino_of(edit.path);
    const auto check = [](const auto& step) {
      require(!step.awaited, "a change was not deferred");
    };
    auto& names = client.name_changes();
    if (edit.kind == Kind::create) check(names.make(directory, name, S_IFREG | 0644, {}));
    if (edit.kind == Kind::make_directory) check(names.make(directory, name, S_IFDIR | 0755, {}));
    if (edit.kind == Kind::write)
      check(client.data().write(ino, edit.offset, std::as_bytes(std::span(edit.token)), {}));
    if (edit.kind == Kind::empty) check(client.statuses().change(ino, {.size = 0}));
    if (edit.kind == Kind::chmod) check(client.statuses().change(ino, {.mode = 0700}));
    if (edit.kind == Kind::rename)
      check(names.rename(directory, name, link.ino_of(parent_of(edit.to)), leaf_of(edit.to), 0));
    if (edit.kind == Kind::remove)
      check(names.remove(directory, name, S_ISDIR(ours_.at(edit.path)->mode)));
    apply(ours_, edit);
  }

  std::vector<CachedEntry> edit_while_connected(bool is_recalled) {
    VanishingHome link(home_);
    std::array<std::byte, 2 * token_bytes> buffer{};
    for (const auto& [path, node] : home_.all()) {
      if (S_ISREG(node->mode) && dice_.below(3) == 0)
        std::ignore = link.client.data().read(link.ino_of(path), 0, buffer);
      while (link.unmade() > 0) link.make_next();
      while (link.unanswered() > 0) link.answer_next();
    }
    for (auto count = dice_.below(14); count > 0; --count) {
      edit_in_cache(link, choose_edit(ours_));
      if (dice_.below(2) == 0) link.client.data().write_back_all();
      while (link.unmade() > 0 && dice_.below(5) < 2) link.make_next();
      while (link.unanswered() > 0 && dice_.below(5) == 0) link.answer_next();
    }
    if (is_recalled) {
      std::vector<Ino> inos;
      for (const auto& [path, node] : ours_.all()) {
        if (dice_.below(2) == 0) inos.push_back(link.ino_of(path));
      }
      link.recall(inos);
    }
    // What the home has had, somebody there may rightly overwrite.
    std::set<std::string> written;
    for (std::size_t number = 1; number <= tokens_; ++number)
      written.insert(fmt::format("<{:04}>", number));
    const auto made = tokens_in(home_, written);
    std::ranges::set_difference(written, made,
                                std::inserter(unconfirmed_tokens_, unconfirmed_tokens_.end()));
    story_ += "\nThe link breaks, and the home has\n" + describe(home_);
    return link.vanish();
  }

  void log(const std::vector<CachedEntry>& entries) {
    restart();
    SnapshotImport import(cache_->catalog, cache_->queue, cache_->origins, entries, "",
                          SnapshotImport::Scope::all);
    for (auto& [index, file] : import.new_files()) {
      auto& blob = disk_.blobs[file.item->id] = std::string(entries[index].size, '\0');
      for (const auto& extent : entries[index].bytes) {
        blob.replace(extent.offset, extent.bytes.size(), extent.bytes);
        file.written.add(extent.range());
      }
      file.is_durable = true;
    }
    import.apply(now_);
    cache_->catalog.commit();
  }

  void edit_offline(const Edit& edit) {
    using Kind = Edit::Kind;
    auto& catalog = cache_->catalog;
    auto& changes = cache_->changes;
    const auto item = catalog.at(edit.path);
    now_.wall += 1ns;
    if (edit.kind == Kind::create || edit.kind == Kind::make_directory) {
      changes.create(catalog.add(edit.kind != Kind::create), *catalog.at(parent_of(edit.path)),
                     leaf_of(edit.path), edit.kind == Kind::create ? 0644 : 0755, now_);
    } else if (edit.kind == Kind::write || edit.kind == Kind::empty) {
      const auto change = edit.kind == Kind::empty
                              ? Backing::Edit{0, true}
                              : Backing::Edit{edit.offset + token_bytes, false, edit.offset};
      changes.begin_edit(item, change, now_);
      auto& blob = disk_.blobs[item->id];
      edit.kind == Kind::empty ? blob.erase() : blob.replace(edit.offset, token_bytes, edit.token);
      LocalChanges::edit_succeeded(*item, change);
      item->is_rewriting = false;
      changes.last_writer_closed(*item, now_.steady);
      unconfirmed_tokens_.insert(edit.token);
    }
    if (edit.kind == Kind::chmod) changes.set_attributes(item, 0700, {}, now_);
    if (edit.kind == Kind::rename)
      changes.rename(item, *catalog.at(parent_of(edit.to)), leaf_of(edit.to), now_);
    if (edit.kind == Kind::remove) changes.remove(*item, now_);
    if (const auto made = catalog.at(edit.path); made && edit.kind == Kind::create)
      made->is_rewriting = false;
    catalog.commit();
    apply(ours_, edit);
  }

  void edit_at_home() {
    const auto edit = choose_edit(home_);
    their_tokens_.insert(edit.token);
    apply(home_, edit);
    if (edit.kind == Edit::Kind::create) home_.at(edit.path)->bytes = edit.token;
  }

  void restart() {
    cache_.emplace(disk_, home_, now_);
    cache_->changes.set_posix_store(true);
  }

  void send_all() {
    if (dice_.below(2) == 0) restart();
    auto findings = paths_in_doubt(cache_->catalog);
    for (auto& [path, found] : findings) found = home_.entry_at(path);
    settle_doubts(cache_->catalog, cache_->queue, findings);
    cache_->catalog.commit();
    for (int step = 0; !cache_->queue.empty() || cache_->has_jobs(); ++step) {
      require(step < 5000, "the log is never sent");
      home_.faults = step < 60 ? &dice_ : nullptr;
      if (step < 60 && dice_.below(30) == 0) restart();
      cache_->start_jobs();
      if (cache_->has_jobs()) {
        cache_->step_any_job(dice_);
      } else {
        now_.steady += 1min;
      }
    }
  }

  Dice& dice_;
  std::string story_;  ///< For a failure's message.
  std::size_t tokens_ = 0;
  PosixTree home_;
  PosixTree ours_;  ///< What the cache's users believe the tree to be.
  std::set<std::string> unconfirmed_tokens_;
  std::set<std::string> their_tokens_;
  CacheDisk disk_;
  Instant now_{Time(1h), 9000s};
  std::optional<SimulatedCache> cache_;
};

TEST(Absence, TheHomeEndsAsTheCacheSawItHoweverFarItHadCome) {
  for_each_seed(2000, [](Dice& dice) { Absence(dice).run(false); });
}

TEST(Absence, NoWriteOfEitherSideIsLostWhenBothEdit) {
  std::size_t conflicts = 0;
  for_each_seed(2000, [&](Dice& dice) { conflicts += Absence(dice).run(true); });
  EXPECT_TRUE(is_replay() || conflicts > 100);
}

}  // namespace
}  // namespace ferry::test
