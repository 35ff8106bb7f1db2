#pragma once

#include "fsapi/frontends/preload/maps.hpp"
#include "fsapi/service/offline_link.hpp"
#include "offload/jobs/job_protocol.hpp"

namespace ferry::detail {

class Directories;

/// The device's directories of one job, on the node that runs the job. While the device is away,
/// each is an offline cache in the job's own directory, and those are made only when they are first
/// needed. Any thread may call it. Failures throw.
class JobFiles : public std::enable_shared_from_this<JobFiles> {
 public:
  struct Services {
    Runtime& runtime;
    Directories& directories;
    OpenFiles& open_files;
    std::uint64_t space_bytes;
  };

  JobFiles(Services services, std::filesystem::path directory, std::vector<DirectoryMap> shares);
  JobFiles(const JobFiles&) = delete;
  JobFiles& operator=(const JobFiles&) = delete;
  ~JobFiles() { stop(); }

  /// An empty address if no node of the device provides the directories.
  void set_provider(const Address& provider);
  [[nodiscard]] Address provider() const;
  [[nodiscard]] bool is_device_answering() const;

  /// Fetches all files, and waits for the device if it must. It can be cancelled.
  void prefetch();
  /// The directories for `program`. They prefetch what the same command has read last time.
  std::vector<MappedTree> open(const Program& program);
  /// Whether a directory has ever been offline. Otherwise there is nothing to send.
  [[nodiscard]] bool has_logs() const;
  /// As OfflineLog::send(), for all directories. The paths are absolute.
  OfflineLog::Sent send();
  /// For a job that is about to be deleted.
  void rescue_unsent();
  /// Nothing works afterwards. What is unsent stays on the disk.
  void stop();

 private:
  class Log;

  ServedGrant connect(std::size_t share) const;
  OfflineLink& link_of(std::size_t share);

  const Services node_;
  const std::filesystem::path directory_;
  const std::vector<DirectoryMap> shares_;
  std::atomic<bool> has_prefetched_ = false;

  mutable Mutex provider_mutex_;
  Address provider_ FERRY_GUARDED_BY(provider_mutex_);

  Mutex mutex_;
  bool is_stopped_ FERRY_GUARDED_BY(mutex_) = false;
  std::unique_ptr<Store> store_ FERRY_GUARDED_BY(mutex_);
  std::shared_ptr<CacheSpace> space_ FERRY_GUARDED_BY(mutex_);
  std::map<std::size_t, std::unique_ptr<OfflineLink>> links_ FERRY_GUARDED_BY(mutex_);
};

}  // namespace ferry::detail
