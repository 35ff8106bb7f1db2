#pragma once

#include <filesystem>

#include "offload/jobs/job_protocol.hpp"

namespace ferry::detail {

/// What a device keeps on its disk of a job that it has started. This is a stored format.
///
/// The device serves only the directories that are named here, whatever the job's node asks for.
struct OwnJob {
  std::string id;
  std::string node;  ///< A peer's name.
  std::vector<std::string> arguments;
  std::vector<DirectoryMap> shares;
  std::chrono::nanoseconds started_at{};  ///< The time of day.
  std::optional<JobStatus> outcome;       ///< Set once the job is done.
  FERRY_FIELDS(id, node, arguments, shares, started_at, outcome)
};

/// The records of a device's jobs. Any process of the device may use them. Failures throw.
class OwnJobs {
 public:
  /// What a user wants of a job whose node may be out of reach.
  enum class Wish : std::uint8_t { none, stop, kill };

  explicit OwnJobs(const std::filesystem::path& data) : directory_(data / "jobs") {}

  [[nodiscard]] std::string new_id() const;
  /// The id that is `text`, or else the only one that starts with it.
  [[nodiscard]] std::optional<std::string> complete(const std::string& text) const;
  [[nodiscard]] OwnJob get(const std::string& id) const;
  /// From the oldest. It erases those that their nodes have forgotten by now.
  [[nodiscard]] std::vector<OwnJob> all() const;
  void put(const OwnJob& job, bool is_durable) const;
  void erase(const std::string& id) const;

  [[nodiscard]] Wish wish_for(const std::string& id) const;
  void set_wish(const std::string& id, Wish wish) const;
  [[nodiscard]] std::filesystem::path directory_of(const std::string& id) const {
    return directory_ / id;
  }

 private:
  std::filesystem::path directory_;
};

}  // namespace ferry::detail
