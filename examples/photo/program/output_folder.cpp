#include "photo/program/output_folder.hpp"

#include <fmt/core.h>

#include <climits>
#include <random>

#include "photo/program/report.hpp"

namespace photo {
namespace {

namespace fs = std::filesystem;

std::string stem_of(const Photo& photo) { return fs::path(photo.relative).replace_extension(); }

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

OutputFolder::OutputFolder(ferry::Directory directory, std::vector<Photo> photos)
    : directory_(std::move(directory)), photos_(std::move(photos)) {
  for (std::size_t index = 0; index < photos_.size(); ++index) {
    unfinished_[stem_of(photos_[index])].insert(index);
    own_names_.insert(photos_[index].relative);
  }
}

fs::path OutputFolder::name_for(const Photo& photo, const Survey& found) {
  if (found.result_format() == found.format) return photo.relative;
  return fs::path(photo.relative)
      .replace_extension(found.result_format() == Format::png ? ".png" : ".jpg");
}

ferry::File OutputFolder::scratch() { return std::move(Part(*this, 0600).file()); }

std::string OutputFolder::publish(std::size_t photo, const fs::path& wanted, Part& part) {
  const auto& own_name = photos_.at(photo).relative;
  const auto& key = photos_[photo].key;
  const auto folder = wanted.parent_path();
  std::unique_lock lock(mutex_);
  finished_.wait(lock, [&] { return *unfinished_.at(stem_of(photos_[photo])).begin() == photo; });
  make_folder(folder);
  for (std::size_t number = 1;; ++number) {
    std::string name = folder / numbered(wanted.filename(), number);
    if (published_.contains(name)) continue;
    const bool owed_to_another = name != own_name.native() && own_names_.contains(name);
    if ((!owed_to_another && take(name, part)) || holds_same_bytes(name, part.file())) {
      published_.insert(name);
      if (!key.empty()) note_done(key, name);
      lock.unlock();
      directory_.sync(folder.empty() ? "." : folder.native());
      return name;
    }
  }
}

void OutputFolder::finish(std::size_t photo) {
  const std::scoped_lock lock(mutex_);
  unfinished_.at(stem_of(photos_.at(photo))).erase(photo);
  finished_.notify_all();
}

void OutputFolder::make_folder(const fs::path& path) const {
  if (path.empty() || directory_.exists(path)) return;
  make_folder(path.parent_path());
  try {
    directory_.make_directory(path);
  } catch (const ferry::Error& error) {
    if (error.code() != ferry::Errc::already_exists) throw;
  }
  directory_.sync(path.has_parent_path() ? path.parent_path() : ".");
}

void OutputFolder::note_done(const std::string& key, const std::string& result) const try {
  DoneList::add(directory_, key, result);
} catch (const ferry::Error& error) {
  complain("warning: the next run will enhance " + result + " again: " + error.what());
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
