#include "offload/workers/code_store.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>

#include "actors/identity/keys.hpp"
#include "actors/identity/node_ids.hpp"
#include "offload/config/units.hpp"
#include "offload/workers/elf_file.hpp"
#include "offload/workers/limits.hpp"
#include "persistence/base/cancellation.hpp"
#include "persistence/base/file_io.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

/// With the version of its format. A build whose manifest has another name is fetched again.
constexpr const char* manifest_name = ".manifest-1";
constexpr std::size_t hash_digits = 64;

std::vector<fs::path> entries_of(const fs::path& directory) {
  std::error_code error;
  std::vector<fs::path> entries;
  for (fs::directory_iterator each(directory, error); !error && each != fs::directory_iterator();
       each.increment(error)) {
    entries.push_back(each->path());
  }
  return entries;
}

void make_directories(const fs::path& path) {
  std::error_code error;
  fs::create_directories(path, error);
  if (error) throw Error::from_errno(error.value(), "cannot make " + path.string());
}

Descriptor create(const fs::path& path) {
  ::unlink(path.c_str());
  Descriptor file(::open(path.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0500));
  if (!file) throw Error::from_errno(errno, "cannot make " + path.string());
  return file;
}

bool is_here(const fs::path& path, const CodeFile& file) {
  std::error_code missing;
  return fs::file_size(path, missing) == file.size && !missing;
}

bool is_lacking(const std::string& library) {
  return is_ferry_library(library) ? !find_loaded(library) : !has_system_library(library);
}

/// A manifest comes from a peer, and its names become paths.
void check(const Manifest& manifest) {
  std::set<std::string> names{manifest_name, "", ".", ".."};
  const auto is_valid = [&](const CodeFile& file) {
    return file.hash.size() == hash_digits && file.size > 0 &&
           file.hash.find_first_not_of("0123456789abcdef") == std::string::npos &&
           file.name.size() < PATH_MAX && file.name.find('\0') == std::string::npos &&
           names.insert(fs::path(file.name).filename()).second;
  };
  if (std::max(manifest.files.size(), manifest.system_libraries.size()) > limits::files_per_build) {
    throw Error(Errc::limit,
                fmt::format("the program has over {} libraries", limits::files_per_build));
  }
  if (manifest.files.empty() || !std::ranges::all_of(manifest.files, is_valid))
    throw Error(Errc::corrupt, "the list of the program's files is malformed, or has a name twice");
}

std::optional<StoredBuild> find_build(const fs::path& directory) {
  const Descriptor file(::open((directory / manifest_name).c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) return std::nullopt;
  std::string bytes(size_of(file), '\0');
  read_fully(file, 0, bytes);
  StoredBuild build{decode<Manifest>(bytes).value_or(Manifest()), directory};
  const auto is_whole = [&](const CodeFile& each) { return is_here(build.path_of(each), each); };
  if (build.manifest.files.empty() || !std::ranges::all_of(build.manifest.files, is_whole) ||
      std::ranges::any_of(build.manifest.system_libraries, is_lacking)) {
    return std::nullopt;
  }
  ::utimensat(AT_FDCWD, directory.c_str(), nullptr, 0);
  return build;
}

/// Cuts a stream into files. Each gets its name once it is whole, checked and on the disk.
class FileWriter {
 public:
  FileWriter(fs::path directory, std::vector<CodeFile> files)
      : directory_(std::move(directory)), files_(std::move(files)) {}
  FileWriter(const FileWriter&) = delete;
  FileWriter& operator=(const FileWriter&) = delete;
  ~FileWriter() { ::unlink(draft_path_.c_str()); }

  void write(std::string_view bytes) {
    while (!bytes.empty()) {
      if (is_done()) throw Error(Errc::corrupt, "more code has come than was asked for");
      if (!draft_) {
        draft_ = create(draft_path_);
        hasher_.emplace();
      }
      const auto piece = bytes.substr(0, files_[next_].size - written_);
      write_fully(draft_, written_, piece);
      hasher_->add(piece);
      written_ += piece.size();
      bytes.remove_prefix(piece.size());
      if (written_ == files_[next_].size) finish_file();
    }
  }

  [[nodiscard]] bool is_done() const { return next_ == files_.size(); }

 private:
  void finish_file() {
    const auto& file = files_[next_++];
    if (hasher_->finish() != file.hash)
      throw Error(Errc::corrupt,
                  file.name + " has changed while it was sent (start the app again)");
    if (::fdatasync(draft_.get()) != 0 ||
        ::rename(draft_path_.c_str(), (directory_ / file.hash).c_str()) != 0) {
      throw Error::from_errno(errno, "cannot store " + file.name);
    }
    draft_ = {};
    written_ = 0;
  }

  fs::path directory_;
  fs::path draft_path_ = directory_ / fmt::format("draft-{}", ::getpid());
  std::vector<CodeFile> files_;
  std::size_t next_ = 0;
  Descriptor draft_;
  std::uint64_t written_ = 0;
  std::optional<CodeHasher> hasher_;
};

void link_build(const StoredBuild& build, const fs::path& files) {
  std::error_code ignored;
  fs::remove_all(build.directory, ignored);
  make_directories(build.directory);
  for (const auto& file : build.manifest.files) {
    if (::link((files / file.hash).c_str(), build.path_of(file).c_str()) != 0)
      throw Error::from_errno(errno, "cannot store " + file.name);
  }
  write_fully(create(build.directory / manifest_name), 0, encode(build.manifest).bytes);
}

}  // namespace

