#include "offload/jobs/device/own_jobs.hpp"

#include <fcntl.h>
#include <fmt/format.h>

#include <algorithm>
#include <random>

#include "offload/jobs/job_record.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

constexpr std::size_t least_id_prefix = 3;

const char* file_for(OwnJobs::Wish wish) { return wish == OwnJobs::Wish::kill ? "kill" : "stop"; }

}  // namespace

std::string OwnJobs::new_id() const {
  std::random_device random;
  for (;;) {
    auto id = fmt::format("{:08x}", static_cast<std::uint32_t>(random()));
    if (::access(directory_of(id).c_str(), F_OK) != 0) return id;
  }
}

std::optional<std::string> OwnJobs::complete(const std::string& text) const {
  std::vector<std::string> matches;
  for (const auto& directory : job_directories(directory_)) {
    if (directory.filename().string().starts_with(text)) matches.push_back(directory.filename());
  }
  if (matches.size() != 1 || text.size() < least_id_prefix) return std::nullopt;
  return matches.front();
}

OwnJob OwnJobs::get(const std::string& id) const {
  auto job = is_job_id(id) ? read_job_record<OwnJob>(directory_of(id))
                           : fail(Errc::not_found, "it is no id");
  if (job) return std::move(*job);
  if (job.error().code() == Errc::not_found)
    throw Error(Errc::not_found, fmt::format("there is no job {} (see ferry jobs)", id));
  throw job.error().within("cannot use the job " + id);
}

std::vector<OwnJob> OwnJobs::all() const {
  std::vector<OwnJob> jobs;
  for (const auto& directory : job_directories(directory_)) {
    auto job = read_job_record<OwnJob>(directory);
    std::error_code ignored;
    const auto written_at = fs::last_write_time(directory, ignored);
    if ((!job || job->outcome) && fs::file_time_type::clock::now() > written_at + kept_job_time) {
      if (job || job.error().code() != Errc::version_mismatch) fs::remove_all(directory, ignored);
    } else if (job) {
      jobs.push_back(std::move(*job));
    }
  }
  std::ranges::sort(jobs, {}, &OwnJob::started_at);
  return jobs;
}

void OwnJobs::put(const OwnJob& job, bool is_durable) const {
  write_job_record(directory_of(job.id), encode(job).bytes, is_durable);
}

void OwnJobs::erase(const std::string& id) const {
  std::error_code ignored;
  fs::remove_all(directory_of(id), ignored);
}

OwnJobs::Wish OwnJobs::wish_for(const std::string& id) const {
  for (const auto wish : {Wish::kill, Wish::stop}) {
    if (::access((directory_of(id) / file_for(wish)).c_str(), F_OK) == 0) return wish;
  }
  return Wish::none;
}

// An empty file, so that any process can write it beside the one that writes the record.
void OwnJobs::set_wish(const std::string& id, Wish wish) const {
  const Descriptor made(
      ::open((directory_of(id) / file_for(wish)).c_str(), O_WRONLY | O_CREAT | O_CLOEXEC, 0600));
}

}  // namespace ferry::detail
