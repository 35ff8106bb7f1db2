#include "fsapi/backends/store/reintegration.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cerrno>

#include "fsapi/backends/store/blob.hpp"
#include "persistence/base/cancellation.hpp"
#include "persistence/base/paths.hpp"
#include "persistence/objects/registry.hpp"

namespace ferry::detail {
namespace {

using namespace std::chrono_literals;
using Act = Conflict::Act;

constexpr int most_rounds = 8;
constexpr int most_copies = 9999;
constexpr std::size_t longest_stem = 120;                    // The name then fits every store.
constexpr std::uint64_t largest_doubtful_file = 64U << 20U;  // Nobody rewrites more in a second.
constexpr auto coarse_doubt = 1100ms;
constexpr std::string_view temporary_prefix = "ferry-moving-";

class Reintegrator {
 public:
  Reintegrator(ObjectStore& store, const StoreOperation& operation,
               const ReintegrationContext& context)
      : store_(store),
        posix_(dynamic_cast<PosixStore*>(&store)),
        operation_(operation),
        context_(context),
        origin_(operation.origin) {}

  /// The first round may be optimistic, and rely on a conditional request. Every other round starts
  /// with a look at the store. A step that returns nothing asks for another round.
  OperationResult run() {
    for (int round = 0; round < most_rounds; ++round) {
      try {
        if (auto result = step(round == 0 && is_origin_sure())) return std::move(*result);
      } catch (const Error& error) {
        const bool is_of_path = error.os_error() == ENOENT || error.os_error() == ENOTDIR;
        if (error.os_error() == ESTALE || (is_of_path && round < 2)) continue;
        auto obstacle = file_above(error);
        if (obstacle.empty()) throw;
        return {origin_, std::nullopt, std::move(obstacle)};
      }
    }
    throw store_error(EBUSY, "it keeps changing in the store");
  }

 private:
  /// The file that a move is to replace, also when an inquiry asks how that move ended.
  [[nodiscard]] std::optional<Origin> replaced() const {
    if (const auto* move = std::get_if<store_op::Move>(&operation_.action)) return move->replaced;
    const auto* inquiry = std::get_if<store_op::Inquire>(&operation_.action);
    return inquiry != nullptr ? inquiry->replaced : std::nullopt;
  }
  /// For a put or a move.
  [[nodiscard]] std::chrono::nanoseconds modified() const {
    const auto* put = std::get_if<store_op::Put>(&operation_.action);
    return put != nullptr ? put->attributes.modified
                          : std::get<store_op::Move>(operation_.action).modified;
  }
  /// For an inquiry.
  [[nodiscard]] const Attempt& attempt() const {
    return std::get<store_op::Inquire>(operation_.action).attempt;
  }

  std::optional<OperationResult> step(bool is_optimistic) {
    switch (operation_.kind()) {
      case OperationKind::put:
        return is_optimistic ? put(origin_ ? origin_->version : "") : put_checked();
      case OperationKind::move:
        return is_optimistic ? move(origin_->version, replaced() ? replaced()->version : "")
                             : move_checked();
      case OperationKind::move_directory:
        return move_directory();
      case OperationKind::remove:
        return is_optimistic ? remove(origin_->version) : remove_checked();
      case OperationKind::make_directory:
        return make_directory();
      case OperationKind::remove_directory:
        return remove_directory();
      case OperationKind::inquire:
        return inquire();
      case OperationKind::set_attributes:
        return set_attributes();
      case OperationKind::list:
        break;
    }
    return std::nullopt;
  }

  /// Servers have many ways to say that a part of the path is a file.
  std::string file_above(const Error& failure) {
    const std::array causes{ENOTDIR, ENOENT, EACCES, EROFS, EIO};
    if (std::ranges::count(causes, failure.os_error()) == 0 ||
        operation_.kind() == OperationKind::inquire)
      return {};
    for (auto above = parent_of(operation_.path); !above.empty(); above = parent_of(above)) {
      // In a store such as S3, a directory can outlast the one above it.
      if (const auto there = store_.stat(above); there && !there->is_directory) return above;
    }
    return {};
  }

