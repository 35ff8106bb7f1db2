// Where each source of a cp or an mv goes.
#include <set>

#include "offload/transfer/copy.hpp"
#include "offload/transfer/copy_plan.hpp"
#include "persistence/base/paths.hpp"

namespace ferry::detail {
namespace {

EntryStatus status_of_source(const VolumePath& from, const Sources& sources,
                             std::string_view verb) {
  from.attempt("read", [&] { from.check_mounted(); });
  const auto status = look_up(from, sources.symlinks, "read");
  if (!status) throw from.failure("read", {Errc::not_found, "No such file or directory", ENOENT});
  if (status->is_directory() && !sources.may_be_trees)
    throw from.failure(verb, {Errc::invalid_argument, "it is a directory (add -r)"});
  if (!status->is_directory() && !status->is_file() && sources.symlinks == LastSymlink::follow)
    throw from.failure("read", {Errc::invalid_argument, "it is not a regular file", EINVAL});
  return *status;
}

/// Whether the sources go into `to`, under their own names.
bool goes_inside(const VolumePath& to, bool has_many_sources, bool is_tree) {
  to.attempt("write", [&] { to.check_mounted(); });
  auto above = to;
  if (!to.spelling.ends_with('/') && !has_many_sources) above.path = parent_of(to.path);
  if (!above.path.empty()) to.attempt("write", [&] { above.imply_directory(); });
  const auto status = look_up(to, LastSymlink::follow, "write");
  if (status && status->is_directory()) return true;
  if (has_many_sources)
    throw to.failure("write",
                     {Errc::invalid_argument, "it is not a directory (several sources need one)"});
  if (!is_tree && to.spelling.ends_with('/'))
    throw to.failure("write", {Errc::not_found, "there is no such directory", ENOENT});
  return false;
}

}  // namespace

std::vector<CopyRoot> place_sources(const Sources& sources, const VolumePath& to,
                                    std::string_view verb, std::vector<std::string>& failures) {
  std::vector<CopyRoot> roots;
  std::set<std::string> taken;
  std::optional<bool> is_inside;
  for (const auto& from : sources.paths) {
    EntryStatus status;
    if (auto failure = failure_to([&] { status = status_of_source(from, sources, verb); })) {
      failures.push_back(std::move(*failure));
      continue;
    }
    if (!is_inside) is_inside = goes_inside(to, sources.paths.size() > 1, status.is_directory());
    auto target = *is_inside ? to.below(from.name()) : to;
    if (*is_inside && sources.symlinks == LastSymlink::follow) target = target.followed();
    if (*is_inside) target.attempt("write", [&] { target.check_mounted(); });
    while (target.path.ends_with('/')) target.path.pop_back();

    const auto refuse_source = [&](const std::string& why) {
      failures.emplace_back(from.failure(verb, {Errc::invalid_argument, why}).what());
    };
    if (target.full_name() == from.full_name()) continue;
    if (status.is_directory() && target.full_name().starts_with(from.full_name())) {
      refuse_source(target.spelling + " is inside it");
    } else if (!taken.insert(target.full_name()).second && !status.is_directory()) {
      refuse_source("another source goes to " + target.spelling + " too");
    } else {
      roots.push_back({from, std::move(target), status});
    }
  }
  return roots;
}

}  // namespace ferry::detail
