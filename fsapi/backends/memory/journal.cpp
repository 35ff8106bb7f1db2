#include "fsapi/backends/memory/journal.hpp"

#include <fcntl.h>
#include <sys/stat.h>

#include <algorithm>
#include <cerrno>
#include <set>

#include "fsapi/backends/memory/checkpoint_target.hpp"
#include "fsapi/disk/disk_paths.hpp"
#include "fsapi/vfs/limits.hpp"
#include "fsapi/vfs/status.hpp"
#include "persistence/base/directory_identity.hpp"
#include "persistence/base/disk_space.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/base/finally.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

using Kind = DiskStep::Kind;

const std::string plans = "memory/plan/";
/// For more, one flush of the file system is quicker than one each.
constexpr std::size_t most_separate_syncs = 32;

std::string directory_of(const std::string& path) {
  return parent_of(path).empty() ? "." : parent_of(path);
}

class Planner {
 public:
  explicit Planner(const FileVersions& versions) : versions_(versions) {}

  DiskPlan plan() {
    std::vector<DiskStep> attributes;
    std::vector<DiskStep> contents;
    auto& seen = plan_.seen.emplace();
    for (const auto& [file, version] : versions_) {
      add_names(*file, version);
      const bool is_removed = !version.place.directory;
      if (file->stored.directory && (is_removed || S_ISREG(version.mode))) {
        seen.push_back({stored_path(*file), file->stamp, is_removed});
      }
      if (!file->is_top && !version.place.directory) continue;
      const auto path = new_path(file);
      if (S_ISREG(version.mode)) add_contents(path, version, contents);
      attributes.push_back(
          {Kind::set_attributes, path, version.mode, {}, version.accessed, version.modified});
      if (S_ISREG(version.mode) || S_ISDIR(version.mode)) arrived_in_.insert(path);
    }
    const auto depth = [](const DiskStep& step) {
      const auto& path =
          step.kind == Kind::move && step.path.starts_with(staging_name) ? step.text : step.path;
      return path == "." ? -1 : std::ranges::count(path, '/');
    };
    auto& departures = plan_.departures;
    auto& arrivals = plan_.arrivals;
    std::ranges::sort(departures, std::greater(), depth);
    std::ranges::sort(arrivals, {}, depth);
    std::ranges::sort(attributes, std::greater(), depth);
    if (staged_ > 0) {
      departures.insert(departures.begin(), {Kind::make, staging_name, S_IFDIR});
      arrivals.push_back({Kind::remove, staging_name});
      departed_from_.insert({".", staging_name});
      arrived_in_.insert(".");
    }
    std::ranges::move(contents, std::back_inserter(arrivals));
    std::ranges::move(attributes, std::back_inserter(arrivals));
    add_syncs(departed_from_, departures);
    add_syncs(arrived_in_, arrivals);
    return std::move(plan_);
  }

 private:
  std::string new_path(const LoggedPtr& file) const { return final_path(file, versions_); }

  void add_names(const LoggedFile& file, const FileVersion& version) {
    if (file.stored == version.place) return;
    const auto from = file.stored.directory ? stored_path(file) : "";
    const auto& [directory, name] = version.place;
    const auto to = !directory ? "" : directory->is_top ? name : new_path(directory) + "/" + name;
    if (!from.empty()) departed_from_.insert(directory_of(from));
    if (!to.empty()) arrived_in_.insert(directory_of(to));
    if (to.empty()) return plan_.departures.push_back({Kind::remove, from});
    if (from.empty())
      return plan_.arrivals.push_back({Kind::make, to, version.mode & S_IFMT, file.target});
    const auto stage = staging_name + "/" + std::to_string(++staged_);
    plan_.departures.push_back({Kind::move, from, 0, stage});
    plan_.arrivals.push_back({Kind::move, stage, 0, to});
  }

  static void add_contents(const std::string& path, const FileVersion& version,
                           std::vector<DiskStep>& steps) {
    if (version.cut_to != FileVersion::uncut) steps.push_back({Kind::resize, path, version.cut_to});
    steps.push_back({Kind::resize, path, version.size});
    for (const auto& [index, page] : version.pages) {
      const auto begin = index * page_bytes + page->begin;
      const auto end = std::min(index * page_bytes + page->end, version.size);
      if (begin >= end) continue;
      const auto& last = steps.back();
      if (last.kind != Kind::write || last.number + last.text.size() != begin ||
          last.text.size() >= limits::mib) {
        steps.push_back({Kind::write, path, begin});
      }
      steps.back().text.append(&page->bytes.at(page->begin), end - begin);
    }
  }

