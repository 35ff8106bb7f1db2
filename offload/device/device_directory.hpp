#pragma once

#include "actors/protocol/records.hpp"
#include "ferry/node_options.hpp"
#include "offload/device/app_table.hpp"
#include "offload/device/device_store.hpp"

namespace ferry::detail {

/// NodeOptions::app of ferry serve.
inline constexpr std::string_view server_app_name = "ferry serve";

enum class NodeRole : std::uint8_t {
  app,
  server,      ///< ferry serve.
  on_demand,   ///< Runs the jobs of commands, and ends with the last.
  command,     ///< Runs inside one command that works on files.
  inspection,  ///< Only reads the stores, for a moment.
  pairing,     ///< Only uses the pairings.
};

/// One process's part in a data directory: its node's number, its stores and its flags. Any thread
/// may call it once it is made. Failures throw.
///
///   pairings, pairings.copy   the device's key, peers and apps, which all processes share
///   store/                    the DeviceStore, and the tasks of nodes that have held it
///   nodes/NUMBER/store/       the tasks of a node that has started while another held that
class DeviceDirectory {
 public:
  /// Decides whether an app that could be the device's main node is to be that.
  using WantsMain = std::function<bool(DeviceDirectory&)>;

  /// `options` must be complete. It fails with Errc::busy if `must_be_main` and another process is
  /// the main node. Other processes wait with their own start until end_start() is called.
  DeviceDirectory(const NodeOptions& options, NodeRole role, bool must_be_main,
                  const WantsMain& wants_main);
  DeviceDirectory(const DeviceDirectory&) = delete;
  DeviceDirectory& operator=(const DeviceDirectory&) = delete;
  ~DeviceDirectory();

  /// Call it once the node listens on socket_name().
  void announce_running(bool takes_jobs);
  void end_start() { locks_->clear(NodeFlag::starting, 0); }
  void announce_stopping();

  /// Returns whether this node holds the device's store now.
  bool try_acquire_store();
  /// Takes the main node's number besides this node's own, for a second runtime.
  void reserve_main_number();

  /// Runs `step` again while it fails on a full disk and a store has some reserve to give.
  void with_reserve(const std::function<void()>& step);
  /// Opens the store of the node `number`, or else the device's, unless it is missing or in use.
  [[nodiscard]] std::optional<DataDirectory> open_idle_store(
      std::optional<std::uint32_t> number) const;
  /// The nodes that have a store of their own.
  [[nodiscard]] std::vector<std::uint32_t> numbers_with_stores() const;
  /// Where the node `number` keeps links to the removed files that its tasks may need.
  [[nodiscard]] std::filesystem::path kept_files_of(std::uint32_t number) const;

  [[nodiscard]] const std::filesystem::path& path() const { return path_; }
  [[nodiscard]] NodeRole role() const { return role_; }
  [[nodiscard]] std::uint32_t number() const { return number_; }
  /// Nothing unless the node is an app's. The app may run as the main node all the same.
  [[nodiscard]] std::optional<std::uint32_t> app_number() const { return app_number_; }
  [[nodiscard]] const std::string& socket_name() const { return socket_name_; }
  [[nodiscard]] const NodeLocks& locks() const { return *locks_; }
  [[nodiscard]] SharedStore& pairings() { return *pairings_; }
  [[nodiscard]] AppTable apps() { return AppTable(*pairings_); }
  [[nodiscard]] DeviceStore& device_store() { return device_store_; }
  /// For the node's own tasks and for what it has learnt.
  [[nodiscard]] Store& node_store() { return *node_store_; }
  [[nodiscard]] bool has_own_store() const { return own_directory_.has_value(); }

 private:
  class AppInProcess;

  [[nodiscard]] std::filesystem::path directory_of(std::uint32_t number) const;
  void open_pairings();
  void wait_for_earlier_copy(const std::string& app);
  void take_number(const NodeOptions& options, bool must_be_main, const WantsMain& wants_main);
  void open_node_store();
  [[nodiscard]] Error main_node_is_taken();

  std::filesystem::path path_;
  NodeRole role_;
  std::unique_ptr<AppInProcess> app_in_process_;
  std::optional<NodeLocks> locks_;  ///< Before the stores, so that it is released after them.
  DeviceStore device_store_;
  std::optional<SharedStore> pairings_;
  std::uint32_t number_ = 0;
  std::optional<std::uint32_t> app_number_;
  std::string socket_name_;
  std::optional<DataDirectory> own_directory_;
  MemoryStore transient_store_;
  Store* node_store_ = nullptr;
};

}  // namespace ferry::detail
