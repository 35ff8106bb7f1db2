#include "offload/workers/elf_file.hpp"

#include <dlfcn.h>
#include <fcntl.h>
#include <fmt/core.h>
#include <gelf.h>
#include <link.h>

#include <algorithm>
#include <array>
#include <fstream>
#include <memory>

#include "ferry/error.hpp"

namespace ferry::detail {
namespace {

namespace fs = std::filesystem;

struct Architecture {
  int machine;
  int word_size;
  const char* name;
};
constexpr std::array architectures{
    Architecture{EM_X86_64, ELFCLASS64, "x86_64"},   Architecture{EM_386, ELFCLASS32, "i686"},
    Architecture{EM_AARCH64, ELFCLASS64, "aarch64"}, Architecture{EM_ARM, ELFCLASS32, "armv7l"},
    Architecture{EM_RISCV, ELFCLASS64, "riscv64"},   Architecture{EM_PPC64, ELFCLASS64, "ppc64le"}};

std::string architecture_of(const GElf_Ehdr& header) {
  for (const auto& [machine, word_size, name] : architectures) {
    if (header.e_machine == machine && header.e_ident[EI_CLASS] == word_size &&
        header.e_ident[EI_DATA] == ELFDATA2LSB) {
      return name;
    }
  }
  return fmt::format("machine-{}-{}-{}", header.e_machine, header.e_ident[EI_CLASS],
                     header.e_ident[EI_DATA]);
}

/// The directories that the loader searches last, for any program.
const std::vector<fs::path>& system_directories() {
  static const auto directories = [] {
    // The C library has no search path of its own, but its list does have LD_LIBRARY_PATH and the
    // program's own. Those are told apart by where they are.
    void* library = ::dlopen("libc.so.6", RTLD_LAZY | RTLD_NOLOAD);
    Dl_serinfo sizes{};
    std::vector<fs::path> found;
    if (library == nullptr || ::dlinfo(library, RTLD_DI_SERINFOSIZE, &sizes) != 0) return found;
    std::vector<Dl_serinfo> buffer(sizes.dls_size / sizeof sizes + 1, sizes);
    ::dlinfo(library, RTLD_DI_SERINFO, buffer.data());
    const Dl_serpath* paths = buffer.front().dls_serpath;
    for (unsigned index = 0; index < sizes.dls_cnt; ++index) {
      const std::string_view name = paths[index].dls_name;
      if (name.starts_with("/lib") || name.starts_with("/usr/lib")) found.emplace_back(name);
    }
    return found;
  }();
  return directories;
}

}  // namespace

ElfFile read_elf(const Descriptor& file) {
  [[maybe_unused]] static const auto version = ::elf_version(EV_CURRENT);
  const std::unique_ptr<Elf, decltype(&elf_end)> elf(::elf_begin(file.get(), ELF_C_READ, nullptr),
                                                     ::elf_end);
  GElf_Ehdr header{};
  if (!elf || ::gelf_getehdr(elf.get(), &header) == nullptr)
    throw Error(Errc::corrupt, "it is not a Linux program or library");
  ElfFile read{architecture_of(header)};
  for (Elf_Scn* section = nullptr; (section = ::elf_nextscn(elf.get(), section)) != nullptr;) {
    GElf_Shdr about{};
    if (::gelf_getshdr(section, &about) == nullptr || about.sh_type != SHT_DYNAMIC) continue;
    auto* entries = ::elf_getdata(section, nullptr);
    GElf_Dyn entry{};
    for (int index = 0; ::gelf_getdyn(entries, index, &entry) != nullptr; ++index) {
      const char* name = entry.d_tag == DT_NEEDED
                             ? ::elf_strptr(elf.get(), about.sh_link, entry.d_un.d_val)
                             : nullptr;
      if (name != nullptr) read.needed.emplace_back(name);
    }
  }
  return read;
}

std::vector<std::string> known_architectures() {
  std::vector<std::string> names;
  names.reserve(architectures.size());
  for (const auto& each : architectures) names.emplace_back(each.name);
  return names;
}

const std::string& own_architecture() {
  static const auto name =
      read_elf(Descriptor(::open("/proc/self/exe", O_RDONLY | O_CLOEXEC))).architecture;
  return name;
}

// The loader keeps the path as it was given, which may be relative. The kernel knows the file.
std::optional<LoadedObject> object_at(const void* address) {
  constexpr std::string_view replaced = " (deleted)";
  const auto wanted = reinterpret_cast<std::uintptr_t>(address);
  std::ifstream maps("/proc/self/maps");
  for (std::string line; std::getline(maps, line);) {
    char* dash = nullptr;
    const auto start = std::strtoull(line.c_str(), &dash, 16);
    if (wanted < start || wanted >= std::strtoull(dash + 1, nullptr, 16)) continue;
    const auto slash = line.find('/');
    if (slash == std::string::npos) break;
    const bool is_replaced = line.ends_with(replaced);
    if (is_replaced) line.resize(line.size() - replaced.size());
    return LoadedObject{line.substr(slash), is_replaced};
  }
  return std::nullopt;
}

std::optional<LoadedObject> find_loaded(const std::string& name) {
  const std::unique_ptr<void, int (*)(void*)> library(
      ::dlopen(name.c_str(), RTLD_LAZY | RTLD_NOLOAD), ::dlclose);
  link_map* loaded = nullptr;
  if (!library || ::dlinfo(library.get(), RTLD_DI_LINKMAP, static_cast<void*>(&loaded)) != 0)
    return std::nullopt;
  // This spares most libraries the search of the process's mappings.
  if (is_system_library(loaded->l_name)) return LoadedObject{loaded->l_name};
  return object_at(loaded->l_ld);
}

bool is_system_library(const fs::path& path) {
  const auto& text = path.native();
  const auto is_below = [&](std::string_view top) { return text.starts_with(top); };
  return std::ranges::any_of(std::array{"/lib/", "/lib64/", "/usr/lib/", "/usr/lib64/"},
                             is_below) &&
         has_system_library(path.filename());
}

bool has_system_library(const std::string& name) {
  return name.find('/') == std::string::npos &&
         std::ranges::any_of(system_directories(), [&](const fs::path& directory) {
           return ::access((directory / name).c_str(), R_OK) == 0;
         });
}

}  // namespace ferry::detail