  static void add_syncs(const std::set<std::string>& paths, std::vector<DiskStep>& steps) {
    if (paths.size() > most_separate_syncs) return steps.push_back({Kind::sync});
    for (const auto& path : paths) steps.push_back({Kind::sync, path});
  }

  const FileVersions& versions_;
  DiskPlan plan_;
  std::size_t staged_ = 0;
  std::set<std::string> departed_from_;
  std::set<std::string> arrived_in_;
};

Descriptor open_below(const Descriptor& top, const std::string& path, int flags) {
  return open_beneath(top, path, flags | O_CLOEXEC);
}

/// Returns false with errno set.
bool try_to_perform(const Descriptor& top, const DiskStep& step) {
  const auto parent = open_below(top, directory_of(step.path), O_PATH | O_DIRECTORY);
  const auto leaf = leaf_of(step.path);
  const bool may_have_gone =
      step.kind == Kind::remove || step.kind == Kind::move || step.kind == Kind::sync;
  const auto has_worked = [&](bool is_ok) { return is_ok || (may_have_gone && errno == ENOENT); };
  if (!parent) return has_worked(false);
  switch (step.kind) {
    case Kind::remove:
      // What another program has put into a directory keeps it.
      return has_worked(
          ::unlinkat(parent.get(), leaf.c_str(), 0) == 0 ||
          (errno == EISDIR && ::unlinkat(parent.get(), leaf.c_str(), AT_REMOVEDIR) == 0) ||
          errno == ENOTEMPTY);
    case Kind::move: {
      const auto target = open_below(top, directory_of(step.text), O_PATH | O_DIRECTORY);
      return has_worked(target && ::renameat(parent.get(), leaf.c_str(), target.get(),
                                             leaf_of(step.text).c_str()) == 0);
    }
    case Kind::make:
      return (S_ISDIR(step.number) ? ::mkdirat(parent.get(), leaf.c_str(), 0700)
              : S_ISLNK(step.number)
                  ? ::symlinkat(step.text.c_str(), parent.get(), leaf.c_str())
                  : ::mknodat(parent.get(), leaf.c_str(), S_IFREG | 0600, 0)) == 0 ||
             errno == EEXIST;
    case Kind::resize:
    case Kind::write: {
      const auto file = open_below(parent, leaf, O_WRONLY | O_NONBLOCK);
      if (file && step.kind == Kind::write) write_fully(file, step.number, step.text);
      return file && (step.kind == Kind::write || size_of(file) == step.number ||
                      ::ftruncate(file.get(), static_cast<off_t>(step.number)) == 0);
    }
    case Kind::set_attributes: {
      // Only its owner may set them, and some file systems have none.
      const std::array times{moment_at(step.accessed).to_timespec(),
                             moment_at(step.modified).to_timespec()};
      ::utimensat(parent.get(), leaf.c_str(), times.data(), AT_SYMLINK_NOFOLLOW);
      if (const auto file =
              S_ISLNK(step.number) ? Descriptor() : open_below(parent, leaf, O_PATH)) {
        ::chmod(file.proc_path().c_str(), step.number & 07777U);
      }
      return true;
    }
    case Kind::sync: {
      const auto file = open_below(top, step.path.empty() ? "." : step.path, O_RDONLY | O_NONBLOCK);
      if (step.path.empty() || (!file && errno == EACCES)) return ::syncfs(top.get()) == 0;
      return has_worked(file && ::fsync(file.get()) == 0);
    }
  }
  return errno = EINVAL, false;
}

/// Its mode may have allowed the change when it was made. A later step sets the mode again.
void loosen(const Descriptor& top, const std::string& path) {
  struct stat status{};
  const auto file = open_below(top, path, O_PATH);
  if (!file || ::fstat(file.get(), &status) != 0) return;
  ::chmod(file.proc_path().c_str(), status.st_mode | (S_ISDIR(status.st_mode) ? S_IRWXU : S_IWUSR));
}

}  // namespace

DiskPlan plan_for(const FileVersions& versions) { return Planner(versions).plan(); }

std::string stored_path(const LoggedFile& file) {
  if (file.is_top) return ".";
  const auto& [directory, name] = file.stored;
  return directory->is_top ? name : stored_path(*directory) + "/" + name;
}