  /// Whether the change would destroy a version that came after the one read here.
  [[nodiscard]] bool is_outdated(const Origin& origin) const {
    const bool is_only_moved =
        operation_.kind() == OperationKind::move && origin.path != operation_.path;
    return !is_only_moved && origin.knowledge == Origin::Knowledge::outdated;
  }
  [[nodiscard]] static bool is_doubtful(const Origin& origin) {
    return origin.doubtful_until && !origin.digest.empty();
  }
  [[nodiscard]] bool is_unchanged() const {
    return origin_ && !context_.digest.empty() && origin_->digest == context_.digest;
  }
  /// Whether a condition on its version is enough to protect what the store has.
  [[nodiscard]] bool is_sure(const std::optional<Origin>& origin) const {
    return !origin || (!origin->version.empty() && !is_outdated(*origin) && !is_doubtful(*origin));
  }
  [[nodiscard]] bool is_origin_sure() const {
    return is_sure(origin_) && is_sure(replaced()) && !context_.is_incomplete && !is_unchanged() &&
           !context_.unchanged;
  }

  /// Whether `there` has what this node last saw of `origin`.
  bool matches(const std::optional<Origin>& origin, const ObjectInfo& there) {
    if (!origin || there.is_directory) return false;
    if (is_doubtful(*origin)) {
      pause_for(std::chrono::ceil<std::chrono::milliseconds>(
          std::min<Duration>(*origin->doubtful_until - wall_clock(), 3s)));
    } else if (there.version == origin->version && !is_outdated(*origin)) {
      return true;
    }
    if (Digest::has_size(origin->digest, there.size.value_or(0))) {
      return digest_at(origin->path, there) == origin->digest;
    }
    if (!origin->version.empty() || is_outdated(*origin)) return false;
    return std::ranges::any_of(store_.query(parent_of(origin->path), there.name), [&](auto& each) {
      return each.name == there.name && each.size == origin->size &&
             each.modified.time_since_epoch() == origin->modified;
    });
  }
  bool is_origin(const ObjectInfo& there) { return matches(origin_, there); }

  /// A store that ignores case or accents shows one file under two paths. To take it for a copy
  /// that is already in place, and then remove the "other", would remove the only one.
  std::optional<OperationResult> if_alias(const std::string& other) {
    if (other.empty() || other == operation_.path || leaf_of(other).starts_with(temporary_prefix)) {
      return std::nullopt;
    }
    return OperationResult{.origin = origin_, .alias = other};
  }

  /// Empty if the file is damaged.
  std::string digest_at(const std::string& path, const ObjectInfo& there) try {
    if (hashed_.first == path + there.version) return hashed_.second;
    Digest digest;
    store_.get(path, there.version, 0, ObjectStore::to_end,
               [&](std::string_view bytes) { digest.add(bytes); });
    hashed_ = {path + there.version, digest.text()};
    return digest.text();
  } catch (const Error& error) {
    if (error.code() != Errc::corrupt) throw;
    return {};
  }

  OperationResult inquire() {
    const auto there = store_.stat(operation_.path);
    const bool is_file = there && !there->is_directory;
    switch (attempt().kind) {
      case OperationKind::put:
        if (posix_ != nullptr) posix_->remove_part_of(operation_.path);
        return {is_file ? origin_after_put(*there) : origin_};
      case OperationKind::move:
        return is_file && !store_.stat(origin_->path) && is_moved_here(*there)
                   ? moved(*there)
                   : OperationResult{origin_};
      case OperationKind::move_directory:
        return {there && !is_file && !store_.stat(origin_->path) ? Origin{operation_.path}
                                                                 : origin_};
      case OperationKind::make_directory:
        return {there && !is_file ? Origin{operation_.path} : origin_};
      default:
        return {there ? origin_ : std::nullopt};
    }
  }

  std::optional<Origin> origin_after_put(const ObjectInfo& there) {
    if (origin_ && there.version == origin_->version && !origin_->doubtful_until) return origin_;
    const auto size = there.size.value_or(0);
    const bool may_be_torn = !store_.features.atomic_put && size < context_.contents.size;
    if (!Digest::has_size(attempt().digest, size) && !may_be_torn) return origin_;
    auto own = origin_of(operation_.path, there);
    own.digest = digest_at(operation_.path, there);
    const bool is_torn =
        may_be_torn &&
        (own.digest.empty() || own.digest == Digest::of({size, context_.contents.read_at}));
    return is_torn || own.digest == attempt().digest ? own : origin_;
  }

