// Reading, writing and locking.
#include <aio.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/uio.h>

#include <algorithm>
#include <csignal>
#include <cstdarg>

#include "fsapi/frontends/preload/library/fast_path/fast_path.hpp"

using namespace ferry::preload;

namespace {

constexpr off_t own_offset = -1;
constexpr std::size_t copied_bytes = std::size_t{32} << 10U;

ssize_t read_served(std::uint64_t handle, void* buffer, size_t size, off_t offset) {
  size_t done = 0;
  do {
    const auto piece = std::min(size - done, most_bytes);
    Call call{{.op = Op::read,
               .subject = {handle},
               .offset = offset < 0 ? offset : offset + static_cast<off_t>(done),
               .size = static_cast<std::int64_t>(piece)},
              {},
              {},
              static_cast<char*>(buffer) + done,
              piece};
    if (call.perform() < 0) return done > 0 ? static_cast<ssize_t>(done) : -1;
    done += call.reply.size;
    if (call.reply.size < piece) break;
  } while (done < size);
  return static_cast<ssize_t>(done);
}

ssize_t write_served(std::uint64_t handle, const void* data, size_t size, off_t offset,
                     int flags = 0) {
  size_t done = 0;
  do {
    const auto piece = std::min(size - done, most_bytes);
    if (ask({.op = Op::write,
             .subject = {handle},
             .flags = flags & RWF_APPEND,
             .offset = offset < 0 ? offset : offset + static_cast<off_t>(done)},
            {static_cast<const char*>(data) + done, piece}) < 0) {
      return done > 0 ? static_cast<ssize_t>(done) : -1;
    }
    done += piece;
  } while (done < size);
  return static_cast<ssize_t>(done);
}

int command(std::uint64_t handle, Op op, std::int64_t flags = 0, off_t offset = 0, off_t size = 0) {
  return static_cast<int>(ask({op, {handle}, flags, 0, offset, size}));
}

/// Fresh memory, or null.
char* map_anonymous(size_t size, void* address = nullptr, int flags = 0) {
  const auto mapped = kernel(SYS_mmap, address, size, PROT_READ | PROT_WRITE,
                             MAP_PRIVATE | MAP_ANONYMOUS | flags, -1L, 0L);
  return mapped == -1 ? nullptr
                      : reinterpret_cast<char*>(mapped);  // NOLINT(performance-no-int-to-ptr)
}

/// The pieces go as one, so that an append stays whole.
ssize_t transfer_pieces(std::uint64_t handle, const iovec* pieces, int count, off_t offset,
                        int flags, bool writes) {
  if (count < 0 || count > IOV_MAX || offset < own_offset) return fail(EINVAL);
  size_t total = 0;
  for (int i = 0; i < count; ++i) total += pieces[i].iov_len;
  char* joined = map_anonymous(total + 1);
  if (joined == nullptr) return -1;
  auto result = writes ? static_cast<ssize_t>(total) : read_served(handle, joined, total, offset);
  for (ssize_t i = 0, done = 0; i < count && done < result; ++i) {
    const auto size = std::min(pieces[i].iov_len, static_cast<size_t>(result - done));
    std::memcpy(writes ? joined + done : pieces[i].iov_base,
                writes ? pieces[i].iov_base : joined + done, size);
    done += static_cast<ssize_t>(size);
  }
  if (writes) result = write_served(handle, joined, total, offset, flags);
  if (result > 0 && (flags & (RWF_SYNC | RWF_DSYNC)) != 0 && command(handle, Op::sync) < 0)
    result = -1;
  kernel(SYS_munmap, joined, total + 1);
  return result;
}

}  // namespace

// Defines a function of a descriptor, which goes to libc or else gives `served` with its `handle`.
#define FERRY_LIST(...) __VA_ARGS__
#define FERRY_BY_HANDLE(result, name, parameters, arguments, served)                   \
  FERRY_DEFINE(result, name, (int descriptor FERRY_LIST parameters)) {                 \
    const auto handle = handle_of(descriptor);                                         \
    return handle != 0 ? (served) : FERRY_NEXT(name)(descriptor FERRY_LIST arguments); \
  }

