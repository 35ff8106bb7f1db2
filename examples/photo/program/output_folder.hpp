#pragma once

#include <condition_variable>
#include <ferry/directory.hpp>
#include <filesystem>
#include <map>
#include <mutex>
#include <set>
#include <string>
#include <vector>

#include "photo/imaging/survey.hpp"
#include "photo/program/photo_list.hpp"

namespace photo {

/// Names the results of a batch. Each appears whole or not at all, and none replaces a file.
/// Any thread may use it.
class OutputFolder {
 public:
  /// A hidden file, which is removed unless it has been published.
  class Part {
   public:
    Part(OutputFolder& folder, std::uint32_t permissions);
    Part(const Part&) = delete;
    Part& operator=(const Part&) = delete;
    ~Part();

    [[nodiscard]] ferry::File& file() { return file_; }
    [[nodiscard]] const std::string& name() const { return name_; }
    /// The file stays, under its hidden name.
    void keep() { name_.clear(); }

   private:
    friend OutputFolder;
    ferry::Directory directory_;
    std::string name_;
    ferry::File file_;
  };

  /// Photos are known from here on by their index in `photos`.
  OutputFolder(ferry::Directory directory, std::vector<Photo> photos);

  /// What the result of a photo is called, unless that name is taken.
  static std::filesystem::path name_for(const Photo& photo, const Survey& found);

  /// A file with no name, which vanishes when it is closed.
  ferry::File scratch();

  /// Makes `part`, already synced, the result of a photo and returns its path in the folder,
  /// which is `wanted` or that with a number. It first waits until finish() has been called for
  /// each earlier photo whose name differs at most in its extension.
  std::string publish(std::size_t photo, const std::filesystem::path& wanted, Part& part);

  /// Call it for each photo that was begun, with or without a result.
  void finish(std::size_t photo);

 private:
  void make_folder(const std::filesystem::path& path) const;
  void note_done(const std::string& key, const std::string& result) const;
  bool take(const std::string& name, Part& part);
  bool holds_same_bytes(const std::string& name, const ferry::File& file) const;

  ferry::Directory directory_;
  std::vector<Photo> photos_;
  std::set<std::string> own_names_;

  std::mutex mutex_;
  std::condition_variable finished_;
  std::map<std::string, std::set<std::size_t>> unfinished_;  // By own name, with no extension.
  std::set<std::string> published_;
};

}  // namespace photo
