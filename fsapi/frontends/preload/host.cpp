#include "fsapi/frontends/preload/host.hpp"

#include <dirent.h>
#include <fmt/core.h>
#include <poll.h>
#include <sys/eventfd.h>

#include <cstring>

#include "actors/identity/keys.hpp"
#include "fsapi/frontends/preload/fast_path_reader.hpp"
#include "fsapi/vfs/wal_indexes.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::detail {
namespace {

using preload::Op;

constexpr std::size_t most_connections = 4096;

std::string records_of(const std::vector<FileSystem::Entry>& entries) {
  std::string records;
  for (const auto& [name, number, type] : entries) {
    dirent64 record{number, 0, 0, static_cast<unsigned char>(IFTODT(type))};
    const auto length = name.copy(record.d_name, sizeof record.d_name - 1);
    record.d_reclen =
        static_cast<unsigned short>((offsetof(dirent64, d_name) + length + 8) / 8 * 8);
    record.d_off = static_cast<off_t>(records.size() + record.d_reclen);
    records.append(reinterpret_cast<const char*>(&record), record.d_reclen);
  }
  return records;
}

Change change_of(const preload::Request& request) {
  const auto id = [](std::uint32_t number) {
    return number != std::uint32_t(-1) ? std::optional(number) : std::nullopt;
  };
  const auto time = [](const timespec& given) -> std::optional<Moment> {
    if (given.tv_nsec == UTIME_OMIT) return std::nullopt;
    if (given.tv_nsec != UTIME_NOW && (given.tv_nsec < 0 || given.tv_nsec >= 1'000'000'000))
      refuse(EINVAL);
    return Moment::of(given);
  };
  if (request.op == Op::set_mode) return {.mode = request.mode & 07777U};
  if (request.op == Op::set_owner) {
    return {.owner = id(request.mode), .group = id(static_cast<std::uint32_t>(request.flags))};
  }
  if (request.op == Op::set_times) {
    return {.accessed = time(request.times[0]), .modified = time(request.times[1])};
  }
  if (request.size < 0) refuse(EINVAL);
  return {.size = request.size};
}

}  // namespace

struct PreloadHost::Exchange {
  pid_t process = 0;
  preload::Request request;
  std::string first;
  std::string second;
  std::shared_ptr<FileDescription> description;
  preload::Reply reply;
  std::string bytes;
  Descriptor opened;
  preload::Subject unshared;  ///< For an open in a fast path: what its process has made of it.
};

PreloadHost::PreloadHost(std::vector<MappedTree> trees, std::shared_ptr<Rescuer> rescuer,
                         std::shared_ptr<WalIndexes> wal_indexes)
    : run_(fmt::format("ferry-run-{:016x}", random_secret().low)),
      maps_(std::move(trees)),
      wal_indexes_(std::move(wal_indexes)),
      descriptions_(std::in_place, run_, maps_, std::move(rescuer)),
      listener_(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0)),
      stop_(::eventfd(0, EFD_CLOEXEC)) {
  const auto directories = maps_.directories();
  if (directories.size() > preload::most_maps) {
    throw Error(Errc::limit,
                fmt::format("at most {} directories can be mapped", preload::most_maps));
  }
  for (const auto& directory : directories) {
    if (directory.find('\n') == std::string::npos) continue;
    throw Error(Errc::invalid_argument, "a mapped directory cannot have a line break in its path");
  }
  sockaddr_un address{};
  const auto length = preload::address_of(address, run_.c_str(), 0);
  if (!stop_ || !listener_ ||
      ::bind(listener_.get(), reinterpret_cast<const sockaddr*>(&address), length) != 0 ||
      ::listen(listener_.get(), SOMAXCONN) != 0) {
    throw Error::from_errno(errno, "cannot make a socket for the program");
  }
  acceptor_ = std::async(std::launch::async, [this] { accept_all(); });
  watcher_ = std::async(std::launch::async, [this] {
    while (wait_unless(descriptions_->events(), stop_)) descriptions_->catch_up();
  });
}

std::string PreloadHost::setting() const {
  auto setting = run_;
  for (const auto& directory : maps_.directories()) setting += "\n" + directory;
  return setting;
}

std::optional<Error> PreloadHost::stop() {
  if (!descriptions_) return std::nullopt;
  ::eventfd_write(stop_.get(), 1);
  acceptor_.wait();
  watcher_.wait();
  listener_ = {};
  connections_.wait();
  maps_.end_fast_paths();
  fast_path_readers_.wait();
  descriptions_->catch_up();
  auto failure = descriptions_->failure();
  descriptions_.reset();
  return failure;
}

void PreloadHost::accept_all() {
  while (wait_unless(listener_, stop_)) {
    Descriptor connection(::accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC));
    if (!connection) has_event(stop_, POLLIN, 20);  // Out of descriptors.
    if (!connection || connections_.running() == most_connections) continue;
    connections_.run([this, held = std::make_shared<Descriptor>(std::move(connection))] {
      serve(std::move(*held));
    });
  }
}

