#include "actors/recovery/incarnation.hpp"

#include <algorithm>
#include <utility>

namespace ferry::detail {

void Incarnation::note_input(std::uint64_t disk_version) {
  const MutexLock lock(inputs_mutex_);
  inputs_.latest = Clock::now();
  if (disk_version == 0) inputs_.latest_unversioned = inputs_.latest;
  inputs_.disk_version = std::max(inputs_.disk_version, disk_version);
}

Inputs Incarnation::inputs() const {
  const MutexLock lock(inputs_mutex_);
  return inputs_;
}

void Incarnation::before_output(std::function<void()> wait) {
  if (over_ || retired_) return;
  const MutexLock lock(waits_mutex_);
  output_waits_.push_back(std::move(wait));
  has_output_waits_ = true;
}

void Incarnation::run_output_waits() {
  // A wait may register another.
  while (has_output_waits_) {
    MutexLock lock(waits_mutex_);
    const auto waits = std::exchange(output_waits_, {});
    has_output_waits_ = false;
    lock.unlock();
    for (const auto& wait : waits) {
      if (!over_) wait();
    }
  }
}

void Incarnation::add(Writer* writer) {
  const MutexLock lock(writers_mutex_);
  writers_.insert(writer);
}

void Incarnation::remove(Writer* writer) {
  const MutexLock lock(writers_mutex_);
  if (!is_over()) {
    writer->begin_flush();
    writer->end_flush();
  }
  writers_.erase(writer);
}

void Incarnation::bring_writes_home() {
  run_output_waits();
  {
    const MutexLock lock(writers_mutex_);
    for (auto* writer : writers_) writer->begin_flush();
    for (auto* writer : writers_) writer->end_flush();
  }
  run_output_waits();  // A flush may have registered some.
}

}  // namespace ferry::detail
