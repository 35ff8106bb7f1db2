// How a program's code is described and read, wherever it comes from.
#pragma once

#include <memory>

#include "actors/wire/codec.hpp"
#include "ferry/object_store.hpp"
#include "persistence/base/descriptor.hpp"

namespace ferry::detail {

struct CodeFile {
  /// What the program calls the library, which may be a path. For the program itself, its name.
  std::string name;
  std::string hash;  ///< BLAKE2b-256, in hex.
  std::uint64_t size = 0;
  bool is_plugin = false;  ///< It has actor types, and the program loads it only when it runs.
  FERRY_FIELDS(name, hash, size, is_plugin)
};

/// One build of a program.
struct Manifest {
  std::vector<CodeFile> files;  ///< The executable, and then the libraries that come with it.
  std::vector<std::string> system_libraries;  ///< Those that the host is to have.
  FERRY_FIELDS(files, system_libraries)
};

/// Where a host gets the code of one program. Failures throw.
class CodeSource {
 public:
  virtual ~CodeSource() = default;
  /// The build for `architecture`, with the system libraries in `lacking` among its files. It fails
  /// with Errc::unknown_type if there is no such build.
  virtual Manifest describe(const std::string& architecture,
                            const std::vector<std::string>& lacking) = 0;
  /// Reads files of that manifest, one after the other, into one stream.
  virtual void read(const std::vector<CodeFile>& files, const Sink& sink) = 0;
};

/// Makes a CodeFile::hash.
class CodeHasher {
 public:
  CodeHasher();
  ~CodeHasher();

  void add(std::string_view bytes);
  std::string finish();

 private:
  struct State;
  std::unique_ptr<State> state_;
};

/// Passes all of an open file to `sink`.
void read_in_pieces(const Descriptor& file, std::uint64_t size, const Sink& sink);

}  // namespace ferry::detail
