#include "persistence/objects/clients/dav_removal.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include "persistence/base/cancellation.hpp"
#include "persistence/base/retries.hpp"

namespace ferry::detail {
namespace {

/// The whole name is .ferry~removed-WRITER-RANDOM-NAME.
constexpr std::string_view aside_mark = ".ferry~removed-";
constexpr std::size_t longest_name = 255;
constexpr std::size_t random_digits = 8;

/// Where listings hide dot names, these are asked for by name, so that a project stays in its
/// place.
constexpr std::array usual_dot_names{".git", ".gitignore", ".hg", ".svn", ".env", ".htaccess"};

std::string aside_of(const std::string& directory, const std::string& writer) {
  auto name = fmt::format("{}{}-{}-{}", aside_mark, writer, random_word().substr(0, random_digits),
                          leaf_of(directory));
  if (name.size() > longest_name) {
    auto end = longest_name;
    while (end > 0 && (static_cast<unsigned char>(name[end]) & 0xc0U) == 0x80) --end;  // UTF-8
    name.resize(end);
  }
  return join_path(parent_of(directory), name);
}

std::string origin_of(const std::string& aside) {
  const auto name = leaf_of(aside);
  return join_path(parent_of(aside), std::string(after(after(after(name, "-"), "-"), "-")));
}

Error not_empty() { return store_error(ENOTEMPTY, "Directory not empty"); }

}  // namespace

void DavRemoval::remove(const std::string& directory) {
  if (directory.empty()) throw store_error(EINVAL, "the top of a server cannot be removed");
  const auto dot_names = dot_names_.beside(directory);
  if (!is_empty(directory, dot_names)) throw not_empty();
  auto aside = aside_of(directory, writer_);
  if (dot_names == DotNames::forbidden) aside = without_dot(aside);
  claim(aside);
  const Finally released([&] { release(aside); });
  try {
    client_.move(directory + "/", aside + "/");
  } catch (const Error& error) {
    if (error.os_error() != EXDEV && error.os_error() != EACCES) throw;
    // With no move, only the server's lock keeps others from adding to it.
    if (dot_names == DotNames::listed && client_.holds_lock(directory + "/")) {
      return client_.remove_tree(directory + "/");
    }
    if (error.os_error() == EACCES) throw;
    throw store_error(ENOTEMPTY, "the server can neither move nor lock it, so it may not be empty");
  }
  if (!finish(aside, directory, dot_names)) throw not_empty();
}

bool DavRemoval::resume(const std::string& directory, const std::vector<ObjectInfo>& entries) {
  bool has_resumed = false;
  for (const auto& each : entries) {
    if (!each.is_directory || !each.name.starts_with(fmt::format("{}{}-", aside_mark, writer_))) {
      continue;
    }
    const auto aside = join_path(directory, each.name);
    if (!claim(aside)) continue;
    const Finally released([&] { release(aside); });
    // The listing has shown its name, which starts with a dot.
    tidy_up([&] { finish(aside, origin_of(aside), DotNames::listed); });
    has_resumed = true;
  }
  return has_resumed;
}

bool DavRemoval::is_empty(const std::string& directory, DotNames dot_names) {
  for (const auto& each : client_.list(directory)) {
    const auto path = join_path(directory, each.name);
    if (!each.is_directory) return false;
    // A removed directory that can never be deleted does not count as an entry. The removal of one
    // that a stopped writer has left is finished first.
    if (dot_names != DotNames::listed && each.name.starts_with(aside_mark.substr(1))) continue;
    if (!each.name.starts_with(aside_mark) || !finish(path, origin_of(path), dot_names))
      return false;
  }
  return dot_names != DotNames::hidden || std::ranges::none_of(usual_dot_names, [&](auto* name) {
           try {
             return client_.stat(join_path(directory, name)).has_value();
           } catch (const Error& error) {
             if (error.os_error() != EACCES) throw;
             return false;  // Many sites forbid these names, whether they are there or not.
           }
         });
}

/// Returns false if it has an entry after all, and has been moved back.
bool DavRemoval::finish(const std::string& aside, const std::string& directory,
                        DotNames dot_names) {
  try {
    if (with_retries([&] { return is_empty(aside, dot_names); })) {
      if (dot_names == DotNames::listed) with_retries([&] { client_.remove_tree(aside + "/"); });
      return true;
    }
  } catch (const Error& error) {
    if (error.os_error() == ENOENT) return true;
    tidy_up([&] { move_back(aside, directory); });
    throw;
  }
  move_back(aside, directory);
  return false;
}

void DavRemoval::move_back(const std::string& aside, const std::string& directory) {
  const auto move_to = [&](const std::string& path) {
    with_retries([&] {
      if (client_.stat(path)) throw store_error(ESTALE, "its name has been taken");
      client_.move(aside + "/", path + "/");
    });
  };
  try {
    move_to(directory);
  } catch (const Error& error) {
    if (error.os_error() != ESTALE) throw;
    const auto name = leaf_of(aside);
    move_to(join_path(parent_of(aside), fmt::format("restored-{}", after(after(name, "-"), "-"))));
  }
}

bool DavRemoval::claim(const std::string& aside) {
  const MutexLock lock(mutex_);
  return claimed_.insert(aside).second;
}

void DavRemoval::release(const std::string& aside) {
  const MutexLock lock(mutex_);
  claimed_.erase(aside);
}

}  // namespace ferry::detail
