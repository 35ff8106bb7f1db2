#pragma once

#include <future>

#include "fsapi/frontends/preload/descriptions.hpp"
#include "persistence/base/threads.hpp"

namespace ferry::detail {

/// The node's side of the preload library: it serves trees to this user's programs that have its
/// setting() in their environment. Failures throw.
class PreloadHost {
 public:
  PreloadHost(std::vector<MappedTree> trees, std::shared_ptr<Rescuer> rescuer);
  PreloadHost(const PreloadHost&) = delete;
  PreloadHost& operator=(const PreloadHost&) = delete;
  ~PreloadHost() { stop(); }

  /// The value for preload::variable.
  [[nodiscard]] std::string setting() const;

  /// For a run that is cut off: what its programs still have open for writing is not finished.
  void abandon_files() { descriptions_->abandon_files(); }
  /// Closes all files. Returns the failure of a write that its program could not be told of.
  std::optional<Error> stop();

 private:
  struct Exchange;

  void accept_all();
  void converse(Descriptor connection);
  void perform(Exchange& exchange);
  void open_lane(Exchange& exchange);
  void replay(const preload::Request& request, std::string& bytes, pid_t process,
              std::uint64_t map);
  void perform_on_names(Exchange& exchange);
  void perform_on_description(Exchange& exchange);
  void open(Exchange& exchange);

  std::string run_;
  Maps maps_;
  std::optional<Descriptions> descriptions_;
  Descriptor listener_;
  Descriptor stop_;
  std::mutex lanes_mutex_;
  std::uint64_t lanes_opened_ = 0;
  ThreadGroup lane_readers_;
  ThreadGroup conversations_;
  std::future<void> acceptor_;
  std::future<void> catcher_;
};

}  // namespace ferry::detail