FERRY_BY_HANDLE(ssize_t, read, (, void* buffer, size_t size), (, buffer, size),
                read_served(handle, buffer, size, own_offset))
FERRY_BY_HANDLE(ssize_t, write, (, const void* data, size_t size), (, data, size),
                write_served(handle, data, size, own_offset))
FERRY_BY_HANDLE(ssize_t, pread, (, void* buffer, size_t size, off_t offset),
                (, buffer, size, offset),
                offset < 0 ? fail(EINVAL) : read_served(handle, buffer, size, offset))
FERRY_BY_HANDLE(ssize_t, pwrite, (, const void* data, size_t size, off_t offset),
                (, data, size, offset),
                offset < 0 ? fail(EINVAL) : write_served(handle, data, size, offset))
FERRY_BY_HANDLE(ssize_t, readv, (, const iovec* pieces, int count), (, pieces, count),
                transfer_pieces(handle, pieces, count, own_offset, 0, false))
FERRY_BY_HANDLE(ssize_t, writev, (, const iovec* pieces, int count), (, pieces, count),
                transfer_pieces(handle, pieces, count, own_offset, 0, true))
FERRY_BY_HANDLE(ssize_t, preadv, (, const iovec* pieces, int count, off_t offset),
                (, pieces, count, offset),
                offset < 0 ? fail(EINVAL)
                           : transfer_pieces(handle, pieces, count, offset, 0, false))
FERRY_BY_HANDLE(ssize_t, pwritev, (, const iovec* pieces, int count, off_t offset),
                (, pieces, count, offset),
                offset < 0 ? fail(EINVAL) : transfer_pieces(handle, pieces, count, offset, 0, true))
FERRY_BY_HANDLE(ssize_t, preadv2, (, const iovec* pieces, int count, off_t offset, int flags),
                (, pieces, count, offset, flags),
                transfer_pieces(handle, pieces, count, offset, 0, false))
FERRY_BY_HANDLE(ssize_t, pwritev2, (, const iovec* pieces, int count, off_t offset, int flags),
                (, pieces, count, offset, flags),
                transfer_pieces(handle, pieces, count, offset, flags, true))
FERRY_BY_HANDLE(off_t, lseek, (, off_t distance, int whence), (, distance, whence),
                ask({Op::seek, {handle}, whence, 0, distance}))
FERRY_BY_HANDLE(int, ftruncate, (, off_t size), (, size), command(handle, Op::set_size, 0, 0, size))
FERRY_BY_HANDLE(int, fsync, (), (), command(handle, Op::sync))
FERRY_BY_HANDLE(int, fdatasync, (), (), command(handle, Op::sync))
FERRY_BY_HANDLE(int, syncfs, (), (), command(handle, Op::sync))
FERRY_BY_HANDLE(int, fallocate, (, int mode, off_t offset, off_t size), (, mode, offset, size),
                command(handle, Op::allocate, mode, offset, size))
FERRY_BY_HANDLE(int, posix_fallocate, (, off_t offset, off_t size), (, offset, size),
                command(handle, Op::allocate, 0, offset, size) < 0 ? errno : 0)
// These three are only advice.
FERRY_BY_HANDLE(int, posix_fadvise, (, off_t offset, off_t size, int advice),
                (, offset, size, advice), 0)
FERRY_BY_HANDLE(ssize_t, readahead, (, off_t offset, size_t size), (, offset, size), 0)
FERRY_BY_HANDLE(int, sync_file_range, (, off_t offset, off_t size, unsigned flags),
                (, offset, size, flags), 0)
FERRY_ALIAS(pread64, pread);
FERRY_ALIAS(pwrite64, pwrite);
FERRY_ALIAS(preadv64, preadv);
FERRY_ALIAS(pwritev64, pwritev);
FERRY_ALIAS(preadv64v2, preadv2);
FERRY_ALIAS(pwritev64v2, pwritev2);
FERRY_ALIAS(lseek64, lseek);
FERRY_ALIAS(ftruncate64, ftruncate);
FERRY_ALIAS(fallocate64, fallocate);
FERRY_ALIAS(posix_fallocate64, posix_fallocate);
FERRY_ALIAS(posix_fadvise64, posix_fadvise);

