#pragma once

#include <deque>

#include "fsapi/cache/rescuer.hpp"
#include "fsapi/delegations/client/delegation_client.hpp"
#include "fsapi/delegations/client/snapshot_maker.hpp"
#include "tests/simulation/offline_cache/posix_tree.hpp"

namespace ferry::test {

/// The shipped DelegationClient, with a home that delegates a whole PosixTree to it. The home makes
/// and answers the client's changes only when it is told to, and so can vanish at any point.
class VanishingHome final : private delegations::ClientPort {
  using Response = delegations::Response;

 public:
  explicit VanishingHome(PosixTree& tree) : tree_(tree) {
    std::ignore = client.connect({1, 1}, {{1, 2}, {1, 3}});
    Response all;
    describe(root_ino, tree_.root, all);
    client.receive(
        {.ticket = 1,
         .outcome = delegations::Greeting{.is_writable = true, .lease = std::chrono::seconds(9)}});
    all.ticket = 2;
    respond(std::move(all));
    requests_.clear();
  }

  Ino ino_of(const std::string& path) {
    return path.empty() ? root_ino
                        : client.names().find(ino_of(parent_of(path)), leaf_of(path)).value.ino;
  }
  [[nodiscard]] std::size_t unmade() const { return requests_.size(); }
  [[nodiscard]] std::size_t unanswered() const { return responses_.size(); }

  void make_next() {
    Response response{requests_.front().ticket};
    std::visit([&](const auto& operation) { perform(operation, response); },
               requests_.front().operation);
    requests_.pop_front();
    responses_.push_back(std::move(response));
  }
  void answer_next() {
    respond(std::move(responses_.front()));
    responses_.pop_front();
  }
  /// The recall overtakes the changes that the home has not made yet.
  void recall(const std::vector<Ino>& inos) {
    while (unanswered() > 0) answer_next();
    Response response;
    for (const auto ino : inos) response.recalls.push_back({ino, Right::none});
    respond(std::move(response));
  }
  /// The result has its bytes inside.
  std::vector<CachedEntry> vanish() {
    client.disconnect({Errc::unreachable, "the link broke"});
    for (std::size_t index = 0; index < snapshot_.entries.size(); ++index) {
      if (const auto& bytes = snapshot_.inodes[index].bytes)
        snapshot_.entries[index].bytes = bytes->extents_of(bytes->cached(everything));
    }
    return snapshot_.entries;
  }

 private:
  static Status status_of(const PosixTree::Node& node) {
    return {.identity = {1, node.number, {1}},
            .mode = node.mode,
            .links = 1,
            .size = node.bytes.size(),
            .modified = moment_at(node.modified)};
  }
  void describe(Ino ino, const PosixTree::NodePtr& node, Response& response) {
    nodes_[ino] = node;
    response.delegations.push_back({ino, Right::exclusive, status_of(*node)});
    if (!S_ISDIR(node->mode)) return;
    delegations::Listing listing{ino, true};
    for (const auto& [name, child] : node->entries)
      describe(listing.names[name] = 2 * child->number + 1, child, response);
    response.listings.push_back(std::move(listing));
  }
  void respond(Response response) {
    response.now = {1000};
    response.free_bytes = limits::spare_bytes;
    client.receive(std::move(response));
  }

  void perform(const delegations::Read& read, Response& response) {
    delegations::Data data;
    for (const auto& [ino, range] : read.pieces)
      data.extents.push_back(
          {ino, {range.begin, nodes_.at(ino)->bytes.substr(range.begin, range.size())}});
    response.outcome = std::move(data);
  }
  void perform(const delegations::Make& make, Response& response) {
    const auto node = nodes_[make.ino] = tree_.make_node(make.mode, since_epoch(*make.at));
    nodes_.at(make.directory)->entries[make.name] = node;
    response.delegations.push_back({make.ino, Right::none, status_of(*node)});
  }
  void perform(const delegations::Remove& remove, Response& /*response*/) {
    nodes_.at(remove.directory)->entries.erase(remove.name);
  }
  void perform(const delegations::Rename& rename, Response& /*response*/) {
    nodes_.at(rename.new_directory)->entries[rename.new_name] =
        nodes_.at(rename.directory)->entries.extract(rename.name).mapped();
  }
  void perform(const delegations::Write& write, Response& /*response*/) {
    auto& node = *nodes_.at(write.ino);
    for (const auto& [offset, bytes] : write.extents) {
      node.bytes.resize(std::max(node.bytes.size(), offset + bytes.size()));
      node.bytes.replace(offset, bytes.size(), bytes);
    }
    node.modified = since_epoch(*write.at);
  }
  void perform(const delegations::SetStatus& set, Response& /*response*/) {
    auto& node = *nodes_.at(set.ino);
    if (set.change.size) node.bytes.resize(*set.change.size);
    if (set.change.mode) node.mode = (node.mode & S_IFMT) | *set.change.mode;
    if (set.change.modified) node.modified = since_epoch(*set.change.modified);
  }
  template <class Other>
  void perform(const Other& /*operation*/, Response& /*response*/) {
    require(false, "the client has sent an operation that this home lacks");
  }

  void send(delegations::Request request) override { requests_.push_back(std::move(request)); }
  void hand_over(delegations::Snapshot snapshot) override { snapshot_ = std::move(snapshot); }
  Secret issue_permit() override { return {}; }
  void disconnected() override {}
  bool invalidate(Ino /*ino*/) override { return false; }
  bool is_in_use(Ino /*ino*/) override { return false; }
  void directory_moved(Ino /*directory*/, const std::string& /*path*/) override {}
  std::shared_ptr<Loss> begin_loss(const Error& /*cause*/) override {
    throw std::logic_error("a change was lost, and not logged");
  }
  void rescue(const std::shared_ptr<Loss>& /*loss*/) override {}
  bool is_rescue_behind() override { return false; }
  bool is_home_answering() override { return true; }

  PosixTree& tree_;
  std::map<Ino, PosixTree::NodePtr> nodes_;
  std::deque<delegations::Request> requests_;
  std::deque<Response> responses_;
  // These come before all that has cached bytes.
  std::shared_ptr<CacheMemory> memory_ = std::make_shared<CacheMemory>(limits::least_cache_bytes);
  RetainedCache retained_{memory_};
  delegations::Snapshot snapshot_;

 public:
  delegations::DelegationClient client{*this, {.has_log = true}, *memory_, retained_};
};

}  // namespace ferry::test
