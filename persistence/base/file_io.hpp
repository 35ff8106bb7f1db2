// Whole reads and writes of local files. Failures throw.
#pragma once

#include <filesystem>
#include <span>
#include <string_view>

#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

void read_fully(const Descriptor& file, std::uint64_t offset, std::span<char> buffer);
void write_fully(const Descriptor& file, std::uint64_t offset, std::string_view bytes);
std::uint64_t size_of(const Descriptor& file);
void sync_directory(const std::filesystem::path& path);

std::string read_whole_file(const std::filesystem::path& path);
/// Writes a private file beside `path` and renames it, so a reader finds the old bytes or the new.
/// If `is_durable`, the new ones survive a power cut.
void replace_file(const std::filesystem::path& path, std::string_view bytes, bool is_durable);

/// Renames a file or a directory, unless `to` exists. It does not throw, but returns false and sets
/// errno, to EEXIST in that case.
bool rename_without_replacing(const std::filesystem::path& from, const std::filesystem::path& to);

/// A private file in `directory` that has no name.
Descriptor scratch_file(const std::filesystem::path& directory);

}  // namespace ferry::detail
