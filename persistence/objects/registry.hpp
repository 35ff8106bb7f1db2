#pragma once

#include <cerrno>

#include "ferry/object_store.hpp"

namespace ferry::detail {

using StorePtr = std::shared_ptr<ObjectStore>;

inline Error missing_error() { return store_error(ENOENT, "No such file or directory"); }
inline Error changed_error() { return store_error(ESTALE, "it has changed in the store"); }

/// Names that start so are Ferry's own, such as lock files, and no listing shows them.
inline constexpr std::string_view reserved_prefix = ".ferry~";
inline constexpr std::string_view lock_file_prefix = ".ferry~lock-";

/// No directory may have more entries.
inline constexpr std::size_t most_listed = 200'000;
void check_listing(std::size_t entries);

[[nodiscard]] std::vector<std::string> store_schemes();
[[nodiscard]] std::size_t store_registrations();

/// The bare plug-in for `settings.scheme`. Failures throw.
StorePtr open_plugin(const StoreSettings& settings);

/// An upload of `bytes`, which must outlast it.
Upload upload_of(std::string_view bytes);

/// An upload of `first`, followed by `second`.
Upload joined(Upload first, Upload second);

/// A hidden name beside `path` that only this writer uses, and only for `path`.
std::string hidden_beside(const std::string& path, std::string_view purpose,
                          const std::string& writer);

/// Throws ENOENT unless `from` is a directory, and ESTALE if anything is at `to`.
void check_directory_move(ObjectStore& store, const std::string& from, const std::string& to);

/// For a store whose times are whole seconds: sets the version and the doubt. `now` is by the
/// server's clock, where that is known.
void version_by_time(ObjectInfo& info,
                     std::chrono::system_clock::time_point now = std::chrono::system_clock::now());

/// Whether version_by_time() has made `version`. Some servers of a kind have ETags, and some not.
bool is_version_by_time(const std::string& version);

}  // namespace ferry::detail
