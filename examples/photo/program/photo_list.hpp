// Which photos a command line stands for.
#pragma once

#include <ferry/node.hpp>
#include <map>

#include "photo/program/done_list.hpp"
#include "photo/program/options.hpp"

namespace photo {

struct Photo {
  std::filesystem::path path;  ///< Or a URL.
  /// Below the folder that was named, and so below the output folder. Else only the file's name.
  std::filesystem::path relative;
  /// Stands for this version of the file and for the recipe. Empty unless it was found in a folder.
  std::string key;
  std::string error;  ///< Set for a folder that cannot be listed.
};

/// `path` may be a URL.
ferry::File open_photo(ferry::Node& node, const std::filesystem::path& path);
bool is_folder(ferry::Node& node, const std::filesystem::path& path);

/// Takes the files that were named, and the photos in the folders that were named.
class PhotoFinder {
 public:
  struct Found {
    std::vector<Photo> photos;    ///< In the order of the arguments, and then by name.
    std::size_t done = 0;         ///< Photos in folders that have their result already.
    std::size_t passed_over = 0;  ///< Files in folders that are no photos.
  };
  /// Hears of each folder before that is listed.
  using OnFolder = std::function<void(const std::filesystem::path&)>;

  PhotoFinder(ferry::Node& node, const Options& options, OnFolder on_folder = nullptr);

  Found find(const DoneList& done);

 private:
  void walk(const std::filesystem::path& top, const ferry::Directory& folder,
            const std::filesystem::path& below, const DoneList& done, Found& found);
  bool is_photo(const ferry::Directory& folder, const Photo& file);
  [[nodiscard]] bool is_output(const std::filesystem::path& folder) const;

  ferry::Node& node_;
  const Options& options_;
  OnFolder on_folder_;
  std::map<std::string, bool> is_photo_;  ///< By key, for the files whose start has been read.
};

/// Such as "; skipped as done: 3". Empty if nothing was left out.
std::string left_out_of(const PhotoFinder::Found& found);

}  // namespace photo
