#include "actors/runtime/value_queue.hpp"

#include "ferry/detail/untyped.hpp"

namespace ferry::detail {

void ValueQueue::push(Result<Payload> value, std::function<void()> on_taken) {
  MutexLock lock(mutex_);
  if (end_) {
    lock.unlock();
    return on_taken();
  }
  values_.push_back({std::move(value), std::move(on_taken)});
  serve(lock);
}

void ValueQueue::finish(const std::optional<Error>& failure) {
  MutexLock lock(mutex_);
  if (end_) return;
  end_ = failure ? Result<Payload>(tl::unexpected(*failure))
                 : Payload{std::string(UntypedStream::end_mark), {}};
  std::vector<std::function<void()>> released;
  released.reserve(values_.size());
  for (auto& value : values_) released.push_back(std::exchange(value.on_taken, [] {}));
  serve(lock);
  for (const auto& on_taken : released) on_taken();
}

void ValueQueue::abort(const Error& cause) {
  MutexLock lock(mutex_);
  end_ = tl::unexpected(cause);
  const auto dropped = std::exchange(values_, {});
  serve(lock);
  for (const auto& value : dropped) value.on_taken();
}

std::shared_ptr<Promise> ValueQueue::next() {
  auto read = std::make_shared<Promise>(Address());
  MutexLock lock(mutex_);
  // Reads that were cancelled must not pile up while no value comes.
  while (!reads_.empty() && reads_.back()->wait(Duration::zero()) != nullptr) reads_.pop_back();
  reads_.push_back(read);
  serve(lock);
  return read;
}

// Promises are set with no lock held. One thread at a time does that, so that a value whose read
// turns out to be cancelled keeps its place.
void ValueQueue::serve(MutexLock& lock) {
  if (std::exchange(is_serving_, true)) return lock.unlock(mutex_);
  while (!reads_.empty() && (!values_.empty() || end_)) {
    const auto read = std::move(reads_.front());
    reads_.pop_front();
    const bool is_at_end = values_.empty();
    auto value = is_at_end ? Value{*end_, [] {}} : std::move(values_.front());
    if (!is_at_end) values_.pop_front();
    lock.unlock(mutex_);
    const bool is_taken = read->set(value.payload);
    if (is_taken) value.on_taken();
    lock.lock(mutex_);
    if (!is_taken && !is_at_end) values_.push_front(std::move(value));
  }
  is_serving_ = false;
  lock.unlock(mutex_);
}

}  // namespace ferry::detail
