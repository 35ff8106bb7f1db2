#include "offload/workers/own_program.hpp"

#include <dlfcn.h>
#include <fcntl.h>
#include <fmt/format.h>
#include <link.h>
#include <sys/stat.h>

#include "actors/hosting/registry.hpp"
#include "actors/identity/keys.hpp"
#include "offload/workers/elf_file.hpp"
#include "offload/workers/limits.hpp"
#include "persistence/base/file_io.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

Descriptor open_code(const fs::path& path) {
  Descriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
  if (!file) throw Error::from_errno(errno, "cannot read " + path.string());
  return file;
}

Descriptor open_loaded(const LoadedObject& object) {
  if (!object.is_replaced) return open_code(object.path);
  throw Error(Errc::unknown_type,
              object.path.string() + " has changed since the program started (start it again)");
}

fs::path own_executable() {
  constexpr std::string_view replaced = " (deleted)";
  std::error_code ignored;
  std::string path = fs::read_symlink("/proc/self/exe", ignored);
  if (path.ends_with(replaced)) path.resize(path.size() - replaced.size());
  return path;
}

/// The libraries that have actor types. The executable has an empty name, and is left out.
std::vector<const link_map*> objects_with_types() {
  std::vector<const link_map*> objects;
  for (const auto* type : registered_types()) {
    Dl_info about{};
    link_map* object = nullptr;
    ::dladdr1(reinterpret_cast<void*>(type->restore), &about, reinterpret_cast<void**>(&object),
              RTLD_DL_LINKMAP);
    if (object != nullptr && *object->l_name != '\0' && std::ranges::count(objects, object) == 0)
      objects.push_back(object);
  }
  return objects;
}

bool is_same_file(const Descriptor& one, const Descriptor& other) {
  return fs::equivalent(one.proc_path(), other.proc_path());
}

}  // namespace

std::string own_program_name() { return own_executable().filename(); }

OwnProgram::OwnProgram(const std::vector<fs::path>& other_builds, const std::string& salt) {
  auto paths = other_builds;
  for (const auto& architecture : known_architectures()) {
    const auto beside = own_executable().string() + "." + architecture;
    if (architecture != own_architecture() && ::access(beside.c_str(), F_OK) == 0)
      paths.emplace_back(beside);
  }
  for (const auto& path : paths) {
    try {
      auto file = open_code(path);
      auto& build = builds_.emplace_back(Build{read_elf(file).architecture, fs::absolute(path)});
      add(build, own_program_name(), std::move(file));
    } catch (const Error& error) {
      throw error.within("cannot use the build " + path.string());
    }
  }
  // A program that cannot be sent still runs here, and on the nodes that have loaded its types.
  const auto added = as_result([&] {
    mutex_.assume_held();
    add_own_build(builds_.emplace_back(Build{own_architecture()}));
  });
  if (!added) failure_ = added.error();

  auto identity = salt;
  for (const auto& build : builds_) {
    std::uint64_t bytes = 0;
    for (const auto& file : build.files) {
      bytes_ = std::max(bytes_, bytes += file.about.size);
      struct stat status{};
      ::fstat(file.descriptor.get(), &status);
      identity += fmt::format("{} {} {} {} {}.{}\n", file.about.name, status.st_dev, status.st_ino,
                              status.st_size, status.st_ctim.tv_sec, status.st_ctim.tv_nsec);
    }
  }
  const auto hash = node_id_of(identity);
  key_ = failure_ ? random_secret() : Secret{hash.high, hash.low};
}

void OwnProgram::add_own_build(Build& build) {
  add(build, own_program_name(), open_code("/proc/self/exe"));
  for (const auto* object : objects_with_types()) {
    const auto loaded = object_at(object->l_ld);
    if (!loaded) continue;
    auto plugin = open_loaded(*loaded);
    const auto is_it = [&](const File& file) { return is_same_file(file.descriptor, plugin); };
    if (std::ranges::any_of(build.files, is_it)) continue;
    const auto position = static_cast<std::ptrdiff_t>(build.files.size());
    add(build, fs::path(object->l_name).filename(), std::move(plugin));
    std::next(build.files.begin(), position)->about.is_plugin = true;
  }
}

void OwnProgram::add(Build& build, const std::string& name, Descriptor descriptor) {
  const auto needed = read_elf(descriptor).needed;
  build.files.push_back({{name, {}, size_of(descriptor)}, std::move(descriptor)});
  for (const auto& library : needed) add_library(build, library);
}

