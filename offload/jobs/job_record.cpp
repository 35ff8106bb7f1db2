#include "offload/jobs/job_record.hpp"

#include <fcntl.h>
#include <fmt/format.h>

#include "fsapi/vfs/errors.hpp"
#include "offload/jobs/job_protocol.hpp"
#include "persistence/base/file_io.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

std::string first_line() { return fmt::format("ferry job {}\n", job_format_version); }

}  // namespace

void write_job_record(const fs::path& directory, const std::string& bytes, bool is_durable) {
  within("write in " + directory.string(), [&] {
    ::mkdir(directory.parent_path().c_str(), 0700);
    ::mkdir(directory.c_str(), 0700);
    replace_file(directory / "record", first_line() + bytes, is_durable);
    if (is_durable) sync_directory(directory.parent_path());
  });
}

Result<std::string> read_job_record_bytes(const fs::path& directory) {
  return as_result([&] {
    const auto bytes = read_whole_file(directory / "record");
    if (!bytes.starts_with(first_line())) {
      throw Error(Errc::version_mismatch,
                  "its record is damaged, or a later Ferry wrote it (upgrade this one)");
    }
    return bytes.substr(first_line().size());
  });
}

std::vector<fs::path> job_directories(const fs::path& parent) {
  std::vector<fs::path> found;
  std::error_code missing;
  for (const auto& entry : fs::directory_iterator(parent, missing)) {
    if (is_job_id(entry.path().filename().string())) found.push_back(entry.path());
  }
  return found;
}

}  // namespace ferry::detail
