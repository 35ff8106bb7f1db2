#include "tests/api/visitor.hpp"

#include <fstream>
#include <sstream>
#include <thread>

namespace ferry::test {
namespace {

void mark(const std::string& markers, const std::string& name) {
  std::ofstream(markers + "/" + name).close();
}

void await_signal(const std::string& markers) {
  mark(markers, "begun");
  while (!std::filesystem::exists(markers + "/go") && !this_actor::is_cancelled()) {
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
}

}  // namespace

void Visitor::look(const std::string& path) {
  for (const auto& [name, status] : directory.list()) {
    notes.push_back(name + ":" + std::to_string(status.size));
  }
  try {
    notes.push_back(path + " has " + std::to_string(directory.stat(path).size));
  } catch (const Error& error) {
    notes.emplace_back(error.what());
  }
}

std::string Visitor::read_whole(const std::string& path) const {
  return directory.open(path).read(1000);
}

void Visitor::stat_on_signal(const std::string& path, const std::string& markers) const {
  await_signal(markers);
  mark(markers, std::to_string(directory.stat(path).size));
}

void Visitor::make_on_signal(const std::string& path, const std::string& markers) const {
  directory.open("first", O_WRONLY | O_CREAT).close();
  await_signal(markers);
  std::ignore = directory.open(path, O_WRONLY | O_CREAT);
  mark(markers, "dropped");
}

void Visitor::write_and_drop(const std::string& path, std::uint64_t offset) const {
  directory.open(path, O_WRONLY | O_CREAT).write_at(offset, "x");
}

std::string Visitor::write_and_sync(const std::string& path, std::uint64_t offset) const try {
  auto written = directory.open(path, O_WRONLY | O_CREAT);
  written.write_at(offset, "x");
  written.sync();
  return "";
} catch (const Error& error) {
  return error.what();
}

void Visitor::append_locked(const std::string& path) const {
  auto locked = directory.open(path, O_RDWR);
  locked.lock();
  if (!locked.try_lock_range(0, 0)) throw std::runtime_error("the range is locked");
  locked.append("+");
}

void Visitor::make_files(int count) const {
  for (int number = 0; number < count; ++number) {
    const auto name = std::to_string(number);
    if (directory.exists(name) || directory.exists(name + ".done")) continue;
    directory.open(name, O_WRONLY | O_CREAT | O_APPEND).write(name);
    if (number % 5 == 0) directory.rename(name, name + ".done", IfExists::fail);
  }
}

std::string Visitor::decorate(const std::string& path, bool has_symlinks) const {
  std::ostringstream seen;
  if (has_symlinks) {
    directory.make_symlink(path, "link");
    const bool is_link = directory.stat_symlink("link").type == FileType::symlink;
    seen << (is_link ? "link" : "not a link") << " to " << directory.read_symlink("link") << ", ";
  }
  const auto way = has_symlinks ? "link" : path;
  directory.set_permissions(way, 04640);
  directory.set_modified(way, std::chrono::system_clock::from_time_t(1'000'000'000));
  const auto status = directory.stat(path);
  seen << std::oct << status.permissions << std::dec << ", "
       << std::chrono::system_clock::to_time_t(status.modified);
  return seen.str();
}

}  // namespace ferry::test
