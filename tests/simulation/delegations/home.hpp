// A home for the simulator: the shipped DelegationServer and DelegationTable, over a tree in
// memory.
#pragma once

#include "fsapi/delegations/server/delegation_server.hpp"
#include "tests/simulation/delegations/oracle.hpp"
#include "tests/simulation/timeline.hpp"

namespace ferry::test {

namespace wire = detail::delegations;

inline constexpr Duration lease = 1s;

/// The files on the home's disk. An inode's number is its index: the regular files come first.
struct Disk {
  struct Inode {
    std::uint32_t type = S_IFREG;
    std::string contents;  ///< A file's bytes, or a symlink's target.
    std::uint32_t links = 1;
    std::int64_t changes = 0;
  };
  static constexpr std::size_t root = file_count;

  Disk() : inodes(file_count) {
    inodes.push_back({S_IFDIR});
    for (std::size_t file = 0; file < file_count; ++file) names[file_name(file)] = file;
  }

  static InodeKey key_of(std::size_t number) { return {1, number}; }

  [[nodiscard]] Status status_of(std::size_t number) const {
    const auto& inode = inodes.at(number);
    return {.identity = {1, number},
            .mode = inode.type | 0777,
            .links = inode.links,
            .size = inode.contents.size(),
            .changed = {inode.changes},
            .is_settled = true,
            .target = S_ISLNK(inode.type) ? inode.contents : ""};
  }

  [[nodiscard]] Links links() const {
    Links links;
    for (const auto& [name, number] : names) {
      if (number > root) links[name] = inodes[number].contents;
    }
    return links;
  }

  std::vector<Inode> inodes;
  std::map<std::string, std::size_t> names;
};

class Export;

/// What all connections to the home share.
struct Home final : TableAccess {
  Home(Dice& seeded, Coverage& counts) : dice(seeded), coverage(counts) {}

  void use(const Use& use) override { use(table); }
  void make_way(const Use& use) override {
    use(table);
    wake_where([&](auto holder) { return table.has_recalls(holder) || table.is_waiting(holder); });
  }
  bool try_run(DelegationTable::Reservation reservation, Time now, bool is_polite) override {
    const bool runs = table.try_run(reservation, now, is_polite);
    wake_where([&](auto holder) { return table.has_recalls(holder); });
    return runs;
  }
  template <class Condition>
  void wake_where(const Condition& condition);

  Dice& dice;
  Coverage& coverage;
  Timeline timeline{dice};
  Oracle oracle;
  Disk disk;
  DelegationTable table;
  std::size_t failure_percent = 0;  ///< Of deferred changes.
  std::vector<std::unique_ptr<Export>> exports;
};

/// The home's end of one connection.
class Export final : private ServedFiles, private DelegationServer::Host {
 public:
  using Send = std::function<void(const wire::Response&)>;

  Export(Home& home, std::size_t number, Send send)
      : number(number), home_(home), send_(std::move(send)) {}

  /// From now on, what the cache has accepted counts only if it reaches the home.
  void doom() {
    if (std::exchange(is_doomed, true)) return;
    auto& [links, files] = home_.oracle;
    if (links.is_ahead(number, disk_.links())) {
      debt.needs_report = true;
      links.follow(disk_.links());
    }
    for (std::size_t file = 0; file < file_count; ++file) {
      const auto& stored = disk_.inodes[file].contents;
      if (!files.at(file).is_ahead(number, stored)) continue;
      debt.needs_report = true;
      const auto& accepted = files.at(file).latest();
      for (std::size_t at = 0; at < accepted.size(); ++at) {
        if (accepted[at] != '\0') debt.bytes.at(file)[at] = accepted[at];
      }
      debt.settle(file, 0, stored);
      files.at(file).follow(stored);
    }
  }

  const std::size_t number;  ///< Also its holder in the table.
  bool is_broken = false;    ///< Nothing more arrives at either end.
  bool is_doomed = false;
  bool has_failed = false;  ///< A deferred change has failed, and the cache has not resumed yet.
  Debt debt;
  /// The changes that the home has made and the cache has not heard of yet: each one's Versions,
  /// and the index before it. The cache's other users may still see the value from before.
  std::map<Ticket, std::pair<const void*, std::size_t>> unanswered;

 private:
  void send(const Address& /*cache*/, const wire::Response& response) override {
    home_.coverage.recalls += response.recalls.size();
    send_(response);
  }
  void wake_at(Time time) override {
    home_.timeline.at(time, [this] { server.wake(home_.timeline.now()); });
  }

