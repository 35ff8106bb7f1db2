#pragma once

#include <filesystem>
#include <list>

#include "fsapi/content/chunker.hpp"
#include "offload/workers/manifest.hpp"
#include "persistence/base/mutex.hpp"

namespace ferry::detail {

/// The code of this process: its executable, the libraries that are not the system's or Ferry's,
/// and its builds for other processors. It holds the files open, so that they stay the ones that
/// run here even if the program is built again. Any thread may call it. Failures throw.
class OwnProgram final : public CodeSource {
 public:
  /// `salt` makes key() impossible to guess.
  OwnProgram(const std::vector<std::filesystem::path>& other_builds, const std::string& salt);

  /// Changes whenever one of the files does. Unlike their hashes, it costs no reading.
  [[nodiscard]] const Secret& key() const { return key_; }
  /// The size of the largest build, without the system's libraries.
  [[nodiscard]] std::uint64_t bytes() const { return bytes_; }

  Manifest describe(const std::string& architecture,
                    const std::vector<std::string>& lacking) override;
  void read(const std::vector<CodeFile>& files, const Sink& sink) override;
  /// A file that describe() has listed. The result must not outlast this.
  content::OwnFile open(const std::string& hash);

 private:
  struct File {
    CodeFile about;  ///< Its hash is empty until the file is first described.
    Descriptor descriptor;
  };
  struct Build {
    std::string architecture;
    std::filesystem::path path;  ///< Empty for the build that runs here.
    std::list<File> files;
    std::vector<std::string> system_libraries;
    std::list<File> system_files;  ///< Those of the system's libraries that a host has lacked.
  };

  static void add_own_build(Build& build);
  /// Adds the file, and the libraries that it needs.
  static void add(Build& build, const std::string& name, Descriptor descriptor);
  static void add_library(Build& build, const std::string& name);
  static File& system_file(Build& build, const std::string& name);
  static const CodeFile& hashed(File& file);

  Mutex mutex_;
  std::list<Build> builds_ FERRY_GUARDED_BY(mutex_);
  std::optional<Error> failure_;  ///< Why the build that runs here cannot be sent.
  Secret key_;
  std::uint64_t bytes_ = 0;
};

/// The file name of this process's executable.
std::string own_program_name();

}  // namespace ferry::detail