FERRY_DEFINE(ssize_t, __read_chk, (int descriptor, void* buffer, size_t size, size_t room)) {
  return size > room ? FERRY_NEXT(__read_chk)(descriptor, buffer, size, room)
                     : ferry_read(descriptor, buffer, size);
}
FERRY_DEFINE(ssize_t, __pread_chk,
             (int descriptor, void* buffer, size_t size, off_t offset, size_t room)) {
  return size > room ? FERRY_NEXT(__pread_chk)(descriptor, buffer, size, offset, room)
                     : ferry_pread(descriptor, buffer, size, offset);
}
FERRY_ALIAS(__pread64_chk, __pread_chk);

FERRY_DEFINE(int, close, (int descriptor)) {
  const auto handle = handle_of(descriptor);
  const int flushed = handle != 0 ? command(handle, Op::flush, forget_unshared(handle) ? 1 : 0) : 0;
  const int error = errno;
  const int result = FERRY_NEXT(close)(descriptor);
  if (flushed > 0) ask({Op::catch_up});
  return flushed < 0 ? fail(error) : result;
}

FERRY_DEFINE(int, fcntl, (int descriptor, int which, ...)) {
  va_list more;
  va_start(more, which);
  auto* argument = va_arg(more, void*);
  va_end(more);
  const bool tests = which == F_GETLK || which == F_OFD_GETLK;
  const bool waits = which == F_SETLKW || which == F_OFD_SETLKW;
  const bool locks = tests || waits || which == F_SETLK || which == F_OFD_SETLK;
  const auto handle = locks || which == F_GETFL || which == F_SETFL ? handle_of(descriptor) : 0;
  const bool copies = which == F_DUPFD || which == F_DUPFD_CLOEXEC;
  if (copies || which == F_SETFD) share(descriptor);
  if (handle == 0) {
    const int result = FERRY_NEXT(fcntl)(descriptor, which, argument);
    if (copies) expose_if_standard(result);
    return result;
  }
  if (!locks) {
    return command(handle, which == F_GETFL ? Op::get_flags : Op::set_flags,
                   static_cast<int>(reinterpret_cast<std::intptr_t>(argument)));
  }
  auto* lock = static_cast<struct flock*>(argument);
  Call call{.request = {.op = Op::lock, .subject = {handle}, .flags = which, .lock = *lock},
            .is_interruptible = waits};
  if (call.perform() < 0) return -1;
  if (tests) *lock = call.reply.lock;
  return 0;
}
FERRY_ALIAS(fcntl64, fcntl);

FERRY_DEFINE(int, flock, (int descriptor, int operation)) {
  const auto handle = handle_of(descriptor);
  if (handle == 0) return FERRY_NEXT(flock)(descriptor, operation);
  Call call{.request = {Op::flock, {handle}, operation},
            .is_interruptible = (operation & (LOCK_NB | LOCK_UN)) == 0};
  return static_cast<int>(call.perform());
}

FERRY_DEFINE(int, lockf, (int descriptor, int which, off_t size)) {
  if (handle_of(descriptor) == 0) return FERRY_NEXT(lockf)(descriptor, which, size);
  struct flock lock{static_cast<short>(which == F_ULOCK ? F_UNLCK : F_WRLCK), SEEK_CUR, 0, size};
  const int result = ferry_fcntl(descriptor,
                                 which == F_TEST   ? F_GETLK
                                 : which == F_LOCK ? F_SETLKW
                                                   : F_SETLK,
                                 &lock);
  return result == 0 && which == F_TEST && lock.l_type != F_UNLCK ? fail(EACCES) : result;
}
FERRY_ALIAS(lockf64, lockf);