  std::optional<InodeKey> key_for(Ino ino) override {
    return numbers_.contains(ino) ? std::optional(Disk::key_of(numbers_.at(ino))) : std::nullopt;
  }
  Ino ino_for(const InodeKey& key) override {
    for (const auto& [ino, known] : numbers_) {
      if (known == key.second) return ino;
    }
    return 0;
  }
  std::uint64_t free_bytes() override { return endless; }
  Moment calendar_time() override { return {}; }
  bool prepare_for_batch(const wire::Write& /*write*/) override { return home_.dice.percent(50); }

  WriteSet write_set_of(const wire::Operation& change) override {
    if (const auto* make = std::get_if<wire::Make>(&change)) {
      return {.names = {{root_ino, make->name}}, .product = make->ino};
    }
    if (const auto* remove = std::get_if<wire::Remove>(&change)) {
      return {.names = {{root_ino, remove->name}}};
    }
    if (const auto* rename = std::get_if<wire::Rename>(&change)) {
      return {.names = {{root_ino, rename->name}, {root_ino, rename->new_name}}};
    }
    return {.inodes = {file_of(change)}, .product = file_of(change)};
  }

  /// The file that `operation` changes, or 0.
  static Ino file_of(const wire::Operation& operation) {
    if (const auto* write = std::get_if<wire::Write>(&operation)) return write->ino;
    if (const auto* change = std::get_if<wire::SetStatus>(&operation)) return change->ino;
    return 0;
  }

  DelegationTable::Needs needs_of(const wire::Operation& operation) override {
    DelegationTable::Needs needs;
    const auto mode = wire::is_change(operation) ? Mode::write : Mode::read;
    const auto add = [&](Ino ino) { needs[Disk::key_of(number_of(ino))] = mode; };
    const auto add_entry = [&](const std::string& name) {
      add(root_ino);
      if (disk_.names.contains(name)) needs[Disk::key_of(disk_.names.at(name))] = mode;
    };
    if (file_of(operation) != 0) add(file_of(operation));
    if (const auto* get = std::get_if<wire::GetStatus>(&operation)) add(get->ino);
    if (const auto* find = std::get_if<wire::Find>(&operation)) add_entry(find->name);
    if (const auto* read = std::get_if<wire::Read>(&operation)) {
      for (const auto& piece : read->pieces) add(piece.ino);
    }
    if (wire::is_one_of<wire::List>(operation)) {
      for (const auto& entry : disk_.names) add_entry(entry.first);
    }
    if (wire::is_change(operation)) {
      for (const auto& entry : write_set_of(operation).names) add_entry(entry.second);
    }
    return needs;
  }

  void perform(const wire::Request& request, DelegationTable::Reservation reservation,
               wire::Response& response) override {
    request_ = &request;
    reservation_ = reservation;
    response_ = &response;
    if (request.is_deferred && home_.dice.percent(home_.failure_percent)) fail_deferred();
    if (!wire::is_change(request.operation)) return dispatch();

    const auto ino = file_of(request.operation);
    if (ino == 0) return change(home_.oracle.links, root_ino, [&] { return disk_.links(); });
    const auto file = number_of(ino);
    change(home_.oracle.files.at(file), ino, [&] { return disk_.inodes[file].contents; });
    debt.settle(file, 0, disk_.inodes[file].contents);
  }

  void fail_deferred() {
    ++home_.coverage.failed_changes;
    doom();
    has_failed = true;
    debt.needs_report = true;
    refuse(ENOSPC);
  }

  template <class Value, class Get>
  void change(Versions<Value>& versions, Ino ino, const Get& value_at_home) {
    const bool is_deferred = request_->is_deferred;
    require(is_deferred || versions.latest() == value_at_home(),
            "the home is not linearizable: it made a change before one that was accepted earlier");
    dispatch();
    ++disk_.inodes[number_of(ino)].changes;
    if (!is_deferred) unanswered[request_->ticket] = {&versions, versions.latest_index()};
    if (!is_deferred || is_doomed) versions.follow(value_at_home());
    if (!is_deferred) delegate(number_of(ino));
  }

  void dispatch() {
    std::visit([this](const auto& operation) { serve(operation); }, request_->operation);
  }

  std::size_t number_of(Ino ino) {
    if (!numbers_.contains(ino) || disk_.inodes[numbers_.at(ino)].links == 0) refuse(ESTALE);
    return numbers_.at(ino);
  }
  Ino learn(std::size_t inode) {
    if (const auto ino = ino_for(Disk::key_of(inode))) return ino;
    numbers_[next_ino_] = inode;
    return std::exchange(next_ino_, next_ino_ + 2);
  }
  void delegate(std::size_t inode) {
    const auto right = delegations_.grant(reservation_, Disk::key_of(inode), Right::exclusive);
    response_->delegations.push_back({learn(inode), right, disk_.status_of(inode)});
  }
  void delegate_unless_held(std::size_t inode) {
    if (!delegations_.holds(Disk::key_of(inode))) delegate(inode);
  }
  /// Returns the inode that had the name, or 0.
  Ino unlink(const std::string& name) {
    const auto entry = disk_.names.extract(name);
    if (!entry) return 0;
    disk_.inodes[entry.mapped()].links = 0;
    delegations_.drop(Disk::key_of(entry.mapped()));
    return learn(entry.mapped());
  }

