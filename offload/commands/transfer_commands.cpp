#include "offload/commands/transfer_commands.hpp"

#include "fsapi/backends/store/cache/offline_cache.hpp"
#include "fsapi/backends/store/store_directory.hpp"
#include "offload/commands/file_request.hpp"
#include "offload/config/url.hpp"
#include "offload/transfer/copy.hpp"
#include "offload/transfer/copy_plan.hpp"
#include "offload/transfer/limits.hpp"
#include "offload/transfer/move.hpp"
#include "offload/transfer/remove.hpp"

namespace ferry::detail {
namespace {

using Json = nlohmann::ordered_json;
using Kind = ControlMessage::Kind;

constexpr std::chrono::milliseconds progress_interval{200};

class TransferCommand {
 public:
  TransferCommand(const FileCommandServices& node, const Json& request, const ToClient& to_client)
      : node_(node), request_(request), to_client_(to_client) {}

  Json copy() {
    auto options = copy_options();
    options.keeps_metadata = options.skips_unchanged = request_.has("archive");
    options.deletes = request_.has("delete");
    options.is_dry_run = request_.has("dry_run");
    options.excluded = {request_.texts("exclude")};
    Sources sources{.may_be_trees = request_.has("recursive") || request_.has("archive")};
    for_each_path([&](const std::string& text) { sources.paths.push_back(find(text)); });
    const auto to = find(request_.text("to"));
    const auto roots = place_sources(sources, to, "copy", failures_);
    auto copied = detail::copy(roots, options);
    if (!options.is_dry_run && !roots.empty())
      note_changed(roots.size() == 1 ? roots.front().to : to);
    if (options.verifies && to.remote)
      warnings_.push_back("what " + to.spelling +
                          " has was verified in its cache here, and not read back from the store");
    return result_of(std::move(copied));
  }

  Json move() {
    Sources sources{.may_be_trees = true, .symlinks = LastSymlink::keep};
    for_each_path(
        [&](const std::string& text) { sources.paths.push_back(find_entry(text, "move")); });
    const auto to = find(request_.text("to"));
    const auto roots = place_sources(sources, to, "move", failures_);
    auto moved = detail::move(roots, copy_options(), [&](VolumePath target) {
      if (target.is_share()) target.volume = reopen(target);
      // A warning tells of a conflict, after which the target may not have the source's bytes.
      const auto warnings = sync_volume(node_, target, start_);
      if (!warnings.empty()) throw Error(Errc::io, warnings.front() + ", so no source was removed");
    });
    for (const auto& root : roots) note_changed(root.from.above());
    if (!roots.empty()) note_changed(to);
    return result_of(std::move(moved));
  }

  Json remove() {
    std::uint64_t removed = 0;
    for_each_path([&](const std::string& text) {
      const auto path = find_entry(text, "remove");
      const auto status = look_up(path, LastSymlink::keep, "remove");
      if (!status && request_.has("force")) return;
      if (!status)
        throw path.failure("remove", {Errc::not_found, "No such file or directory", ENOENT});
      if (status->is_directory() && !request_.has("recursive"))
        throw path.failure("remove", {Errc::invalid_argument, "it is a directory (add -r)"});
      auto removal = remove_tree(path, *status);
      removed += removal.removed;
      std::ranges::move(removal.failures, std::back_inserter(failures_));
      note_changed(path.above());
    });
    return with_reports({{"removed", removed}});
  }

  Json make_directories() {
    for_each_path([&](const std::string& text) {
      const auto path = find(text);
      path.attempt("make directory", [&] { path.check_mounted(); });
      make_directory(path, request_.has("parents"));
      note_changed(path);
    });
    return with_reports(Json::object());
  }

  Json print() {
    std::string piece(limits::copy_piece_bytes, '\0');
    for_each_path([&](const std::string& text) {
      const auto path = find(text);
      path.attempt("read", [&] { path.check_mounted(); });
      auto file = OpenFile::to_read(path);
      for (std::uint64_t offset = 0, count = piece.size(); count == piece.size(); offset += count) {
        count = file.read(offset, std::as_writable_bytes(std::span(piece)));
        for (std::size_t at = 0; at < count; at += stream_piece_bytes)
          to_client_({Kind::data, STDOUT_FILENO,
                      piece.substr(at, std::min<std::size_t>(stream_piece_bytes, count - at))});
      }
    });
    return with_reports(Json::object());
  }

 private:
  void for_each_path(const std::function<void(const std::string&)>& step) {
    for (const auto& text : request_.texts("paths")) {
      if (auto failure = failure_to([&] { step(text); })) failures_.push_back(std::move(*failure));
    }
  }

  /// All paths of one volume share its cache, and on this machine's disk one descriptor.
  VolumePath find(const std::string& text) {
    const auto share = node_.volumes.share_at(text);
    const auto known = share ? volumes_.find(share->node + "/" + share->share) : volumes_.end();
    if (known != volumes_.end() && !share->path.empty() && !share->path.starts_with(".."))
      return {
          .volume = known->second, .path = share->path, .spelling = text, .origin = known->first};
    auto found = node_.volumes.find(text, request_.client(), IfAmbiguous::fail);
    const auto [entry, is_first] = volumes_.try_emplace(found.origin, found.volume);
    found.volume = entry->second;
    // Another command may have been using the same cache.
    if (is_first && found.is_share()) revalidate(found);
    return found;
  }