void OwnProgram::add_library(Build& build, const std::string& name) {
  const auto has_name = [&](const File& file) { return file.about.name == name; };
  if (std::ranges::any_of(build.files, has_name) ||
      std::ranges::count(build.system_libraries, name) > 0) {
    return;
  }
  if (is_ferry_library(name)) return build.system_libraries.push_back(name);
  if (build.path.empty()) {
    const auto loaded = find_loaded(name);
    if (loaded && !is_system_library(loaded->path)) return add(build, name, open_loaded(*loaded));
  } else {
    for (const auto& directory :
         {fs::path(build.path.string() + ".libs"), build.path.parent_path()}) {
      auto file = as_result([&] { return open_code(directory / fs::path(name).filename()); });
      if (file && read_elf(*file).architecture == build.architecture)
        return add(build, name, std::move(*file));
    }
  }
  build.system_libraries.push_back(name);
}

OwnProgram::File& OwnProgram::system_file(Build& build, const std::string& name) {
  for (auto& file : build.system_files) {
    if (file.about.name == name) return file;
  }
  const auto loaded = build.architecture == own_architecture() ? find_loaded(name) : std::nullopt;
  if (!loaded) {
    throw Error(Errc::unknown_type,
                fmt::format("it lacks {} (install it there, or put it beside {})", name,
                            build.path.string()));
  }
  auto descriptor = open_loaded(*loaded);
  return build.system_files.emplace_back(
      File{{name, {}, size_of(descriptor)}, std::move(descriptor)});
}

const CodeFile& OwnProgram::hashed(File& file) {
  if (!file.about.hash.empty()) return file.about;
  CodeHasher hasher;
  read_in_pieces(file.descriptor, file.about.size, [&](auto piece) { hasher.add(piece); });
  file.about.hash = hasher.finish();
  return file.about;
}

Manifest OwnProgram::describe(const std::string& architecture,
                              const std::vector<std::string>& lacking) {
  const MutexLock lock(mutex_);
  const auto build = std::ranges::find(builds_, architecture, &Build::architecture);
  if (build == builds_.end()) {
    std::vector<std::string> others;
    for (const auto& each : builds_) others.push_back(each.architecture);
    throw Error(Errc::unknown_type,
                fmt::format("its processor is {0}, and the program is built only for {1} (put a "
                            "build beside it as {2}.{0})",
                            architecture, fmt::join(others, " and "), own_program_name()));
  }
  if (failure_ && build->path.empty()) throw Error(*failure_);

  Manifest manifest;
  for (auto& file : build->files) manifest.files.push_back(hashed(file));
  // Only what the program needs is given out, whatever else the host names.
  auto needed = build->system_libraries;
  for (std::size_t index = 0; index < needed.size(); ++index) {
    const auto name = needed[index];
    if (is_ferry_library(name) || std::ranges::count(lacking, name) == 0) {
      manifest.system_libraries.push_back(name);
      continue;
    }
    auto& file = system_file(*build, name);
    manifest.files.push_back(hashed(file));
    for (const auto& further : read_elf(file.descriptor).needed) {
      if (std::ranges::count(needed, further) == 0) needed.push_back(further);
    }
  }
  return manifest;
}

content::OwnFile OwnProgram::open(const std::string& hash) {
  const MutexLock lock(mutex_);
  for (const auto& build : builds_) {
    for (const auto* files : {&build.files, &build.system_files}) {
      for (const auto& [about, descriptor] : *files) {
        if (hash.empty() || about.hash != hash) continue;
        const auto read = [&file = descriptor, size = about.size](std::uint64_t offset,
                                                                  std::span<std::byte> buffer) {
          const auto count = static_cast<std::size_t>(
              Range{offset, offset + buffer.size()}.within({0, size}).size());
          read_fully(file, offset, {reinterpret_cast<char*>(buffer.data()), count});
          return count;
        };
        return {read, about.size, ContentVersion{hash, about.size}};
      }
    }
  }
  throw Error(Errc::not_found, "the program has no such file");
}

void OwnProgram::read(const std::vector<CodeFile>& files, const Sink& sink) {
  for (const auto& file : files) {
    const auto opened = open(file.hash);
    for (std::uint64_t offset = 0; offset < file.size; offset += limits::code_piece_bytes)
      sink(content::read_range(opened.read, {offset, offset + limits::code_piece_bytes}));
  }
}

}  // namespace ferry::detail