  /// For the requests that leave a tree in memory nothing to do.
  template <class Other>
  void serve(const Other& /*operation*/) {}

  void serve(const wire::Hello& hello) {
    next_ino_ = hello.least_free;
    for (const auto& known : hello.known) {
      const bool is_identified = known.identity.number != 0 || known.name == file_name(0);
      const bool is_new = ino_for(Disk::key_of(known.identity.number)) == 0;
      if (is_identified && is_new) numbers_[known.ino] = known.identity.number;
    }
    response_->outcome = wire::Greeting();
  }
  void serve(const wire::Resume& /*resume*/) {
    has_failed = false;
    is_doomed = false;
  }
  void serve(const wire::Forget& forget) {
    for (const auto ino : forget.inos) {
      if (const auto key = key_for(ino)) delegations_.drop(*key);
      numbers_.erase(ino);
    }
  }
  void serve(const wire::GetStatus& get) { delegate(number_of(get.ino)); }
  void serve(const wire::Find& find) {
    delegate(Disk::root);
    const auto entry = disk_.names.find(find.name);
    const bool exists = entry != disk_.names.end();
    if (exists) delegate(entry->second);
    response_->listings.push_back(
        {root_ino, false, {{find.name, exists ? learn(entry->second) : 0}}});
  }
  void serve(const wire::List& /*list*/) {
    delegate(Disk::root);
    wire::Listing listing{root_ino, true};
    for (const auto& [name, inode] : disk_.names) {
      delegate_unless_held(inode);
      listing.names[name] = learn(inode);
    }
    response_->listings.push_back(listing);
  }
  void serve(const wire::Read& read) {
    wire::Data data;
    for (const auto& [ino, range] : read.pieces) {
      delegate_unless_held(number_of(ino));
      const auto& contents = disk_.inodes[number_of(ino)].contents;
      const auto begin = std::min<std::size_t>(range.begin, contents.size());
      data.extents.push_back({ino, {range.begin, contents.substr(begin, range.size())}});
    }
    response_->outcome = data;
  }
  void serve(const wire::Write& write) {
    auto& contents = disk_.inodes[number_of(write.ino)].contents;
    for (const auto& extent : write.extents) {
      const auto offset = write.appends ? contents.size() : extent.offset;
      write_into(contents, offset, extent.bytes);
      response_->outcome = wire::Offset{offset};
    }
  }
  void serve(const wire::SetStatus& set) {
    disk_.inodes[number_of(set.ino)].contents.resize(set.change.size.value_or(0));
  }
  void serve(const wire::Make& make) {
    if (disk_.names.contains(make.name)) refuse(EEXIST);
    const auto inode = disk_.inodes.size();
    disk_.inodes.push_back({S_IFLNK, make.target});
    disk_.names[make.name] = inode;
    numbers_[make.ino] = inode;
    delegations_.grant_new(Disk::key_of(inode));
    const auto right = request_->is_deferred ? Right::none : Right::exclusive;
    response_->delegations.push_back({make.ino, right, disk_.status_of(inode)});
    response_->outcome = wire::Made{make.ino};
  }
  void serve(const wire::Remove& remove) {
    if (!disk_.names.contains(remove.name)) refuse(ENOENT);
    response_->outcome = wire::Removed{unlink(remove.name)};
  }
  void serve(const wire::Rename& rename) {
    if (!disk_.names.contains(rename.name)) refuse(ENOENT);
    const auto inode = disk_.names.extract(rename.name).mapped();
    response_->outcome = wire::Renamed{learn(inode), unlink(rename.new_name)};
    disk_.names[rename.new_name] = inode;
    if (!request_->is_deferred) delegate(inode);
  }

  Home& home_;
  Disk& disk_ = home_.disk;
  Send send_;
  CacheDelegations delegations_{home_, number};
  std::map<Ino, std::size_t> numbers_{{root_ino, Disk::root}};
  Ino next_ino_ = 0;
  // Of the request that is being performed.
  const wire::Request* request_ = nullptr;
  DelegationTable::Reservation reservation_ = 0;
  wire::Response* response_ = nullptr;

 public:
  DelegationServer server{*this, delegations_, *this, {.is_writable = true, .lease = lease}};
};

template <class Condition>
void Home::wake_where(const Condition& condition) {
  for (const auto& each : exports) {
    if (each->server.has_ended() || !condition(each->number)) continue;
    timeline.at(timeline.now(), [this, &server = each->server] { server.wake(timeline.now()); });
  }
}

}  // namespace ferry::test