  /// For a move whose source has gone: whether `there`, at the new path, is what was moved.
  bool is_moved_here(const ObjectInfo& there) {
    if (there.is_directory || (origin_->size && there.size != origin_->size)) return false;
    // If the replaced file had the same contents, it makes no difference which of the two this is.
    const auto old = replaced();
    return !matches(old, there) || (!old->digest.empty() && old->digest == origin_->digest);
  }

  OperationResult sent(const std::string& version) {
    Origin origin{operation_.path, version, context_.contents.size, modified(),
                  Origin::Knowledge::read};
    if ((store_.features.coarse_versions || is_version_by_time(version)) &&
        context_.contents.size <= largest_doubtful_file) {
      origin.doubtful_until = wall_clock() + coarse_doubt;
    }
    origin.digest = context_.digest;
    return {origin, std::move(conflict_)};
  }

  [[nodiscard]] const PosixAttributes& attributes_to_put() const {
    return std::get<store_op::Put>(operation_.action).attributes;
  }

  OperationResult put(const std::string& expected) {
    const auto& path = operation_.path;
    if (posix_ == nullptr) return sent(store_.put(path, context_.contents, expected));
    if (!context_.unchanged || expected.empty())
      return sent(posix_->put_with(path, context_.contents, expected, attributes_to_put()));
    return sent(posix_->patch(path, context_.contents, *context_.unchanged, expected, modified()));
  }

  /// The store has the contents already.
  OperationResult skip_put(const ObjectInfo& there) {
    if (posix_ == nullptr) return sent(there.version);
    posix_->set_attributes(operation_.path, attributes_to_put().mode & 07777U, modified());
    return sent(posix_->stat(operation_.path).value_or(there).version);
  }

  /// Whether a patch only appends, and `there` ends in the start of that. So a try of the patch was
  /// cut short, and the rest overwrites nothing.
  bool has_start_of_patch(const ObjectInfo& there) {
    if (!context_.unchanged || context_.unchanged->count() > 1) return false;
    auto offset = context_.unchanged->end();
    const auto size = there.size.value_or(0);
    if (context_.unchanged->bytes() != offset || size <= offset || size > context_.contents.size ||
        origin_->size >= size) {
      return false;
    }
    bool is_same = true;
    store_.get(operation_.path, there.version, offset, size - offset, [&](std::string_view theirs) {
      std::string ours(theirs.size(), '\0');
      context_.contents.read_at(std::exchange(offset, offset + theirs.size()), ours);
      is_same &= ours == theirs;
    });
    return is_same;
  }

  /// Permissions are no reason for a conflict. But a time is, as it would hide the other change.
  OperationResult set_attributes() {
    const auto& attributes = std::get<store_op::SetAttributes>(operation_.action).attributes;
    const auto there = store_.stat(operation_.path);
    if (posix_ == nullptr || !there || there->is_directory != S_ISDIR(attributes.mode))
      return {origin_};
    const bool sets_time = is_origin(*there);
    posix_->set_attributes(operation_.path, attributes.mode & 07777U,
                           sets_time ? std::optional(attributes.modified) : std::nullopt);
    if (!sets_time) return {origin_};
    origin_->modified = attributes.modified;
    origin_->version = store_.stat(operation_.path).value_or(*there).version;
    return {origin_};
  }

  OperationResult put_checked() {
    const auto client = origin_ ? Act::update : Act::create;
    const auto there = store_.stat(operation_.path);
    if (!there) {
      if (origin_ && context_.winner == Winner::server) return lose_conflict(client, Act::remove);
      if (origin_) conflict_ = Conflict{operation_.path, client, Act::remove, true};
      return put("");
    }
    if (there->is_directory) return lose_conflict(client, Act::create);
    if (auto result =
            origin_ ? std::nullopt : if_alias(context_.path_being_vacated(there->version))) {
      return std::move(*result);
    }
    if (is_unchanged() && is_origin(*there)) return skip_put(*there);
    // A patch sets the time last, so one whose answer was lost is known by that.
    if (context_.unchanged && !is_origin(*there) &&
        there->version == PosixStore::version_of(modified(), context_.contents.size)) {
      return skip_put(*there);
    }
    const bool can_patch = context_.unchanged && !context_.is_incomplete;
    if (can_patch && (is_origin(*there) || has_start_of_patch(*there))) return put(there->version);
    if (there->size == context_.contents.size && !context_.digest.empty() &&
        digest_at(operation_.path, *there) == context_.digest) {
      return skip_put(*there);
    }
    if (context_.is_incomplete) {
      auto result = lose_conflict(client, Act::update);
      result.conflict->is_incomplete.emplace(true);
      return result;
    }
    // An empty file has nothing to lose, and may only be what a lock was put on.
    if (is_origin(*there) || (!origin_ && there->size == 0)) return put(there->version);
    const auto server = origin_ ? Act::update : Act::create;
    if (!wins_over(*there)) return lose_conflict(client, server);
    move_aside(*there, client, server);
    origin_.reset();
    return put("");
  }