std::string final_path(const LoggedPtr& file, const FileVersions& versions) {
  if (file->is_top) return ".";
  const auto found = versions.find(file);
  const auto& [directory, name] = found != versions.end() ? found->second.place : file->stored;
  return directory->is_top ? name : final_path(directory, versions) + "/" + name;
}

void perform(const Descriptor& top, const DiskStep& step) {
  if (try_to_perform(top, step)) return;
  if (errno == EACCES) {
    const bool is_of_name = step.kind <= Kind::make;
    if (is_of_name) loosen(top, directory_of(step.path));
    if (step.kind == Kind::move) loosen(top, directory_of(step.text));
    if (!is_of_name || step.kind == Kind::move) loosen(top, step.path);
    if (try_to_perform(top, step)) return;
  }
  throw Error::from_errno(errno, "cannot update " + step.path);
}

DiskJournal::DiskJournal(Store& store, const std::string& directory, std::uint64_t top_inode,
                         Perform perform, CheckpointTarget* target)
    : store_(store),
      plan_key_(plans + directory),
      departed_key_("memory/departed/" + directory),
      top_inode_(top_inode),
      perform_(std::move(perform)),
      target_(target) {}

void DiskJournal::commit(DiskPlan plan) {
  if (plan.departures.empty() && plan.arrivals.empty() && !is_waiting_) return;
  plan.top_inode = top_inode_;
  const Finally released([&] { release_room(); });
  const bool has_departed = plan.departures.empty();
  try {
    if (target_ != nullptr) {
      plan.top_identity.emplace(target_->identity());
      target_->keep_stranded();
      prepare(plan);
      if (has_departed) target_->keep_obstacles(plan);
    }
    store(plan, has_departed);
  } catch (const Error& error) {
    // In the store, the changes outlast this process.
    release_room();
    if (is_disk_full(error.os_error()) && as_result([&] { store(plan, false); }))
      is_waiting_ = true;
    throw;
  }
  carry_out(plan, has_departed);
}

void DiskJournal::prepare(const DiskPlan& plan) {
  target_->reserve_room(plan);
  target_->keep_changed(plan);
}

void DiskJournal::release_room() {
  if (target_ != nullptr) target_->release_room();
}

void DiskJournal::store(const DiskPlan& plan, bool has_departed) {
  std::vector<Store::Change> changes;
  changes.push_back({plan_key_, encode(plan).bytes});
  changes.push_back({departed_key_, has_departed ? std::optional("") : std::nullopt});
  value_or_throw(store_.commit(changes));
  ++plans_stored_;
}

bool DiskJournal::recover(bool drops_foreign) {
  const auto stored = value_or_throw(store_.get(plan_key_));
  if (!stored) return true;
  const auto plan = value_or_throw(decode<DiskPlan>(*stored));
  if (plan.version != DiskPlan().version) {
    throw Error(Errc::version_mismatch,
                "a later Ferry began its last checkpoint (upgrade this one)");
  }
  if (plan.top_identity && target_ != nullptr
          ? !is_same_directory(*plan.top_identity, target_->identity())
          : plan.top_inode != top_inode_) {
    if (drops_foreign) value_or_throw(store_.commit({{plan_key_}, {departed_key_}}));
    return false;
  }
  const Finally released([&] { release_room(); });
  const bool has_departed = value_or_throw(store_.get(departed_key_)).has_value();
  if (!has_departed && !is_under_way_ && plan.seen && target_ != nullptr) prepare(plan);
  carry_out(plan, has_departed);
  return true;
}

void DiskJournal::carry_out(const DiskPlan& plan, bool has_departed) {
  is_under_way_ = true;
  is_waiting_ = false;
  if (!has_departed) {
    for (const auto& step : plan.departures) perform_(step);
    // Ferry 0.1 wrote no `seen`, and began the arrivals of some plans without marking that.
    if (plan.seen && target_ != nullptr) target_->keep_obstacles(plan);
    value_or_throw(store_.commit({{departed_key_, ""}}));
  }
  for (const auto& step : plan.arrivals) perform_(step);
  // Durably, or a redo could undo what is later written to the directory past Ferry.
  value_or_throw(store_.commit({{plan_key_}, {departed_key_}}));
  is_under_way_ = false;
}

std::vector<std::string> DiskJournal::directories(const Store& store) {
  auto keys = value_or_throw(store.keys(plans));
  for (auto& key : keys) key.erase(0, plans.size());
  return keys;
}

}  // namespace ferry::detail
