#include "persistence/state/shared_store.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/file.h>
#include <xxhash.h>

#include <cerrno>
#include <charconv>

#include "persistence/base/file_io.hpp"

namespace ferry::detail {
namespace {

// A file is the magic, then the checksum, size and revision of the body, and then the body. That is
// the size and bytes of each key and each value. Each number is 16 hex digits.
constexpr std::string_view magic_start = "Ferry shared store ";
constexpr std::string_view magic = "Ferry shared store 1\n";
constexpr std::size_t digits = 16;
constexpr std::size_t header_bytes = magic.size() + 3 * digits;
/// A file has room for at least this much more, so that small commits work on a full disk.
constexpr std::size_t spare_bytes = 4096;

struct Header {
  std::uint64_t checksum = 0;
  std::uint64_t size = 0;
  std::uint64_t revision = 0;
};

std::uint64_t take_number(std::string_view& text) {
  std::uint64_t number = 0;
  const auto field = text.substr(0, digits);
  std::from_chars(field.data(), field.data() + field.size(), number, 16);
  text.remove_prefix(field.size());
  return number;
}

std::string take_bytes(std::string_view& text) {
  const auto size = take_number(text);
  std::string bytes(text.substr(0, size));
  text.remove_prefix(bytes.size());
  return bytes;
}

std::uint64_t checksum_of(std::string_view body, std::uint64_t revision) {
  return XXH3_64bits_withSeed(body.data(), body.size(), revision);
}

/// Its revision is 0 if the file has no header.
Header read_header(const Descriptor& file) {
  std::string bytes(header_bytes, '\0');
  if (size_of(file) < header_bytes) return {};
  read_fully(file, 0, bytes);
  if (!bytes.starts_with(magic_start)) return {};
  if (!bytes.starts_with(magic))
    throw Error(Errc::version_mismatch, "it is from a newer Ferry (upgrade this one)");
  auto fields = std::string_view(bytes).substr(magic.size());
  return {take_number(fields), take_number(fields), take_number(fields)};
}

std::optional<MemoryStore::Entries> read_body(const Descriptor& file, const Header& header) {
  if (header.revision == 0 || header.size > size_of(file) - header_bytes) return std::nullopt;
  std::string body(header.size, '\0');
  read_fully(file, header_bytes, body);
  if (checksum_of(body, header.revision) != header.checksum) return std::nullopt;
  MemoryStore::Entries entries;
  for (std::string_view rest = body; !rest.empty();) {
    auto key = take_bytes(rest);
    entries[std::move(key)] = take_bytes(rest);
  }
  return entries;
}

std::string file_of(const MemoryStore::Entries& entries, std::uint64_t revision) {
  std::string body;
  for (const auto& [key, value] : entries)
    body += fmt::format("{:016x}{}{:016x}{}", key.size(), key, value.size(), value);
  return fmt::format("{}{:016x}{:016x}{:016x}{}", magic, checksum_of(body, revision), body.size(),
                     revision, body);
}

/// Throws unless the file then has blocks for `bytes`. It takes the spare room only if it can.
void make_room(const Descriptor& file, std::size_t bytes) {
  const auto size = size_of(file);
  if (size >= bytes + spare_bytes) return;
  if (::posix_fallocate(file.get(), 0, static_cast<off_t>(bytes + 2 * spare_bytes)) == 0) return;
  if (const int error = ::posix_fallocate(file.get(), 0, static_cast<off_t>(bytes)); error != 0)
    throw Error::from_errno(error, "it cannot grow");
}

}  // namespace

SharedStore::SharedStore(std::filesystem::path path) : path_(std::move(path)) {
  for (const std::size_t index : {0, 1}) {
    const auto name = path_.string() + (index == 0 ? "" : ".copy");
    files_.at(index) = Descriptor(::open(name.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600));
    if (!files_.at(index)) throw Error::from_errno(errno, "cannot open " + name);
  }
  const Lock first_read(*this);
}

SharedStore::Lock::Lock(SharedStore& store) : store_(store), among_threads_(store.lock_mutex_) {
  while (::flock(store.files_[0].get(), LOCK_EX) != 0) {
    if (errno != EINTR) throw Error::from_errno(errno, "cannot lock " + store.path_.string());
  }
  try {
    store.read_changes();
  } catch (const Error& error) {
    ::flock(store.files_[0].get(), LOCK_UN);
    throw error.within("cannot read " + store.path_.string());
  }
}

SharedStore::Lock::~Lock() { ::flock(store_.files_[0].get(), LOCK_UN); }

void SharedStore::read_changes() {
  const std::array headers{read_header(files_[0]), read_header(files_[1])};
  if (headers[0].revision == revision_ && headers[1].revision == revision_) return;
  std::array bodies{read_body(files_[0], headers[0]), read_body(files_[1], headers[1])};
  const std::size_t best =
      !bodies[0] || (bodies[1] && headers[1].revision > headers[0].revision) ? 1 : 0;
  if (!bodies.at(best)) {
    // The very first commit may have been cut short.
    if (revision_ == 0 && headers[0].revision <= 1 && headers[1].revision == 0) return;
    throw Error(Errc::corrupt, "it and its copy are both damaged (restore them from a backup)");
  }
  replace_entries(std::move(*bodies.at(best)));
  revision_ = headers.at(best).revision;
  write_first_ = 1 - best;
}

Result<> SharedStore::write(const std::vector<Change>& changes, Survives /*survives*/) try {
  auto changed = entries();
  apply(changes, changed);
  const auto bytes = file_of(changed, revision_ + 1);
  for (const auto& file : files_) make_room(file, bytes.size());
  const auto overwrite = [&](const Descriptor& file) {
    write_fully(file, 0, bytes);
    if (::fdatasync(file.get()) != 0) throw Error::from_errno(errno, "cannot sync");
  };
  if (revision_ == 0) sync_directory(path_.parent_path());
  overwrite(files_.at(write_first_));
  replace_entries(std::move(changed));
  ++revision_;
  // The commit stands without its second file, which the next commit then writes first.
  if (!as_result([&] { overwrite(files_.at(1 - write_first_)); })) write_first_ = 1 - write_first_;
  return {};
} catch (const Error& error) {
  const auto* advice = error.os_error() == ENOSPC ? " (free some space on that disk)" : "";
  return tl::unexpected(Error(
      error.code(), fmt::format("cannot write {}: {}{}", path_.string(), error.what(), advice),
      error.os_error()));
}

}  // namespace ferry::detail
