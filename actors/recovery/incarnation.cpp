#include "actors/recovery/incarnation.hpp"

#include <utility>

#include "actors/base/limits.hpp"
#include "actors/identity/keys.hpp"

namespace ferry::detail {
namespace {

template <class Value>
void raise_to(std::atomic<Value>& stored, Value value) {
  auto seen = stored.load();
  while (seen < value && !stored.compare_exchange_weak(seen, value)) {
  }
}

}  // namespace

void Incarnation::note_input(std::uint64_t disk_version) {
  const auto now = Clock::now();
  if (disk_version == 0) raise_to(latest_unversioned_input_, now);
  raise_to(disk_version_, disk_version);
  raise_to(latest_input_, now);
}

Inputs Incarnation::inputs() const {
  return {latest_input_, latest_unversioned_input_, disk_version_};
}

RunPoint Incarnation::run_point() {
  return {actor_.secret.high, epoch_, file_work().run, first_generation_, generation_};
}

Incarnation::FileWork& Incarnation::file_work() {
  std::call_once(file_work_made_, [&] {
    file_work_ = std::make_unique<FileWork>();
    file_work_->run = random_secret().low;
    has_file_work_ = true;
  });
  return *file_work_;
}

void Incarnation::before_output(std::function<void()> wait) {
  if (abandons_writes_ || retired_) return;
  auto& work = file_work();
  MutexLock lock(work.waits_mutex);
  work.output_waits.push_back(std::move(wait));
  has_output_waits_ = true;
  const bool is_full = work.output_waits.size() >= limits::output_waits;
  lock.unlock();
  if (is_full) run_output_waits();
}

void Incarnation::run_output_waits() {
  // A wait may register another.
  while (has_output_waits_) {
    auto& work = file_work();
    MutexLock lock(work.waits_mutex);
    const auto waits = std::exchange(work.output_waits, {});
    has_output_waits_ = false;
    lock.unlock();
    for (const auto& wait : waits) {
      if (!abandons_writes_) wait();
    }
  }
}

void Incarnation::fail_turn(const Error& error) {
  auto& failure = file_work().turn_failure;
  if (!failure) failure = error;
}

std::optional<Error> Incarnation::take_turn_failure() {
  return has_file_work_ ? std::exchange(file_work().turn_failure, std::nullopt) : std::nullopt;
}

void Incarnation::add(Writer* writer) {
  auto& work = file_work();
  const MutexLock lock(work.writers_mutex);
  work.writers.insert(writer);
}

void Incarnation::remove(Writer* writer) {
  auto& work = file_work();
  const MutexLock lock(work.writers_mutex);
  if (!abandons_writes_ || retired_) {
    writer->begin_flush();
    writer->end_flush();
  }
  work.writers.erase(writer);
}

void Incarnation::keep_blocks(bool fetches) {
  if (blocks() == nullptr) return;
  auto& work = file_work();
  const MutexLock lock(work.writers_mutex);
  for (auto* writer : work.writers) writer->keep_blocks(fetches && !is_cut_off_);
}

void Incarnation::bring_writes_home() {
  if (!has_file_work_) return;
  run_output_waits();
  {
    auto& work = file_work();
    const MutexLock lock(work.writers_mutex);
    for (auto* writer : work.writers) writer->begin_flush();
    for (auto* writer : work.writers) writer->end_flush();
  }
  run_output_waits();  // A flush may have registered some.
}

}  // namespace ferry::detail
