#include "persistence/objects/clients/connections.hpp"

#include <algorithm>
#include <cerrno>
#include <utility>
#include "persistence/base/cancellation.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t most_idle = 32;
/// Other clients may have left, so the limit grows by one each time that this has passed.
constexpr auto limit_growth = 10s;
/// For a transfer that is not in bulk. Those in bulk wait for each other, however long that is.
constexpr auto longest_wait = 60s;
/// The refusal may be due to a connection whose end the server has not noticed yet.
constexpr auto pause_after_refusal = 50ms;

}  // namespace

std::size_t Connections::limit() const {
  if (allowed_ == 0) return SIZE_MAX;
  return allowed_ + static_cast<std::size_t>((Clock::now() - refused_at_) / limit_growth);
}

Connections::Loan Connections::take(const ConnectionNeed& need,
                                    const std::optional<Upload>& upload) {
  throw_if_cancelled();
  MutexLock lock(mutex_);
  // The last byte of an upload can wait for a lock file, which takes a connection too. Unless one
  // is known to be spare, that wait must be over before the upload takes its own.
  if (need.is_bulk && upload && upload->size > 0 && (idle_.size() < 2 || allowed_ > 0)) {
    lock.unlock();
    char last = 0;
    upload->read_at(upload->size - 1, {&last, 1});
    lock.lock();
  }
  std::unique_ptr<Connection> connection;
  for (const auto start = Clock::now();;) {
    connection = pick(need);
    if (connection) break;
    freed_.wait_for(lock, 50ms);
    lock.unlock();
    throw_if_cancelled();
    if (!need.is_bulk && Clock::now() > start + longest_wait) {
      throw store_error(EHOSTUNREACH, "the few connections that the server allows are all busy");
    }
    lock.lock();
  }
  connection->has_changed_group = std::exchange(connection->need, need).group != need.group;
  ++busy_;
  if (need.is_bulk) ++busy_in_bulk_;
  lock.unlock();
  Loan loan(connection.release(),
            [this](Connection* lent) { give_back(std::unique_ptr<Connection>(lent), true); });
  if (need.is_new) *loan = {.need = need};
  if (!loan->easy || !loan->multi) throw store_error(ENOMEM, "libcurl cannot start");
  return loan;
}

/// Returns null if the transfer must wait.
std::unique_ptr<Connection> Connections::pick(const ConnectionNeed& need) {
  if (need.is_bulk && busy_in_bulk_ >= std::max<std::size_t>(limit() - 1, 1)) return nullptr;
  auto found =
      std::ranges::find_if(idle_, [&](const auto& each) { return each->need.group == need.group; });
  if (found == idle_.end()) {
    if (busy_ + idle_.size() < limit())
      return std::make_unique<Connection>(Connection{.need = need});
    if (idle_.empty()) return nullptr;
    found = idle_.begin();
  }
  auto connection = std::move(*found);
  idle_.erase(found);
  return connection;
}

void Connections::give_back(std::unique_ptr<Connection> connection, bool keeps) {
  const MutexLock lock(mutex_);
  --busy_;
  if (connection->need.is_bulk) --busy_in_bulk_;
  if (keeps && idle_.size() < most_idle) idle_.push_front(std::move(connection));
  freed_.notify_all();
}

bool Connections::refused(Loan loan) {
  MutexLock lock(mutex_);
  const auto others = busy_ - 1 + idle_.size();
  allowed_ = std::max<std::size_t>(others, 1);
  refused_at_ = Clock::now();
  lock.unlock();
  give_back(std::unique_ptr<Connection>(loan.release()), false);
  if (others > 0) pause_for(pause_after_refusal);
  return others > 0;
}

}  // namespace ferry::detail