  OperationResult moved(const std::string& version, bool is_same) {
    auto origin = *origin_;
    origin.path = operation_.path;
    // If the contents differ, the old version stays, and the next lookup finds the change.
    if (is_same) origin.version = version;
    return {origin, std::move(conflict_)};
  }

  OperationResult moved(const ObjectInfo& there) {
    const bool is_same =
        there.version == origin_->version ||
        (!origin_->digest.empty() && digest_at(operation_.path, there) == origin_->digest);
    return moved(there.version, is_same);
  }

  OperationResult move(const std::string& version, const std::string& replaced,
                       bool is_same = true) {
    return moved(store_.rename(origin_->path, operation_.path, version, replaced), is_same);
  }

  std::optional<OperationResult> move_checked() {
    const auto source = store_.stat(origin_->path);
    const auto there = store_.stat(operation_.path);
    const bool is_file_there = there && !there->is_directory;
    if (!source || source->is_directory) {
      if (there && is_moved_here(*there)) return moved(*there);
      return OperationResult{std::nullopt, Conflict{operation_.path, Act::rename, Act::remove}};
    }
    const bool is_same = is_origin(*source);
    if (!is_same) conflict_ = Conflict{operation_.path, Act::rename, Act::update, true};
    if (!there) return move(source->version, "", is_same);
    if (matches(replaced(), *there)) return move(source->version, there->version, is_same);
    if (is_file_there) {
      const auto twin = there->version == source->version
                            ? origin_->path
                            : context_.path_being_vacated(there->version);
      if (auto result = if_alias(twin)) return result;
    }
    // An empty file may only hold the name, for a lock that an earlier run left.
    if (is_file_there && there->size == 0) {
      store_.remove(operation_.path, there->version);
      return std::nullopt;
    }
    if (is_file_there && there->size == source->size && has_same_contents(*source, *there)) {
      store_.remove(origin_->path, source->version);
      return moved(there->version, is_same);
    }
    if (!is_file_there || !wins_over(*there)) {
      return OperationResult{origin_, lose_conflict(Act::rename, Act::create).conflict};
    }
    move_aside(*there, Act::rename, Act::create);
    return std::nullopt;
  }

  bool has_same_contents(const ObjectInfo& source, const ObjectInfo& there) {
    const auto digest = digest_at(operation_.path, there);
    return !digest.empty() && digest == digest_at(origin_->path, source);
  }

  OperationResult move_directory() {
    const auto source = store_.stat(origin_->path);
    const auto there = store_.stat(operation_.path);
    if (there && !there->is_directory)
      return {origin_, lose_conflict(Act::rename, Act::create).conflict};
    if (there && !source && has_tried_move_) return {Origin{operation_.path}};
    if (there && source && lower_case(operation_.path) == lower_case(origin_->path)) {
      if (auto result = if_alias(origin_->path)) return std::move(*result);
    }
    // Two directories merge, and of one that has gone, the files that are cached are put back.
    if (there || !source || !source->is_directory) {
      return {.origin = origin_, .must_move_entries = true};
    }
    try {
      has_tried_move_ = true;
      store_.rename(origin_->path + '/', operation_.path + '/', {}, "");
    } catch (const Error& error) {
      const std::array refusals{EXDEV, ENOTSUP, EACCES, EPERM};
      if (std::ranges::count(refusals, error.os_error()) == 0) throw;
      return {.origin = origin_, .must_move_entries = true};
    }
    return {Origin{operation_.path}};
  }

  OperationResult remove(const std::string& version) {
    store_.remove(operation_.path, version);
    return {};
  }

