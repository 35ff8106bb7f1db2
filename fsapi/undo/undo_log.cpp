#include "fsapi/undo/undo_log.hpp"

#include <fmt/core.h>

#include <cstring>
#include <ranges>

#include "fsapi/vfs/limits.hpp"

namespace ferry::detail {
namespace {

using Survives = Store::Survives;

/// The checkpoint that ends a replay, and the next, by which timers have caught up.
constexpr int commits_to_repeat_in = 2;

std::uint64_t last_number_in(const std::string& key) {
  return std::strtoull(key.c_str() + key.rfind('/') + 1, nullptr, 16);
}

tl::unexpected<Error> stale() {
  return fail(Errc::actor_gone, "the task that wrote has gone on elsewhere");
}

}  // namespace

std::string UndoLog::prefix_of(std::uint64_t task) { return fmt::format("undo/{:016x}/", task); }

std::shared_ptr<UndoLog::Task> UndoLog::find(std::uint64_t task) {
  const MutexLock lock(mutex_);
  const auto found = tasks_.find(task);
  return found != tasks_.end() ? found->second : nullptr;
}

std::shared_ptr<UndoLog::Task> UndoLog::find_or_add(std::uint64_t task) {
  const MutexLock lock(mutex_);
  auto& entry = tasks_[task];
  if (!entry) {
    entry = std::make_shared<Task>();
    entry->id = task;
  }
  return entry;
}

Result<std::uint64_t> UndoLog::write(const Author& author, const FilePtr& file,
                                     std::uint64_t offset, std::span<const std::byte> data,
                                     bool appends) {
  if (file->appender != author.task) seal_appends(*file);
  const auto task = find(author.task);
  if (!task) return stale();
  const MutexLock lock(task->mutex);
  if (author.epoch < task->least_epoch) return stale();
  auto& changed = task->changed_files.try_emplace(file.get(), FileChanges{file}).first->second;
  if (const auto earlier = appends ? repeat(changed, data) : std::nullopt) return *earlier;

  auto step = step_for_write(*file, offset, data);
  if (!step) return tl::unexpected(step.error());
  // Were the disk two steps behind, a power cut could leave bytes that pass for the later one's.
  auto& overwritten = changed.overwritten;
  if (overwritten.touches(step->range) || overwritten.count() > limits::tracked_ranges) {
    if (auto flushed = file->flush(); !flushed) return tl::unexpected(flushed.error());
    overwritten = {};
  }
  overwritten.add(step->range.within({0, step->size_before}));

  // A step must reach the disk before its write can. For a run of appends the first one does.
  const bool is_at_end = offset == step->size_before;
  const bool goes_on = is_at_end && file->appender == task->id && changed.appends_end == offset;
  if (is_at_end && !goes_on) step->kind = Step::Kind::append;
  if (!is_at_end && file->appender == task->id) {
    std::ignore = record(*task, changed, {Step::Kind::seal}, Survives::kill);
  }
  const bool is_covered = goes_on && !task->has_unsynced_start;
  auto done = record(*task, changed, *step, is_covered ? Survives::kill : Survives::power_cut);
  file->appender = done && is_at_end ? task->id : 0;
  changed.appends_end = step->range.end;
  return done.and_then([&] { return file->write(offset, data); }).map([&] { return offset; });
}

bool UndoLog::begin_appends(const Author& author, const FilePtr& file) {
  const auto task = file->appender == 0 ? find(author.task) : nullptr;
  if (!task) return false;
  const MutexLock lock(task->mutex);
  if (author.epoch < task->least_epoch || task->changed_files.contains(file.get())) return false;
  auto& changed = task->changed_files[file.get()] = {file};
  const auto end = file->size();
  if (!record(*task, changed, {Step::Kind::append, {end, end}, end}, Survives::kill)) return false;
  file->appender = task->id;
  changed.appends_end = end;
  task->has_unsynced_start = true;
  return true;
}

Result<> UndoLog::resize(const Author& author, const FilePtr& file, std::uint64_t size) {
  seal_appends(*file);
  const auto task = find(author.task);
  if (!task) return stale();
  const MutexLock lock(task->mutex);
  if (author.epoch < task->least_epoch) return stale();
  if (size == file->size()) return file->resize(size);
  auto& changed = task->changed_files.try_emplace(file.get(), FileChanges{file}).first->second;
  const auto keep = [&](const Step& step) {
    task->mutex.assume_held();
    return record(*task, changed, step, Survives::kill);
  };
  const bool shrinks = size < file->size();
  if (auto kept = steps_for_resize(*file, size, keep); !kept) return kept;
  return record(*task, changed, {Step::Kind::seal}, Survives::power_cut)
      .and_then([&] { return file->resize(size); })
      // Or after a power cut, bytes that were cut off could pass for later appends.
      .and_then([&] { return shrinks ? file->flush() : Result<>(); });
}

void UndoLog::seal_appends(Undoable& file) {
  const auto task = file.appender != 0 ? find(file.appender) : nullptr;
  if (!task) return;
  const MutexLock lock(task->mutex);
  const auto changed = task->changed_files.find(&file);
  if (changed == task->changed_files.end() || file.appender != task->id) return;
  std::ignore = record(*task, changed->second, {Step::Kind::seal}, Survives::power_cut);
  file.appender = 0;
}

Result<> UndoLog::record(Task& task, FileChanges& changed, const Step& step, Survives survives) {
  std::vector<Store::Change> changes;
  auto key = changed.key;
  if (key.empty()) {
    key = fmt::format("{}{:08x}", prefix_of(task.id), task.files++);
    changes.push_back({key, changed.file->identity()});
    changed.is_lasting = !changes.back().value->empty();
  }
  changes.push_back({fmt::format("{}/{:016x}", key, changed.steps++), encode(step).bytes});
  if (!changed.is_lasting) survives = Survives::kill;
  auto done = store_.commit(changes, survives);
  if (!done) return done;
  changed.key = std::move(key);
  if (survives == Survives::power_cut) task.has_unsynced_start = false;
  return done;
}

std::optional<std::uint64_t> UndoLog::repeat(FileChanges& changed,
                                             std::span<const std::byte> data) {
  if (changed.stranded.empty()) return std::nullopt;
  const auto next = changed.stranded.first(data.size()).inside().front();
  const auto bytes = read_range(*changed.file, next).value_or("");
  if (bytes.size() != data.size() || std::memcmp(bytes.data(), data.data(), data.size()) != 0) {
    changed.stranded = {};
    return std::nullopt;
  }
  changed.stranded.remove(next);
  return next.begin;
}

std::vector<UndoLog::FilePtr> UndoLog::fence(const Author& author) {
  const auto task = find_or_add(author.task);
  const MutexLock lock(task->mutex);
  task->least_epoch = author.epoch;
  std::vector<FilePtr> files;
  for (const auto& [file, changed] : task->changed_files) {
    if (!changed.key.empty()) files.push_back(changed.file);
  }
  return files;
}

Result<> UndoLog::undo(std::uint64_t task_id, Undoable& file) try {
  if (file.appender != task_id) seal_appends(file);
  const auto task = find(task_id);
  if (!task) return {};
  const MutexLock lock(task->mutex);
  const auto found = task->changed_files.find(&file);
  if (found != task->changed_files.end() && !found->second.key.empty()) undo(found->second);
  return {};
} catch (const Error& error) {
  return tl::unexpected(error);
}

void UndoLog::undo(FileChanges& changed) {
  auto& file = *changed.file;
  const auto keys = value_or_throw(store_.keys(changed.key + "/"));
  const auto step_at = [&](const std::string& key) {
    return value_or_throw(decode<Step>(value_or_throw(store_.get(key)).value_or("")));
  };
  // A power cut may have kept appends and lost their steps.
  for (const auto& key : keys | std::views::reverse) {
    if (!file.is_older_than_boot()) break;
    const auto step = step_at(key);
    if (step.kind == Step::Kind::append && file.size() > step.size_before) {
      value_or_throw(file.resize(step.size_before));
    }
    if (step.kind != Step::Kind::write) break;
  }

  // The steps of stranded bytes stay, in case there is another rollback.
  changed.stranded = {};
  changed.commits_to_repeat_in = commits_to_repeat_in;
  std::vector<Store::Change> changes;
  for (const auto& key : keys | std::views::reverse) {
    const auto stranded = value_or_throw(detail::undo(file, step_at(key)));
    changed.stranded |= stranded;
    if (stranded.empty()) changes.push_back({key});
  }
  changes.push_back({fmt::format("{}/{:016x}", changed.key, changed.steps++),
                     encode(Step{Step::Kind::seal}).bytes});
  file.appender = 0;
  value_or_throw(file.flush());
  std::ignore = store_.commit(changes);
}

Result<Store::Change> UndoLog::prepare(std::uint64_t task_id) {
  const auto task = find_or_add(task_id);
  const MutexLock lock(task->mutex);
  for (const auto& [file, changed] : task->changed_files) {
    if (auto flushed = file->flush(); !flushed) return tl::unexpected(flushed.error());
  }
  return task->files > 0 ? Store::erase_all(prefix_of(task_id)) : Store::Change{prefix_of(task_id)};
}

void UndoLog::committed(std::uint64_t task_id, bool has_ended) {
  const auto task = find_or_add(task_id);
  std::map<Undoable*, FileChanges> closed;
  const MutexLock task_lock(task->mutex);
  const MutexLock lock(mutex_);
  if (has_ended) tasks_.erase(task_id);
  task->files = 0;
  closed.swap(task->changed_files);
  for (auto& [file, changed] : closed) {
    auto appender = task_id;
    file->appender.compare_exchange_strong(appender, 0);
    if (has_ended || changed.stranded.empty() || changed.commits_to_repeat_in <= 1) continue;
    task->changed_files[file] = {.file = changed.file,
                                 .stranded = changed.stranded,
                                 .commits_to_repeat_in = changed.commits_to_repeat_in - 1};
  }
}

Result<> UndoLog::load(std::uint64_t task_id,
                       const std::function<FilePtr(const std::string&)>& find_file) try {
  const auto prefix = prefix_of(task_id);
  // Without the task's lock, as finding a file takes locks that come before it.
  std::map<Undoable*, FileChanges> changed_files;
  std::uint64_t files = 0;
  FileChanges* changed = nullptr;
  for (const auto& key : value_or_throw(store_.keys(prefix))) {
    if (key.find('/', prefix.size()) != std::string::npos) {
      if (changed != nullptr) changed->steps = last_number_in(key) + 1;
      continue;
    }
    files = last_number_in(key) + 1;
    const auto file = find_file(value_or_throw(store_.get(key)).value_or(""));
    changed = file ? &(changed_files[file.get()] = {file, key}) : nullptr;
  }
  const auto task = find_or_add(task_id);
  const MutexLock lock(task->mutex);
  task->least_epoch = Epoch{std::numeric_limits<std::uint64_t>::max()};
  task->files = files;
  task->changed_files.swap(changed_files);
  return {};
} catch (const Error& error) {
  return tl::unexpected(error);
}

void UndoLog::close() {
  MutexLock lock(mutex_);
  const auto closed = std::exchange(tasks_, {});
  lock.unlock();
}

}  // namespace ferry::detail