FERRY_DEFINE(int, ioctl, (int descriptor, unsigned long which, ...)) {
  va_list more;
  va_start(more, which);
  auto* argument = va_arg(more, void*);
  va_end(more);
  if (which == FIONCLEX) share(descriptor);
  if (which == FIOCLEX || which == FIONCLEX || handle_of(descriptor) == 0) {
    return FERRY_NEXT(ioctl)(descriptor, which, argument);
  }
  if (which != FIONREAD) return which == FIONBIO ? 0 : fail(ENOTTY);
  struct stat status{};
  if (ferry_fstatat(descriptor, "", &status, AT_EMPTY_PATH) != 0) return -1;
  *static_cast<int*>(argument) = static_cast<int>(
      std::clamp<off_t>(status.st_size - ferry_lseek(descriptor, 0, SEEK_CUR), 0, INT_MAX));
  return 0;
}

FERRY_DEFINE(void*, mmap,
             (void* address, size_t size, int protection, int flags, int descriptor,
              off_t offset)) {
  const auto handle = (flags & MAP_ANONYMOUS) == 0 ? handle_of(descriptor) : 0;
  if (handle == 0) return FERRY_NEXT(mmap)(address, size, protection, flags, descriptor, offset);
  const int mode = command(handle, Op::get_flags) & O_ACCMODE;
  const bool is_shared = (flags & MAP_TYPE) != MAP_PRIVATE;
  if (mode == O_WRONLY || (is_shared && mode == O_RDONLY && (protection & PROT_WRITE) != 0)) {
    errno = EACCES;
    return MAP_FAILED;
  }
  if (is_shared && mode != O_RDONLY) {
    Call index{{Op::map_wal_index, {handle}, 0, 0, 0, offset + static_cast<off_t>(size)}};
    if (index.send() >= 0) {
      void* mapped = FERRY_NEXT(mmap)(address, size, protection, flags, index.descriptor, offset);
      const Quietly quietly;
      kernel(SYS_close, index.descriptor);
      return mapped;
    }
    refuse("mmap", "a file that is open for writing cannot be mapped shared (use ferry mount)",
           ENODEV);
    return MAP_FAILED;
  }
  const auto page = static_cast<size_t>(::getpagesize());
  errno = offset < 0 || offset % static_cast<off_t>(page) != 0 ? EINVAL : 0;
  char* copy = errno == 0 ? map_anonymous(size, address,
                                          flags & (MAP_FIXED | MAP_FIXED_NOREPLACE | MAP_NORESERVE))
                          : nullptr;
  if (copy == nullptr) return MAP_FAILED;
  if (read_served(handle, copy, (size + page - 1) / page * page, offset) >= 0 && errno == 0 &&
      ::mprotect(copy, size, protection) == 0) {
    return copy;
  }
  const Quietly quietly;
  ::munmap(copy, size);
  return MAP_FAILED;
}
FERRY_ALIAS(mmap64, mmap);

namespace {

ssize_t copy_between(int from, off_t* from_offset, int to, off_t* to_offset, size_t size) {
  std::array<char, copied_bytes> buffer;
  size_t done = 0;
  while (done < size) {
    const auto wanted = std::min(size - done, buffer.size());
    const auto count = from_offset != nullptr
                           ? ferry_pread(from, buffer.data(), wanted, *from_offset)
                           : ferry_read(from, buffer.data(), wanted);
    if (count <= 0) return done > 0 ? static_cast<ssize_t>(done) : count;
    const auto written = to_offset != nullptr ? ferry_pwrite(to, buffer.data(), count, *to_offset)
                                              : ferry_write(to, buffer.data(), count);
    const auto moved = std::max<ssize_t>(written, 0);
    const Quietly quietly;
    if (from_offset != nullptr) *from_offset += moved;
    if (from_offset == nullptr && moved < count) ferry_lseek(from, moved - count, SEEK_CUR);
    if (to_offset != nullptr) *to_offset += moved;
    done += static_cast<size_t>(moved);
    if (moved < count) return done > 0 ? static_cast<ssize_t>(done) : written;
  }
  return static_cast<ssize_t>(done);
}

bool is_either_served(int from, int to) { return handle_of(from) != 0 || handle_of(to) != 0; }

/// glibc's threads would go past the library, so the request is done before it returns.
template <class Operation>
int complete_at_once(aiocb* request, Operation operation) {
  const auto& notice = request->aio_sigevent;
  if (notice.sigev_notify == SIGEV_THREAD)
    return refuse("aio", "a thread cannot be told of its end");
  request->__return_value = operation();
  request->__error_code = request->__return_value < 0 ? errno : 0;
  if (notice.sigev_notify == SIGEV_SIGNAL && notice.sigev_signo != 0) {
    ::sigqueue(::getpid(), notice.sigev_signo, notice.sigev_value);
  }
  return 0;
}

}  // namespace

