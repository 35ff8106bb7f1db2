#include "photo/program/output_folder.hpp"

#include <fmt/core.h>

#include <climits>
#include <random>

#include "photo/program/report.hpp"

namespace photo {
namespace {

/// "beach.jpg", "beach-2.jpg" and so on, shortened if need be to fit in a directory.
std::string numbered(const std::string& name, std::size_t number) {
  constexpr std::size_t longest_extension = 16;
  if (number == 1) return name;
  auto stem = name.rfind('.');
  if (stem == 0 || stem == std::string::npos || name.size() - stem > longest_extension) {
    stem = name.size();
  }
  const auto ending = fmt::format("-{}{}", number, name.substr(stem));
  if (stem + ending.size() > NAME_MAX) {
    stem = NAME_MAX - ending.size();
    while (stem > 0 && (name[stem] & 0xc0) == 0x80) --stem;  // Not inside a UTF-8 character.
  }
  return name.substr(0, stem) + ending;
}

/// A remote volume sends no file with a name of this form.
std::string hidden_name() {
  std::random_device random;
  return fmt::format(".ferry-{:08x}{:08x}.part", random(), random());
}

}  // namespace

OutputFolder::Part::Part(OutputFolder& folder, std::uint32_t permissions)
    : directory_(folder.directory_),
      name_(hidden_name()),
      file_(directory_.open(name_, O_RDWR | O_CREAT | O_EXCL, permissions)) {}

OutputFolder::Part::~Part() {
  try {
    if (!name_.empty()) directory_.remove(name_);
  } catch (const std::exception& error) {
    complain(error.what());
  }
}

OutputFolder::OutputFolder(ferry::Directory directory,
                           const std::vector<std::filesystem::path>& photos)
    : directory_(std::move(directory)) {
  for (const auto& photo : photos) {
    unfinished_[photo.filename()].insert(own_names_.size());
    own_names_.push_back(photo.filename());
  }
}

ferry::File OutputFolder::scratch() { return std::move(Part(*this, 0600).file()); }

std::string OutputFolder::publish(std::size_t photo, Part& part) {
  const auto& own_name = own_names_.at(photo);
  std::unique_lock lock(mutex_);
  finished_.wait(lock, [&] { return *unfinished_.at(own_name).begin() == photo; });
  for (std::size_t number = 1;; ++number) {
    auto name = numbered(own_name, number);
    if (published_.contains(name)) continue;
    const bool owed_to_another = number > 1 && unfinished_.contains(name);
    if ((!owed_to_another && take(name, part)) || holds_same_bytes(name, part.file())) {
      published_.insert(name);
      lock.unlock();
      directory_.sync();
      return name;
    }
  }
}

void OutputFolder::finish(std::size_t photo) {
  const std::scoped_lock lock(mutex_);
  unfinished_.at(own_names_.at(photo)).erase(photo);
  finished_.notify_all();
}

bool OutputFolder::take(const std::string& name, Part& part) {
  try {
    directory_.rename(part.name_, name, ferry::IfExists::fail);
  } catch (const ferry::Error& error) {
    if (error.code() == ferry::Errc::already_exists) return false;
    throw;
  }
  part.name_.clear();
  return true;
}

bool OutputFolder::holds_same_bytes(const std::string& name, const ferry::File& file) const {
  constexpr std::size_t piece = 1 << 20;
  try {
    const auto status = directory_.stat(name);
    if (status.type != ferry::FileType::regular || status.size != file.size()) return false;
    const auto existing = directory_.open(name);
    for (std::uint64_t at = 0; at < status.size; at += piece) {
      if (existing.read_at(at, piece) != file.read_at(at, piece)) return false;
    }
    return true;
  } catch (const ferry::Error&) {
    return false;  // What cannot be read is somebody else's file.
  }
}

}  // namespace photo