class CodeStore::DeviceLock {
 public:
  DeviceLock(CodeStore& store, fs::path device) : store_(store), device_(std::move(device)) {
    MutexLock lock(store_.mutex_);
    while (!store_.in_use_.insert(device_).second) {
      store_.device_freed_.wait_for(lock, std::chrono::milliseconds(50));
      throw_if_cancelled();
    }
  }
  DeviceLock(const DeviceLock&) = delete;
  DeviceLock& operator=(const DeviceLock&) = delete;
  ~DeviceLock() {
    const MutexLock lock(store_.mutex_);
    store_.in_use_.erase(device_);
    store_.device_freed_.notify_all();
  }

 private:
  CodeStore& store_;
  fs::path device_;
};

// A library that this machine lacks may need others that it lacks, so this may take some rounds.
Manifest CodeStore::agree_on_files(CodeSource& source) const {
  for (std::vector<std::string> lacking;;) {
    auto manifest = source.describe(own_architecture(), lacking);
    check(manifest);
    std::uint64_t bytes = 0;
    for (const auto& file : manifest.files) bytes += std::min(file.size, most_bytes_ + 1);
    if (bytes > most_bytes_) {
      throw Error(Errc::limit,
                  fmt::format("the program is larger than the {} that it keeps for code (strip the "
                              "program, or raise workers.code_size there)",
                              format_size(most_bytes_)));
    }
    const auto known = lacking.size();
    for (const auto& library : manifest.system_libraries) {
      if (!is_lacking(library)) continue;
      if (is_ferry_library(library)) {
        throw Error(Errc::version_mismatch,
                    fmt::format("it has Ferry " FERRY_VERSION ", and the program needs {} (use one "
                                "version on both nodes)",
                                library));
      }
      if (std::ranges::count(lacking, library) > 0 || lacking.size() == limits::files_per_build)
        throw Error(Errc::unknown_type, fmt::format("it lacks {} (install it there)", library));
      lacking.push_back(library);
    }
    if (lacking.size() == known) return manifest;
  }
}

StoredBuild CodeStore::get(const NodeId& device, const Secret& program, CodeSource& source) {
  const auto top = directory_ / to_hex(device_key(device));
  const auto directory = top / "builds" / to_hex(NodeId{program.high, program.low});
  if (auto build = find_build(directory)) return std::move(*build);
  const DeviceLock lock(*this, top);
  if (auto build = find_build(directory)) return std::move(*build);

  StoredBuild build{agree_on_files(source), directory};
  const auto files = top / "files";
  std::vector<CodeFile> missing;
  std::uint64_t bytes = 0;
  for (const auto& file : build.manifest.files) {
    if (is_here(files / file.hash, file) ||
        std::ranges::count(missing, file.hash, &CodeFile::hash) > 0)
      continue;
    missing.push_back(file);
    bytes += file.size;
  }
  make_room(bytes, top, build.manifest);
  ::mkdir(directory_.c_str(), 0700);
  make_directories(files);
  FileWriter writer(files, missing);
  source.read(missing, [&](std::string_view piece) { writer.write(piece); });
  if (!writer.is_done()) throw Error(Errc::corrupt, "less code has come than was asked for");
  link_build(build, files);
  return build;
}

void CodeStore::make_room(std::uint64_t bytes, const fs::path& own_device, const Manifest& wanted) {
  const MutexLock lock(mutex_);
  std::error_code ignored;
  std::multimap<fs::file_time_type, fs::path> builds;
  std::uint64_t used = 0;
  // Frees the files that no build links to, unless another thread may be about to link them.
  const auto sweep = [&](const fs::path& device) FERRY_REQUIRES(mutex_) {
    if (device != own_device && in_use_.contains(device)) return;
    for (const auto& file : entries_of(device / "files")) {
      if (fs::hard_link_count(file, ignored) > 1 ||
          std::ranges::count(wanted.files, file.filename().string(), &CodeFile::hash) > 0) {
        continue;
      }
      used -= std::min<std::uint64_t>(used, fs::file_size(file, ignored));
      fs::remove(file, ignored);
    }
  };
  for (const auto& device : entries_of(directory_)) {
    for (const auto& file : entries_of(device / "files")) used += fs::file_size(file, ignored);
    for (const auto& build : entries_of(device / "builds"))
      builds.emplace(fs::last_write_time(build, ignored), build);
  }
  for (const auto& device : entries_of(directory_)) {
    if (used + bytes > most_bytes_) sweep(device);
  }
  while (!builds.empty() &&
         (used + bytes > most_bytes_ || builds.size() >= limits::stored_builds)) {
    const auto oldest = builds.extract(builds.begin()).mapped();
    fs::remove_all(oldest, ignored);
    sweep(oldest.parent_path().parent_path());
  }
}

}  // namespace ferry::detail
