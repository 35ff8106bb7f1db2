#pragma once

#include <deque>
#include <set>
#include <thread>
#include <unordered_map>

#include "fsapi/cache/read_ahead.hpp"
#include "fsapi/cache/rescuer.hpp"
#include "fsapi/delegations/client/retained_cache.hpp"
#include "fsapi/service/file_service.hpp"

namespace ferry::detail {

/// A FileSystem that answers from what it has rights to, and asks its home for the rest.
///
/// A change that is sure to succeed, on inodes that it has exclusively, is made here and deferred:
/// it goes home at once, but nobody waits for it. Any other is left to the home, whose kernel
/// decides the result. failures.cpp says what happens if a deferred change fails all the same.
class TreeCache final : public FileSystem, public std::enable_shared_from_this<TreeCache> {
 public:
  TreeCache(Runtime& runtime, std::string name, std::function<TreeImage()> connect,
            std::function<void(const Error&)> tell_of_loss, std::size_t most_inodes);
  ~TreeCache() override;

  void observe(Observer* observer) override;
  Found find(Ino directory, const std::string& name) override;
  Seen status(Ino ino) override;
  std::vector<Entry> list(Ino directory) override;
  std::string read_link(Ino ino) override;
  void check_access(Ino ino, int wanted) override;
  std::pair<Ino, std::string> place_of(Ino ino) override;
  struct statvfs space() override;
  Ino make(Ino directory, const std::string& name, std::uint32_t mode,
           const std::string& target) override;
  void link(Ino ino, Ino directory, const std::string& name) override;
  void remove(Ino directory, const std::string& name, bool is_directory) override;
  void rename(Ino directory, const std::string& name, Ino new_directory,
              const std::string& new_name, unsigned flags) override;
  void change(Ino ino, const Change& change, bool is_writer) override;
  std::unique_ptr<FileHandle> open(Ino ino, int flags) override;
  std::unique_ptr<FileHandle> create(Ino directory, const std::string& name, int flags,
                                     std::uint32_t permissions) override;
  std::string get_xattr(Ino ino, const std::string& name) override;
  std::string list_xattrs(Ino ino) override;
  void set_xattr(Ino ino, const std::string& name, const std::optional<std::string>& value,
                 int flags) override;
  void sync_directory(Ino directory) override;
  void await_changes() override;
  void close() override;
  std::map<std::string, std::uint64_t> cached_in(const std::string& directory) override;

 private:
  class Handle;
  using Verb = TreeCall::Verb;
  using Effect = std::function<void(const News&)>;

  /// With no right, it has no names and no bytes, and its status is only the last that was heard.
  struct Inode {
    Status status;
    Right right = Right::none;
    std::uint64_t number = 0;  ///< For st_ino. It never changes.
    Ino parent = 0;
    std::string name;
    Time used_at;
    bool is_changed = false;  ///< Here, since its status came.
    Ticket last_deferred = 0;
    int changes_at_home = 0;  ///< While any is under way, none is deferred.

    std::map<std::string, Ino> names;  ///< Unless it is complete, 0 is for one that is not there.
    bool is_complete = false;
    int misses = 0;  ///< Reads of its small files that had to wait. A listing counts as one.

    std::shared_ptr<BlockCache> bytes;
    RangeSet blank;  ///< Zeros that it was extended by here.
    RangeSet fetching;
    std::uint64_t cuts = 0;  ///< Bytes that were asked for before the last are of no use.
    int handles = 0;
    int writers = 0;
    bool holds_reader = false;
    bool holds_writer = false;
    std::set<std::pair<bool, std::uint64_t>> lock_owners;  ///< By FileLock::is_flock and owner.

    Time read_at = Time::min();   ///< When a handle that could only read it was last closed.
    Time moved_at = Time::min();  ///< When it was last renamed without replacing anything.
    std::shared_ptr<Loss> loss;   ///< Of bytes, or of locks.
    bool lacks_bytes = false;     ///< Until it is emptied, it must not take another file's place.
    std::uint64_t losses = 0;
    std::uint64_t losses_reported = 0;
  };

