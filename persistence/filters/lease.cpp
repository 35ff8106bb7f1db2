#include "persistence/filters/lease.hpp"

#include <algorithm>
#include <cerrno>
#include <random>

#include "persistence/base/cancellation.hpp"
#include "persistence/base/paths.hpp"
#include "persistence/base/retries.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;
using std::chrono::system_clock;

constexpr int most_tries = 7;
constexpr std::string_view explanation =
    "Ferry lock 1: a file here is being saved. This may be removed once it is 90 seconds old.\n";

bool may_be_full(const Error& error) {
  return error.os_error() == ENOSPC || dynamic_cast<const ServerFailure*>(&error) != nullptr;
}

}  // namespace

Lease::Lease(ObjectStore& store, std::string path, Kind kind, const std::string& writer)
    : store_(store),
      path_(std::move(path)),
      kind_(kind),
      file_(hidden_beside(path_, "lock", writer)) {
  for (int tries = 1; !renewer_.joinable(); ++tries) {
    try {
      take();
      renewer_ = std::thread([this] { keep_renewed(); });
    } catch (const Error& error) {
      if (error.os_error() != EBUSY || tries == most_tries) throw;
      pause_for(std::chrono::milliseconds(std::random_device()() % (50U << tries)));
    }
  }
}

Lease::~Lease() {
  {
    const MutexLock lock(mutex_);
    has_ended_ = true;
  }
  ended_.notify_all();
  renewer_.join();
  release();
}

// Each writer puts a file of its own and then looks for others, so of two at least one backs off.
void Lease::take() {
  if (kind_ == Kind::server_lock) return claim();
  bool has_put = false;
  try {
    claim();
    has_put = true;
    check_for_other_writers();
  } catch (const Error& error) {
    // A put that fails on a full disk can still leave its file, which would keep other writers out.
    if (has_put || may_be_full(error)) release();
    throw;
  }
}

// Ages are by the server's clock alone. Lock files that have run out are removed.
void Lease::check_for_other_writers() {
  const auto own = leaf_of(file_);
  const auto prefix = own.substr(0, own.rfind('-') + 1);
  const auto files = store_.query(parent_of(file_), prefix);
  const auto listed = std::ranges::find(files, own, &ObjectInfo::name);
  const auto now = listed != files.end() ? listed->modified : system_clock::now();
  for (const auto& other : files) {
    if (other.name == own || !other.name.starts_with(prefix)) continue;
    const auto path = join_path(parent_of(file_), other.name);
    if (other.modified + lifetime >= now) {
      throw store_error(EBUSY, "another writer has locked it, with " + path);
    }
    tidy_up([&] { store_.remove(path, {}); });
  }
}

void Lease::claim() {
  const auto start = system_clock::now();
  if (kind_ == Kind::server_lock) {
    store_.lock(path_, lifetime);
  } else {
    put_file();
  }
  renewed_ = start;
}

// A full disk still takes an empty file, so files can be renamed and removed there under a lock.
void Lease::put_file() try {
  store_.put(file_, upload_of(explanation), {});
} catch (const Error& error) {
  if (!may_be_full(error)) throw;
  store_.put(file_, upload_of(""), {});
}

void Lease::release() {
  tidy_up([&] { kind_ == Kind::server_lock ? store_.unlock(path_) : store_.remove(file_, {}); });
}

void Lease::keep_renewed() {
  const CancellationScope at_end([&] {
    if (has_ended_) throw Error(Errc::cancelled, "the lease has ended");
  });
  MutexLock lock(mutex_);
  while (!ended_.wait_for(lock, renewal, [&] { return has_ended_.load(); })) {
    lock.unlock();
    try {
      check();  // One that has lapsed stays so: another writer may have come and gone.
      claim();
    } catch (const Error&) {  // NOLINT(bugprone-empty-catch): check() reports it if it matters.
    }
    lock.lock();
  }
}

void Lease::check() const {
  if (system_clock::now() > renewed_.load() + lifetime / 2) {
    throw store_error(EHOSTUNREACH, "its lock could not be renewed");
  }
}

}  // namespace ferry::detail