  OperationResult remove_checked() {
    const auto there = store_.stat(operation_.path);
    if (!there) return {};
    if (!there->is_directory && is_origin(*there)) return remove(there->version);
    const auto server = there->is_directory ? Act::create : Act::update;
    if (context_.winner != Winner::client || there->is_directory) {
      return {std::nullopt, Conflict{operation_.path, Act::remove, server}};
    }
    move_aside(*there, Act::remove, server);
    return {};
  }

  OperationResult make_directory() {
    // Some stores would let a file and a directory share the name, and others blame permissions.
    const auto there = store_.stat(operation_.path);
    if (there && !there->is_directory) return lose_conflict(Act::create, Act::create);
    const auto& attributes = std::get<store_op::MakeDirectory>(operation_.action).attributes;
    if (!there && posix_ != nullptr) posix_->put_with(operation_.path + '/', {}, {}, attributes);
    if (!there && posix_ == nullptr) store_.put(operation_.path + '/', {}, {});
    return {Origin{operation_.path}};
  }

  OperationResult remove_directory() try {
    store_.remove(operation_.path + '/', {});
    return {};
  } catch (const Error& error) {
    if (error.os_error() == ENOENT || error.os_error() == ENOTDIR) return {};
    if (error.os_error() != ENOTEMPTY) throw;
    return {std::nullopt, Conflict{operation_.path, Act::remove, Act::create}};
  }

  [[nodiscard]] bool wins_over(const ObjectInfo& there) const {
    return context_.winner == Winner::client || (context_.winner == Winner::last_writer &&
                                                 modified() > there.modified.time_since_epoch());
  }

  OperationResult lose_conflict(Act client, Act server) {
    return {std::nullopt, Conflict{operation_.path, client, server, false, free_path()}};
  }

  void move_aside(const ObjectInfo& there, Act client, Act server) {
    const auto copy = free_path();
    store_.rename(operation_.path, copy, there.version, "");
    context_.on_conflict({operation_.path, client, server, true, copy});
  }

  std::string free_path() {
    const bool is_directory = operation_.kind() == OperationKind::make_directory ||
                              operation_.kind() == OperationKind::move_directory;
    for (int number = 1; number <= most_copies; ++number) {
      auto path = conflict_path(operation_.path, number, is_directory);
      if (context_.is_free(path) && !store_.stat(path)) return path;
    }
    throw Error(Errc::limit, "it has too many conflicting copies (remove some)", EEXIST);
  }

  ObjectStore& store_;
  PosixStore* posix_;  ///< The same store, or null if it is not of that kind.
  const StoreOperation& operation_;
  const ReintegrationContext& context_;
  std::optional<Origin> origin_;
  std::optional<Conflict> conflict_;
  std::pair<std::string, std::string> hashed_;
  bool has_tried_move_ = false;
};

}  // namespace

OperationResult reintegrate(ObjectStore& store, const StoreOperation& operation,
                            const ReintegrationContext& context) {
  return Reintegrator(store, operation, context).run();
}

Origin origin_of(const std::string& path, const ObjectInfo& info) {
  if (info.is_directory) return {path};
  Origin origin{path, info.version, info.size, info.modified.time_since_epoch()};
  if (info.doubt.count() > 0 && info.size.value_or(0) <= largest_doubtful_file) {
    origin.doubtful_until = wall_clock() + info.doubt;
  }
  return origin;
}

std::string temporary_path(const std::string& directory, const std::string& path,
                           std::chrono::nanoseconds now) {
  // The extension stays, as it chooses the store in a mash-up, and whether a file is compressed.
  const auto extension = extension_of(path).substr(0, 16);
  return join_path(directory, fmt::format("{}{:x}{}{}", temporary_prefix, now.count(),
                                          extension.empty() ? "" : ".", extension));
}

std::string conflict_path(const std::string& path, int number, bool is_directory) {
  constexpr std::size_t longest_extension = 16;
  const auto leaf = leaf_of(path);
  auto dot = is_directory ? 0 : leaf.rfind('.');
  if (dot == 0 || dot == std::string::npos || leaf.size() - dot > longest_extension)
    dot = leaf.size();
  auto end = std::min(dot, longest_stem);
  while (end < dot && end > 1 && (static_cast<unsigned char>(leaf[end]) & 0xc0U) == 0x80) --end;
  return join_path(parent_of(path), fmt::format("{}_conflict_{:02}{}", leaf.substr(0, end), number,
                                                leaf.substr(dot)));
}

}  // namespace ferry::detail
