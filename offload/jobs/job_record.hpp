// The small file in which a node keeps what it knows of one job. It is in the job's directory.
#pragma once

#include <filesystem>

#include "actors/wire/codec.hpp"

namespace ferry::detail {

inline constexpr std::uint32_t job_format_version = 1;
/// A job is forgotten this long after its program has ended.
inline constexpr std::chrono::days kept_job_time{7};

/// Replaces the record whole or not at all. With `is_durable` it survives a power cut. Failures
/// throw.
void write_job_record(const std::filesystem::path& directory, const std::string& bytes,
                      bool is_durable);
/// Fails if there is none, or if a later Ferry wrote it.
Result<std::string> read_job_record_bytes(const std::filesystem::path& directory);

template <class Record>
Result<Record> read_job_record(const std::filesystem::path& directory) {
  return read_job_record_bytes(directory).and_then(
      [](const std::string& bytes) { return decode<Record>(bytes); });
}

/// The directories of the jobs in `parent`.
std::vector<std::filesystem::path> job_directories(const std::filesystem::path& parent);

}  // namespace ferry::detail