  struct Pending {
    Time sent_at;
    bool is_deferred = false;
    bool is_change = false;
    /// For a deferred call: the file that it changes or makes, and the directory that that is in.
    Ino subject = 0;
    Ino directory = 0;
    Verb verb = Verb::renew;
    std::vector<Ino> at_home;  ///< Those whose changes_at_home count it.
    /// The bytes of a deferred write stay until they are home, in case they must be rescued.
    std::shared_ptr<BlockCache> written_from;
    std::size_t bytes = 0;
    std::vector<std::pair<Piece, std::uint64_t>> fetches;  ///< With the inode's cuts.
    Effect effect;
    std::shared_ptr<std::optional<News>> answer = std::make_shared<std::optional<News>>();
  };

  /// What is known of a loss while the calls that were sent after the failed one are answered.
  struct Failing {
    std::shared_ptr<Loss> loss;
    std::map<std::shared_ptr<BlockCache>, Ino> unstored;
    std::vector<std::string> undone;  ///< The failed changes other than writes, for the user.
  };

  /// The lock, for one operation that has a connection and a lease.
  class Visit {
   public:
    enum class Purpose : std::uint8_t { look, change };
    explicit Visit(TreeCache& cache, Purpose purpose = Purpose::look);
    Visit(const Visit&) = delete;
    Visit& operator=(const Visit&) = delete;
    ~Visit();

    void wait_until(const std::function<bool()>& condition);
    /// Throws what the home answers.
    News wait_for(const Pending& pending);
    /// `effect` runs in the answer's place among the home's news, if it is no failure.
    News ask(TreeCall call, Effect effect = nullptr);
    [[nodiscard]] Rescuer::Lock& lock() { return lock_; }

   private:
    void connect();
    [[nodiscard]] bool may_start(Purpose purpose) const;
    TreeCache& cache_;
    std::unique_lock<std::mutex> lock_;
  };

  // The rest needs the lock.

  // connection.cpp: calls, news and rights.
  Pending& send(TreeCall call, Effect effect = nullptr);
  /// `subject` is the file that is changed, made, removed or renamed, and `others` change with it.
  Pending& defer(TreeCall call, Ino subject, std::initializer_list<Ino> others = {});
  void greet(TreeImage image);
  void receive(News news);
  void take_in(const News& news, const Pending& pending);
  void take_in(const Lent& lent, Ticket ticket, bool is_changed_by_it);
  void yield(const std::vector<Yield>& yields, bool tells_home);
  void release_yielded();
  void drop_rights();
  void disconnect(const Error& cause);
  void forget_unused();

  // failures.cpp
  void note_failure(Pending& pending, const Error& cause);
  void lose_changes(const Error& cause);
  void finish_failing();
  /// Whether a new file may be a copy of this one, as it has lately been open to read.
  [[nodiscard]] bool was_read(Ino ino) const;
  /// The same, or it has lately been moved aside, as for a new version to take its place.
  [[nodiscard]] bool was_source(Ino ino) const;
  [[nodiscard]] bool has_unreported_loss() const;
  /// These throw the loss that the change would make worse, if any.
  void check_can_move(Visit& visit, Ino ino);
  void check_can_remove(Visit& visit, Ino directory, Ino ino);
  void check_can_overwrite(Visit& visit, Ino directory, Ino ino);
  void throw_losses(Rescuer::Lock& lock);