FERRY_DEFINE(ssize_t, copy_file_range,
             (int from, off_t* from_offset, int to, off_t* to_offset, size_t size,
              unsigned flags)) {
  if (!is_either_served(from, to))
    return FERRY_NEXT(copy_file_range)(from, from_offset, to, to_offset, size, flags);
  for (const int descriptor : {from, to}) {
    struct stat status{};
    if (ferry_fstatat(descriptor, "", &status, AT_EMPTY_PATH) != 0) return -1;
    if (!S_ISREG(status.st_mode)) return fail(S_ISDIR(status.st_mode) ? EISDIR : EINVAL);
  }
  if ((ferry_fcntl(to, F_GETFL) & O_APPEND) != 0) return fail(EBADF);
  return copy_between(from, from_offset, to, to_offset, size);
}
FERRY_DEFINE(ssize_t, sendfile, (int to, int from, off_t* offset, size_t size)) {
  return is_either_served(from, to) ? copy_between(from, offset, to, nullptr, size)
                                    : FERRY_NEXT(sendfile)(to, from, offset, size);
}
FERRY_ALIAS(sendfile64, sendfile);
// EINVAL is what a file system that cannot splice says, and programs then copy.
FERRY_DEFINE(ssize_t, splice,
             (int from, off_t* from_offset, int to, off_t* to_offset, size_t size,
              unsigned flags)) {
  return is_either_served(from, to)
             ? fail(EINVAL)
             : FERRY_NEXT(splice)(from, from_offset, to, to_offset, size, flags);
}

FERRY_DEFINE(int, aio_read, (aiocb * request)) {
  if (handle_of(request->aio_fildes) == 0) return FERRY_NEXT(aio_read)(request);
  return complete_at_once(request, [&] {
    return ferry_pread(request->aio_fildes, const_cast<void*>(request->aio_buf),
                       request->aio_nbytes, request->aio_offset);
  });
}
FERRY_DEFINE(int, aio_write, (aiocb * request)) {
  if (handle_of(request->aio_fildes) == 0) return FERRY_NEXT(aio_write)(request);
  return complete_at_once(request, [&] {
    return ferry_pwrite(request->aio_fildes, const_cast<void*>(request->aio_buf),
                        request->aio_nbytes, request->aio_offset);
  });
}
FERRY_DEFINE(int, aio_fsync, (int how, aiocb* request)) {
  if (handle_of(request->aio_fildes) == 0) return FERRY_NEXT(aio_fsync)(how, request);
  return complete_at_once(request, [&] { return ferry_fsync(request->aio_fildes); });
}
FERRY_DEFINE(int, lio_listio, (int mode, aiocb* const* requests, int count, sigevent* notice)) {
  for (int i = 0; i < count; ++i) {
    if (requests[i] != nullptr && handle_of(requests[i]->aio_fildes) != 0) {
      return refuse("lio_listio", "it does not work on mapped files (use ferry mount)");
    }
  }
  return FERRY_NEXT(lio_listio)(mode, requests, count, notice);
}
FERRY_ALIAS(aio_read64, aio_read);
FERRY_ALIAS(aio_write64, aio_write);
FERRY_ALIAS(aio_fsync64, aio_fsync);
FERRY_ALIAS(lio_listio64, lio_listio);
