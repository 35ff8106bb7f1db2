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
    const auto part = directory / "record.part";
    const Descriptor file(
        checked(::open(part.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600)));
    write_fully(file, 0, first_line() + bytes);
    if (is_durable) checked(::fsync(file.get()));
    checked(::rename(part.c_str(), (directory / "record").c_str()));
    if (!is_durable) return;
    sync_directory(directory);
    sync_directory(directory.parent_path());
  });
}

Result<std::string> read_job_record_bytes(const fs::path& directory) {
  return as_result([&] {
    const Descriptor file(checked(::open((directory / "record").c_str(), O_RDONLY | O_CLOEXEC)));
    std::string bytes(size_of(file), '\0');
    read_fully(file, 0, bytes);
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