  // names.cpp
  static std::uint64_t blocks_for(std::uint64_t size) { return (size + 4095) / 4096 * 8; }
  Inode& at(Ino ino);
  Inode& current(Visit& visit, Ino ino);
  [[nodiscard]] Time until(const Inode& inode) const;
  [[nodiscard]] bool may(const Inode& inode, int wanted) const;
  [[nodiscard]] bool can_defer(const Inode& inode) const;
  /// For a change after which the home can reach the open file only by a descriptor.
  [[nodiscard]] bool can_count_on_hold() const { return open_.size() <= limits::surely_held_files; }
  static std::optional<Ino> known_entry(const Inode& directory, const std::string& name);
  /// The entry, if it is known and a change to it can be deferred.
  std::optional<Ino> editable_entry(Ino directory, const std::string& name);
  Ino find(Visit& visit, Ino directory, const std::string& name);
  Ino make(Visit& visit, TreeCall call);
  void set_entry(Ino directory, const std::string& name, Ino ino);
  void note_unlink(Ino ino, const News& news);
  Moment touch(Ino ino, bool is_modified);
  void change(Visit& visit, Ino ino, Change change);

  // contents.cpp
  void open(Visit& visit, Ino ino, int flags, std::unique_ptr<FileHandle>& file);
  /// Null if the home holds it already.
  Pending* hold(Ino ino);
  void hold_all();
  BlockCache& bytes_of(Inode& inode);
  std::size_t read(Visit& visit, Ino ino, Range range, std::span<std::byte> buffer, Range ahead);
  Pending* fetch(const std::vector<Piece>& pieces);
  void fetch_neighbours(const Inode& inode);
  std::uint64_t write(Visit& visit, Ino ino, std::optional<std::uint64_t> offset,
                      std::span<const std::byte> data);
  void cut(Inode& inode, std::uint64_t from);
  void write_back(Ino ino);
  void write_back_all();

  std::shared_ptr<Runtime> runtime_;
  std::string name_;
  std::function<TreeImage()> connect_;
  std::function<void(const Error&)> tell_of_loss_;
  std::uint32_t user_ = ::geteuid();
  std::uint32_t group_ = ::getegid();
  std::shared_ptr<SharedBudget> budget_;  ///< Its lock guards all that follows.
  std::shared_ptr<Shelf> shelf_;
  std::shared_ptr<Rescuer> rescuer_;
  std::condition_variable progress_;

  std::optional<TreeImage> home_;
  std::optional<Instance> instance_;
  std::shared_ptr<FileService::OnLoss> on_loss_;
  std::uint64_t connections_ = 0;
  bool is_connecting_ = false;
  bool is_closed_ = false;
  std::optional<Error> connect_failure_;
  Time connect_failed_at_;
  Greeting greeting_;
  Time lease_ends_;
  Time renew_at_;
  Duration clock_offset_{};  ///< From Clock to the home's calendar.
  Duration last_moment_{};

  Ticket tickets_ = 0;
  std::map<Ticket, Pending> pending_;
  std::size_t unanswered_deferred_ = 0;
  std::size_t unstored_bytes_ = 0;
  std::uint64_t free_bytes_ = 0;
  Time cautious_until_;
  std::optional<Failing> failing_;
  std::deque<std::shared_ptr<Loss>> losses_;  ///< The latest ones, in order.
  bool is_loss_reported_ = false;             ///< By sync_directory().
  std::set<Ino> failed_directories_;  ///< Those that lack something because of a recent loss.

  std::unordered_map<Ino, Inode> inodes_;
  Ino last_own_ino_ = 0;
  Ino greatest_ino_ = root_ino;
  std::size_t most_inodes_;
  std::size_t forget_at_ = most_inodes_;
  Time over_limit_since_ = never;
  int visits_ = 0;
  std::set<Ino> dirty_;
  std::size_t dirty_bytes_ = 0;  ///< Written since `dirty_` was last empty.
  std::set<Ino> open_;
  /// As the last large one was, and not only looked into. Reading ahead then starts at once.
  bool files_are_read_through_ = true;
  bool has_write_back_alarm_ = false;

  std::mutex observer_mutex_;  ///< Held while it lets go. It comes before the other lock.
  Observer* observer_ = nullptr;
  std::vector<Ino> to_let_go_;
  std::vector<Yield> to_release_;
  std::condition_variable yielded_;
  bool is_ending_ = false;
  std::thread releaser_;
};

}  // namespace ferry::detail
