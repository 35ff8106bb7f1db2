#include "offload/volumes/volume_lending.hpp"

#include "actors/runtime/activation.hpp"
#include "actors/runtime/promise.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/backends/peer/peer_loss_watchers.hpp"
#include "fsapi/service/directories.hpp"
#include "fsapi/service/directory_call.hpp"
#include "persistence/base/cancellation.hpp"

namespace ferry::detail {
namespace {

constexpr std::uint64_t well_known_number = 10;

/// The answer is a ServedGrant.
struct BorrowRequest {
  std::string text;
  std::vector<std::string> environment;
  bool is_offline = false;
  FERRY_FIELDS(text, environment, is_offline)
};

struct Loan {
  std::atomic<bool> is_lender_lost = false;
  std::shared_ptr<void> watch;
};

/// Stands for a lender's subtree while that node runs, and afterwards for the same volume wherever
/// it is by then.
class BorrowedSubtree final : public Subtree {
 public:
  BorrowedSubtree(std::shared_ptr<Subtree> lent, std::shared_ptr<Loan> loan,
                  std::function<Directory()> reopen)
      : Subtree(lent->runtime().shared_from_this(), lent->access()),
        reopen_(std::move(reopen)),
        loan_(std::move(loan)),
        current_(std::move(lent)) {}

  Root root() override { return current()->root(); }
  void notice_stale_inode() override { current()->notice_stale_inode(); }
  ServedGrant grant() override { return current()->grant(); }
  ServedGrant connect() override { return current()->connect(); }

  std::shared_ptr<Subtree> below(const Root& from, Ino directory, const std::string& path,
                                 Access access) override {
    const auto subtree = current();
    if (subtree->root().file_system != from.file_system)
      throw Error(Errc::unreachable, "the process that had its volume has just ended (try again)");
    auto part = subtree->below(from, directory, path, access);
    const MutexLock lock(mutex_);
    if (!loan_) return part;
    return std::make_shared<BorrowedSubtree>(
        std::move(part), loan_,
        [reopen = reopen_, path, access] { return reopen().subdirectory(path, access); });
  }

 private:
  std::shared_ptr<Subtree> current() {
    const MutexLock lock(mutex_);
    if (loan_ && loan_->is_lender_lost && !runtime().has_shut_down()) {
      current_ = subtree_of(reopen_());
      loan_ = nullptr;
    }
    return current_;
  }

  std::function<Directory()> reopen_;
  Mutex mutex_;
  std::shared_ptr<Loan> loan_
      FERRY_GUARDED_BY(mutex_);  ///< Null once `current_` is from `reopen_`.
  std::shared_ptr<Subtree> current_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace

void lend_volumes(Runtime& runtime, const VolumeResolver& volumes) {
  static const ActorType type{"ferry.volumes", 1};
  const auto handle = [&volumes, self = runtime.id()](const Payload& arguments) {
    if (!same_device(Activation::sending_peer(), self))
      throw Error(Errc::denied, "only the nodes of its own device may ask that");
    const auto request = read_message<BorrowRequest>(arguments);
    if (request.is_offline) return encode(subtree_of(volumes.open_offline(request.text))->grant());
    const auto found =
        volumes.find(request.text, {.environment = store_variables(request.environment)});
    return encode(subtree_of(found.open_directory())->grant());
  };
  runtime.spawn(
      type, std::make_unique<SystemActor>(handle, "volumes stay with their store"),
      {.thread_class = ThreadClass::system, .well_known = well_known_number, .is_listed = false});
}

Directory borrow_volume(const VolumeResolver::Services& node, const NodeId& lender,
                        const std::string& text, const ClientContext& client,
                        std::function<Directory()> reopen, bool is_offline) {
  auto loan = std::make_shared<Loan>();
  loan->watch =
      node.peer_losses.on_loss_of(lender, [weak = std::weak_ptr(loan)](const Error& /*cause*/) {
        if (const auto lost = weak.lock()) lost->is_lender_lost = true;
      });
  const auto promise = node.runtime.request(
      nullptr, message_to({lender, {0, well_known_number}},
                          BorrowRequest{text, entries_of(client.environment), is_offline}));
  while (promise->wait(std::chrono::milliseconds(50)) == nullptr) throw_if_cancelled();
  auto lent = node.directories.import(read_message<ServedGrant>(value_or_throw(*promise->wait())));
  return Directory(
      std::make_shared<BorrowedSubtree>(std::move(lent), std::move(loan), std::move(reopen)));
}

}  // namespace ferry::detail