  /// The name itself, even if it is a symlink. It must not be the top of a volume.
  VolumePath find_entry(const std::string& text, std::string_view verb) {
    auto found = find(text);
    const auto trimmed = without_slash(text);
    const bool is_volume_name = !found.origin.empty() && trimmed.find('/') == std::string::npos;
    if (found.name().empty() || is_volume_name ||
        (found.path == "." && !found.is_in_memory && !found.origin.empty()))
      throw found.failure(verb,
                          {Errc::invalid_argument, "it is the top of a volume, or ends in a dot"});
    // Only a path on this machine's disks has been followed.
    if (found.origin.empty() || found.is_in_memory) {
      const auto directory = trimmed.substr(0, trimmed.rfind('/') + 1);
      found = find(directory.empty() ? "." : directory).below(found.name());
    }
    found.path = without_slash(found.path);
    found.spelling = trimmed;
    found.attempt(verb, [&] { found.check_mounted(); });
    return found;
  }

  [[nodiscard]] Directory reopen(const VolumePath& path) const {
    return node_.volumes.find("ferry://" + path.origin).volume;
  }

  CopyOptions copy_options() {
    CopyOptions options{.verifies = request_.has("verify")};
    if (request_.has("rate"))
      options.bytes_per_second = static_cast<std::uint64_t>(request_.number("rate"));
    options.reopen = [this](const VolumePath& path) { return reopen(path); };
    if (!request_.has("progress")) return options;
    options.on_progress = [this](const std::string& line) {
      const auto now = Clock::now();
      if (now < progress_at_.load()) return;
      progress_at_ = now + progress_interval;
      to_client_({Kind::progress, 0, line});
    };
    return options;
  }

  static void make_directory(const VolumePath& path, bool with_parents) {
    const auto status =
        with_parents ? look_up(path, LastSymlink::follow, "make directory") : std::nullopt;
    if (status && status->is_directory()) return;
    if (with_parents && !status) make_directory(path.above(), true);
    path.attempt("make directory", [&] {
      path.above().imply_directory();
      path.volume.make_directory(path.path);
    });
  }

  void note_changed(const VolumePath& path) { changed_.try_emplace(path.full_name(), path); }

  /// Sends the changes that wait on this node for a store, a memory volume's disk or a share.
  void send(const VolumePath& changed) {
    if (changed.is_in_memory) changed.attempt("write", [&] { changed.volume.sync_tree(); });
    if (changed.remote)
      std::ranges::move(send_changes(changed.in_remote(), changed.spelling, start_),
                        std::back_inserter(warnings_));
    const auto share =
        changed.is_share()
            ? node_.volumes.share_at("ferry://" + join_path(changed.origin, changed.path))
            : std::nullopt;
    if (!share) return;
    // A pinned share takes changes while it is offline too.
    auto& shares = node_.volumes.offline_shares();
    const auto sent = as_result([&] { shares.send(*share, wall_clock()); });
    if (!sent) warnings_.emplace_back(sent.error().what());
    if (sent) std::ignore = as_result([&] { shares.refresh_pins(*share); });
  }

  Json with_reports(Json result) {
    for (const auto& [name, path] : changed_) send(path);
    result["warnings"] = warnings_;
    result["failures"] = failures_;
    return result;
  }

  Json result_of(CopyResult copied) {
    std::ranges::move(copied.failures, std::back_inserter(failures_));
    std::ranges::move(copied.warnings, std::back_inserter(warnings_));
    return with_reports({{"files", copied.files},
                         {"directories", copied.directories},
                         {"bytes", copied.bytes},
                         {"unchanged", copied.unchanged},
                         {"deleted", copied.deleted},
                         {"planned", copied.planned},
                         {"skipped", copied.skipped}});
  }

  const FileCommandServices& node_;
  const FileRequest request_;
  const ToClient& to_client_;
  const std::chrono::nanoseconds start_ = wall_clock();
  std::atomic<Time> progress_at_ = Time();
  std::map<std::string, Directory> volumes_;  ///< By origin.
  std::map<std::string, VolumePath> changed_;
  std::vector<std::string> failures_;
  std::vector<std::string> warnings_;
};

}  // namespace

void add_transfer_commands(CommandTable& table, const FileCommandServices& services) {
  const std::map<std::string, Json (TransferCommand::*)()> commands{
      {"cat", &TransferCommand::print},
      {"cp", &TransferCommand::copy},
      {"mkdir", &TransferCommand::make_directories},
      {"mv", &TransferCommand::move},
      {"rm", &TransferCommand::remove}};
  for (const auto& [name, run] : commands) {
    table.add_streaming(name,
                        [services, run = run](const Json& request, const ToClient& to_client) {
                          return (TransferCommand(services, request, to_client).*run)();
                        });
  }
}

}  // namespace ferry::detail