void PreloadHost::serve(Descriptor connection) {
  ::pthread_setname_np(::pthread_self(), "ferry.preload");
  ucred peer{};
  socklen_t size = sizeof peer;
  const bool is_ours = ::getsockopt(connection.get(), SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0 &&
                       peer.uid == ::geteuid();
  // A socket with a name is a descriptor that was opened in a fast path.
  sockaddr_un address{};
  size = sizeof address - 1;
  ::getpeername(connection.get(), reinterpret_cast<sockaddr*>(&address), &size);
  if (const char* slash = std::strchr(&address.sun_path[1], '/'); slash != nullptr && is_ours) {
    return descriptions_->share(std::strtoull(slash + 1, nullptr, 10), std::move(connection));
  }
  const CancellationScope until_hung_up(CancellationScope::when(
      [&] { return has_event(connection, POLLRDHUP, 0) || has_event(stop_, POLLIN, 0); }));
  while (is_ours && wait_unless(connection, stop_)) {
    Exchange exchange{peer.pid};
    auto& request = exchange.request;
    if (!receive_all(connection, &request, sizeof request) ||
        std::max(request.first_size, request.second_size) > preload::most_bytes) {
      break;
    }
    exchange.first.resize(request.first_size);
    exchange.second.resize(request.second_size);
    if (!receive_all(connection, exchange.first.data(), request.first_size) ||
        !receive_all(connection, exchange.second.data(), request.second_size)) {
      break;
    }
    try {
      descriptions_->catch_up();
      maps_.catch_up_fast_paths();
      perform(exchange);
    } catch (const Error& error) {
      exchange.reply.error = errno_of(error);
    } catch (const std::exception&) {
      exchange.reply.error = EIO;
    }
    exchange.description = nullptr;
    exchange.reply.size = exchange.bytes.size();
    exchange.bytes.insert(0, reinterpret_cast<const char*>(&exchange.reply), sizeof exchange.reply);
    if (!send_all(connection, exchange.bytes, exchange.opened.get())) break;
  }
  ::shutdown(connection.get(), SHUT_RDWR);
}

void PreloadHost::open_fast_path(Exchange& exchange) {
  const auto map = exchange.request.subject.map;
  auto* fast_paths = maps_.fast_paths_of(exchange.request.subject);
  if (fast_paths == nullptr) refuse(EINVAL);
  descriptions_->watch(exchange.process);
  const auto perform = [this, process = exchange.process, map](const preload::Request& request,
                                                               std::string& bytes) {
    replay(request, bytes, process, map);
  };
  const auto make = [&](const FastPath::Terms& terms) -> std::shared_ptr<FastPath> {
    if (terms.contested.size() > preload::FastPathMemory::most_contested) return nullptr;
    const auto first_handle = preload::has_fast_paths | ++fast_paths_opened_ << 32U;
    auto reader = std::make_shared<FastPathReader>(
        *fast_paths, terms, first_handle, perform,
        [this](const Error& error) { descriptions_->note_failure(error); });
    exchange.opened = reader->take_memory();
    fast_path_readers_.run([reader] { reader->keep_up(); });
    return reader;
  };
  fast_paths->open(static_cast<std::uint64_t>(exchange.process), make);
}

void PreloadHost::replay(const preload::Request& request, std::string& bytes, pid_t process,
                         std::uint64_t map) {
  constexpr std::array queued{Op::open,  Op::remove, Op::set_owner, Op::set_size,
                              Op::write, Op::seek,   Op::lock,      Op::flush};
  const auto subject = request.subject.handle != 0
                           ? descriptions_->at(request.subject.handle)->subject()
                           : request.subject;
  if (subject.map != map || std::ranges::count(queued, request.op) == 0) refuse(EPROTO);
  Exchange exchange{process, request, std::move(bytes)};
  if (request.op == Op::open) exchange.unshared = std::exchange(exchange.request.other, {});
  perform(exchange);
  bytes = std::move(exchange.first);
}

void PreloadHost::perform(Exchange& exchange) {
  auto& [process, request, first, second, description, reply, bytes, opened, unshared] = exchange;
  if (request.op == Op::catch_up) return;
  auto& subject = request.subject;
  if (subject.handle != 0) subject = (description = descriptions_->at(subject.handle))->subject();
  if (request.other.handle != 0) request.other = descriptions_->at(request.other.handle)->subject();
  if (maps_.fast_paths_of(subject) != nullptr)
    reply.fast_path_map = static_cast<std::int64_t>(subject.map);
  if (request.op >= Op::read) return perform_on_description(exchange);
  switch (request.op) {
    case Op::resolve:
      bytes = maps_.resolve(subject, first, static_cast<int>(request.flags), reply);
      return;
    case Op::path:
      maps_.remember(subject);
      bytes = maps_.path_of(subject);
      return;
    case Op::status:
      reply.found = subject;
      reply.status = maps_.status_of(subject);
      return;
    case Op::list:
      bytes = records_of(maps_.list(subject));
      return;
    case Op::open:
      return open(exchange);
    case Op::open_fast_path:
      return open_fast_path(exchange);
    case Op::access:
      if (maps_.is_made_up(subject) && (request.flags & W_OK) == 0) return;
      return maps_.tree_of(subject).check_access(subject.ino, static_cast<int>(request.flags));
    default:
      return perform_on_names(exchange);
  }
}

void PreloadHost::perform_on_names(Exchange& exchange) {
  auto& [process, request, first, second, description, reply, bytes, opened, unshared] = exchange;
  const auto& other = request.other;
  const auto ino = request.subject.ino;
  auto& tree = maps_.tree_of(request.subject);
  if ((request.op == Op::link || request.op == Op::rename) && other.map != request.subject.map) {
    refuse(EXDEV);
  }
  switch (request.op) {
    case Op::read_link:
      bytes = tree.read_link(ino);
      return;
    case Op::space: {
      const auto space = tree.space();
      bytes.assign(reinterpret_cast<const char*>(&space), sizeof space);
      return;
    }
    case Op::make:
      tree.make(ino, first, request.mode, second);
      return;
    case Op::link:
      descriptions_->check_complete(other);
      return tree.link(other.ino, ino, first);
    case Op::remove:
      if (request.flags == 0) descriptions_->check_removable(request.subject, first);
      return tree.remove(ino, first, request.flags != 0);
    case Op::rename:
      if (descriptions_->failure()) {
        descriptions_->check_complete({0, request.subject.map, tree.find(ino, first).ino});
      }
      return tree.rename(ino, first, other.ino, second, static_cast<unsigned>(request.flags));
    case Op::get_xattr:
      bytes = tree.get_xattr(ino, first);
      return;
    case Op::list_xattrs:
      bytes = tree.list_xattrs(ino);
      return;
    case Op::set_xattr:
      return tree.set_xattr(ino, first, second, static_cast<int>(request.flags));
    case Op::remove_xattr:
      return tree.set_xattr(ino, first, std::nullopt, 0);
    default:
      const bool by_descriptor = request.op == Op::set_size && description;
      if (by_descriptor && (description->flags() & O_ACCMODE) == O_RDONLY) refuse(EINVAL);
      tree.change(ino, change_of(request), by_descriptor);
      if (request.op == Op::set_size && request.size == 0)
        descriptions_->note_emptied(request.subject);
  }
}

void PreloadHost::perform_on_description(Exchange& exchange) {
  auto& [process, request, first, second, description, reply, bytes, opened, unshared] = exchange;
  if (!description) refuse(EBADF);
  const auto flags = static_cast<int>(request.flags);
  switch (request.op) {
    case Op::read:
      bytes = description->read(request.offset, static_cast<std::size_t>(request.size));
      return;
    case Op::write:
      return description->write(request.offset, first, flags != 0);
    case Op::seek:
      reply.result = description->seek(request.offset, flags, maps_);
      return;
    case Op::allocate: {
      if (request.offset < 0 || request.size <= 0) refuse(EINVAL);
      const auto begin = static_cast<std::uint64_t>(request.offset);
      return description->file(O_RDONLY).allocate(flags, {begin, begin + request.size});
    }
    case Op::sync:
      if (!S_ISDIR(maps_.status_of(request.subject).st_mode)) return description->file().sync();
      return maps_.tree_of(request.subject).sync_directory(request.subject.ino);
    case Op::flush:
      reply.result = description->flush(process) ? 1 : 0;
      if (flags != 0) descriptions_->close_unshared(request.subject.handle);
      return;
    case Op::describe:
      reply.found = request.subject;
      reply.last_error = description->flags();
      reply.result = description->offset();
      return;
    case Op::expose:
      return description->expose();
    case Op::get_flags:
      reply.result = description->flags();
      return;
    case Op::set_flags:
      return description->set_flags(flags);
    case Op::map_wal_index:
      if (description->file().wal_index() == nullptr) refuse(ENODEV);
      opened = description->file().wal_index()->memory(static_cast<std::uint64_t>(request.size));
      return;
    case Op::lock:
      descriptions_->watch(process);
      // A fast path would not know of the index's locks, which are not in the file system.
      if (request.lock.l_start == preload::wal_index_lock && !replayed_at &&
          description->file().wal_index() != nullptr) {
        description->expose();
      }
      reply.lock = description->lock(flags, request.lock, process, maps_);
      return;
    case Op::flock:
      return description->flock(flags);
    default:
      refuse(ENOSYS);
  }
}

void PreloadHost::open(Exchange& exchange) {
  auto subject = exchange.request.subject;
  const auto flags = static_cast<int>(exchange.request.flags);
  std::unique_ptr<FileHandle> file;
  if (!exchange.first.empty()) {
    file = maps_.tree_of(subject).create(subject.ino, exchange.first, flags, exchange.request.mode);
    subject.ino = file->ino();
  } else if ((flags & O_PATH) != 0) {
    maps_.remember(subject);
  } else if (const auto mode = maps_.status_of(subject).st_mode; !S_ISDIR(mode)) {
    if (S_ISLNK(mode)) refuse(ELOOP);
    file = maps_.tree_of(subject).open(subject.ino, flags);
  } else {
    if ((flags & O_ACCMODE) != O_RDONLY || (flags & (O_CREAT | O_TRUNC)) != 0) refuse(EISDIR);
    if (!maps_.is_made_up(subject)) maps_.tree_of(subject).check_access(subject.ino, R_OK);
    maps_.remember(subject);
  }
  if (file && (flags & O_ACCMODE) == O_RDWR) {
    const auto name =
        as_result([&] { return maps_.tree_of(subject).place_of(subject.ino).second; });
    if (WalIndexes::is_index_name(name.value_or("")))
      file = wal_indexes_->wrap(std::move(file), maps_.shared_tree_of(subject),
                                WalIndexes::Mapping::node);
  }
  if ((flags & O_TRUNC) != 0) descriptions_->note_emptied(subject);
  const int kept = flags & ~(O_CREAT | O_EXCL | O_TRUNC | O_NOCTTY | O_CLOEXEC);
  if (exchange.unshared.handle == 0) {
    exchange.opened = descriptions_->add(subject, std::move(file), kept);
    return;
  }
  if (exchange.unshared.ino != subject.ino) refuse(EPROTO);
  subject.handle = exchange.unshared.handle;
  descriptions_->add_unshared(subject, std::move(file), kept, exchange.process);
}

}  // namespace ferry::detail
