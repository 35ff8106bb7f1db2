#include "photo/program/photo_list.hpp"

#include <fmt/format.h>
#include <sodium/crypto_generichash.h>

#include <array>

#include "photo/imaging/survey.hpp"

namespace photo {
namespace {

namespace fs = std::filesystem;

std::string key_of(const fs::path& relative, const ferry::FileStatus& status,
                   const Options& options) {
  auto facts =
      fmt::format("{} {} {} {} {} {} ", status.size,
                  status.modified.time_since_epoch() / std::chrono::nanoseconds(1), options.seed,
                  options.quality, options.watermark.size(), options.watermark);
  for (const auto operation : options.operations) facts.append(name_of(operation)).append(",");
  facts.append("/").append(relative.native());
  std::array<unsigned char, crypto_generichash_BYTES_MIN> hash{};
  crypto_generichash(hash.data(), hash.size(), reinterpret_cast<const unsigned char*>(facts.data()),
                     facts.size(), nullptr, 0);
  return fmt::format("{:02x}", fmt::join(hash, ""));
}

ferry::Directory open_folder(ferry::Node& node, const fs::path& path) {
  return is_url(path) ? node.open_volume(path)
                      : node.open_directory(path, ferry::Access::read_only);
}

}  // namespace

ferry::File open_photo(ferry::Node& node, const fs::path& path) {
  if (const auto& url = path.native(); is_url(path)) {
    return node.open_volume(url.substr(0, url.rfind('/') + 1)).open(path.filename());
  }
  std::error_code error;
  const auto status = fs::status(path, error);
  if (error) throw BadPhoto("cannot open it: " + error.message());
  if (!fs::is_regular_file(status)) throw BadPhoto("it is not a regular file (save it as one)");
  return node.open(path, O_RDONLY);
}

bool is_folder(ferry::Node& node, const fs::path& path) try {
  std::error_code missing;
  return is_url(path) ? node.open_volume(path).stat(".").type == ferry::FileType::directory
                      : fs::is_directory(path, missing);
} catch (const ferry::Error&) {
  return false;  // Opening it as a photo says what is wrong, if anything is.
}

PhotoFinder::PhotoFinder(ferry::Node& node, const Options& options, OnFolder on_folder)
    : node_(node), options_(options), on_folder_(std::move(on_folder)) {}

PhotoFinder::Found PhotoFinder::find(const DoneList& done) {
  Found found;
  for (const auto& path : options_.photos) {
    try {
      if (is_folder(node_, path))
        walk(path, open_folder(node_, path), "", done, found);
      else
        found.photos.push_back({path, path.filename()});
    } catch (const ferry::Error& error) {
      found.photos.push_back({.path = path, .error = error.what()});
    }
  }
  return found;
}

void PhotoFinder::walk(const fs::path& top, const ferry::Directory& folder, const fs::path& below,
                       const DoneList& done, Found& found) {
  const auto here = below.empty() ? top : top / below;
  if (on_folder_) on_folder_(here);
  std::vector<ferry::DirectoryEntry> entries;
  try {
    entries = folder.list(below.empty() ? "." : below.native());
  } catch (const ferry::Error& error) {
    if (error.code() != ferry::Errc::not_found)
      found.photos.push_back({.path = here, .error = error.what()});
  }
  for (const auto& [name, status] : entries) {
    // Hidden names are thumbnails, files in a bin, and downloads that are under way.
    if (name.starts_with('.')) continue;
    Photo file{here / name, below / name};
    if (status.type == ferry::FileType::directory) {
      if (!is_output(file.path)) walk(top, folder, file.relative, done, found);
      continue;
    }
    if (done.is_result(file.relative) && is_output(top)) continue;
    file.key = key_of(file.relative, status, options_);
    if (done.has(file.key))
      ++found.done;
    else if (status.type == ferry::FileType::regular && is_photo(folder, file))
      found.photos.push_back(std::move(file));
    else
      ++found.passed_over;
  }
}

// A file with a photo's name counts whatever is in it, so that a broken photo is reported.
bool PhotoFinder::is_photo(const ferry::Directory& folder, const Photo& file) {
  constexpr std::string_view extensions =
      " .arw .avif .bmp .cr2 .cr3 .dng .heic .heif .jpeg .jpg .nef .orf .png .raf .rw2 .tif .tiff "
      ".webp ";
  std::string extension = file.relative.extension();
  for (auto& each : extension)
    each = static_cast<char>(std::tolower(static_cast<unsigned char>(each)));
  if (extensions.find(' ' + extension + ' ') != std::string_view::npos) return true;
  const auto [known, is_new] = is_photo_.try_emplace(file.key);
  try {
    if (is_new)
      known->second = format_of(folder.open(file.relative).read_at(0, signature_bytes)).has_value();
  } catch (const ferry::Error&) {  // NOLINT(bugprone-empty-catch): nothing suggests a photo
  }
  return known->second;
}

bool PhotoFinder::is_output(const fs::path& folder) const {
  std::error_code missing;
  return is_url(folder) ? folder / "" == options_.out / ""
                        : fs::equivalent(folder, options_.out, missing);
}

std::string left_out_of(const PhotoFinder::Found& found) {
  return (found.done == 0 ? "" : fmt::format("; skipped as done: {}", found.done)) +
         (found.passed_over == 0 ? ""
                                 : fmt::format("; other files passed over: {}", found.passed_over));
}

}  // namespace photo
