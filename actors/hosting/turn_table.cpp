#include "actors/hosting/turn_table.hpp"

#include <csignal>

#include "persistence/base/mutex.hpp"

namespace ferry::detail {
namespace {

struct Allocator {
  TurnTable* table = nullptr;
  Mutex mutex;
  std::vector<TurnTable::Entry*> free FERRY_GUARDED_BY(mutex);
};

Allocator& allocator() {
  static auto* const instance = new Allocator;  // Threads may still end during exit.
  return *instance;
}

/// It has no destructor, so that a signal handler can read it.
thread_local TurnTable::Entry* own_entry = nullptr;

/// Gives its thread a stack on which a signal handler can still run once the usual one is full.
class SignalStack {
 public:
  SignalStack() {
    const stack_t stack{.ss_sp = bytes_.get(), .ss_flags = 0, .ss_size = sizeof(Bytes)};
    ::sigaltstack(&stack, &earlier_);
  }
  SignalStack(const SignalStack&) = delete;
  SignalStack& operator=(const SignalStack&) = delete;
  ~SignalStack() { ::sigaltstack(&earlier_, nullptr); }

 private:
  using Bytes = std::array<char, 256 * limits::kib>;
  std::unique_ptr<Bytes> bytes_ = std::make_unique_for_overwrite<Bytes>();
  stack_t earlier_{};
};

/// Holds an entry for as long as its thread lives. If the thread calls exit(), the entry stays.
struct EntryHolder {
  EntryHolder() {
    auto& shared = allocator();
    auto& table = *shared.table;
    const MutexLock lock(shared.mutex);
    if (!shared.free.empty()) {
      own_entry = shared.free.back();
      shared.free.pop_back();
    } else if (table.used < table.entries.size()) {
      own_entry = &table.entries.at(table.used++);
    }
  }
  EntryHolder(const EntryHolder&) = delete;
  EntryHolder& operator=(const EntryHolder&) = delete;
  ~EntryHolder() {
    auto& shared = allocator();
    const MutexLock lock(shared.mutex);
    if (own_entry != nullptr && own_entry->is_running == 0)
      shared.free.push_back(std::exchange(own_entry, nullptr));
  }
};

}  // namespace

void TurnTable::use(TurnTable& table) { allocator().table = &table; }

void TurnTable::note_crash() {
  if (own_entry != nullptr) own_entry->has_crashed = 1;
}

TurnTable::Mark::Mark(const Address& actor, const std::optional<Turn>& turn) {
  if (allocator().table == nullptr) return;
  thread_local const EntryHolder holder;
  thread_local const SignalStack signal_stack;
  entry_ = own_entry;
  if (entry_ == nullptr) return;
  *entry_ = {0, 0, turn ? 1U : 0U, actor, turn.value_or(Turn())};
  std::atomic_ref(entry_->is_running).store(1, std::memory_order_release);
}

TurnTable::Mark::~Mark() {
  if (entry_ != nullptr) std::atomic_ref(entry_->is_running).store(0, std::memory_order_release);
}

}  // namespace ferry::detail
