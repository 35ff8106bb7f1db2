#include "fsapi/frontends/preload/library/fast_path/shortcut.hpp"

#include <linux/futex.h>

#include <ctime>
#include <utility>

namespace ferry::preload {
namespace {

using Inode = FastPathCache::Inode;

constexpr auto page_bytes = FastPathCache::page_bytes;
constexpr std::int64_t most_written = FastPathMemory::ring_bytes / 4;
constexpr std::int64_t most_cached_read = 4 * page_bytes;
constexpr std::int64_t largest_file = std::int64_t{1} << 39U;

class Shortcut {
 public:
  Shortcut(FastPath& fast_path, Call& call)
      : fast_path_(fast_path), cache_(*fast_path.cache), call_(call), request_(call.request) {}

  bool take() {
    if (request_.op == Op::catch_up || !find_subject()) return false;
    const bool is_open_file =
        handle_ != nullptr && S_ISREG(inode_->status.st_mode) && (handle_->flags & O_PATH) == 0;
    switch (request_.op) {
      case Op::resolve:
        return resolve();
      case Op::status:
        return answer(subject(), *inode_);
      case Op::access:
        return may(*inode_, request_.flags) && !fast_path_.has_ended();
      case Op::open:
        return open();
      case Op::remove:
        return remove();
      case Op::set_owner:
        return set_owner();
      case Op::set_size:
        return is_open_file && resize();
      case Op::read:
        return is_open_file && read();
      case Op::write:
        return is_open_file && write();
      case Op::seek:
        return is_open_file && seek();
      case Op::lock:
        return is_open_file && lock();
      case Op::sync:
        return handle_ != nullptr && (handle_->flags & O_PATH) == 0 && !fast_path_.has_ended();
      case Op::flush:
        return request_.flags != 0 && queue(request_);
      default:
        return false;
    }
  }

 private:
  [[nodiscard]] Subject subject() const {
    return {request_.subject.handle, fast_path_.map, inode_->key};
  }
  [[nodiscard]] std::int64_t access_mode() const { return handle_->flags & O_ACCMODE; }

  bool find_subject() {
    const auto& [handle, map, ino] = request_.subject;
    if (handle == 0) return map == fast_path_.map && (inode_ = inode_of(ino)) != nullptr;
    if ((handle & has_fast_paths) == 0) return false;
    if (cache_.handles.find(handle) == nullptr) {
      Call asked{{Op::describe, {handle}}};
      if (asked.send() < 0) return false;
      const auto& found = asked.reply.found;
      cache_.handles.place_of(handle) = {handle, found.map == fast_path_.map ? found.ino : 0,
                                         asked.reply.last_error, asked.reply.result};
    }
    handle_ = cache_.handles.find(handle);
    return (inode_ = inode_of(handle_->ino)) != nullptr;
  }

  /// It may take the place of another.
  Inode* inode_of(std::uint64_t ino) {
    if (auto* known = cache_.inodes.find(ino)) return known;
    if (ino == 0 || std::ranges::count(fast_path_.shared->contested, ino) > 0) return nullptr;
    Call asked{{Op::status, {0, fast_path_.map, ino}}};
    if (asked.send() < 0) return nullptr;
    return &(cache_.inodes.place_of(ino) = {ino, ++cache_.last_tag, asked.reply.status});
  }

  /// Only as its owner.
  [[nodiscard]] bool may(const Inode& inode, std::int64_t wanted) const {
    return inode.status.st_uid == fast_path_.shared->user &&
           (wanted & ~(inode.status.st_mode >> 6U & 7U)) == 0;
  }

  bool answer(const Subject& found, const Inode& inode) {
    call_.reply.found = found;
    call_.reply.status = inode.status;
    return !fast_path_.has_ended();
  }

  bool queue(Request request, std::string_view bytes = {}) {
    auto& shared = *fast_path_.shared;
    const auto end = fast_path_.head + sizeof request + bytes.size();
    if (end - shared.tail.load(std::memory_order_acquire) > shared.ring.size() &&
        (Call{{Op::catch_up}}.send() < 0 || end - shared.tail > shared.ring.size())) {
      return false;
    }
    ::clock_gettime(CLOCK_REALTIME, &now_);
    request.times[0] = now_;
    request.first_size = static_cast<std::uint32_t>(bytes.size());
    auto at = fast_path_.head;
    for (const auto piece :
         {std::string_view(reinterpret_cast<const char*>(&request), sizeof request), bytes}) {
      const auto start = at % shared.ring.size();
      const auto first = std::min(piece.size(), shared.ring.size() - start);
      std::copy_n(piece.begin(), first, &shared.ring[start]);
      std::copy(piece.begin() + first, piece.end(), shared.ring.begin());
      at += piece.size();
    }
    if (auto expected = fast_path_.head; !shared.head.compare_exchange_strong(expected, end))
      return false;
    fast_path_.head = end;
    if (shared.is_asleep != 0 && shared.is_asleep.exchange(0) != 0)
      kernel(SYS_futex, &shared.is_asleep, FUTEX_WAKE, 1);
    return true;
  }

  void modify(Inode& inode, std::int64_t size) const {
    inode.status.st_mtim = inode.status.st_ctim = now_;
    inode.status.st_size = size;
    inode.status.st_blocks = (size + 511) / 512;
  }

  bool resolve() {
    auto& reply = call_.reply;
    reply.directory = subject();
    // The path is in the buffer that the last name goes to.
    const auto give = [&](std::string_view last) {
      std::memcpy(call_.buffer, last.data(), reply.size = last.size());
      return true;
    };
    if (call_.first.empty()) return answer(subject(), *inode_) && give(".");
    const auto start = inode_->key;
    const auto key = FastPathCache::key_of(start, request_.flags, call_.first);
    auto& name = cache_.names.place_of(key);
    if (name.key != key || name.start != start || name.flags != request_.flags ||
        name.path.view() != call_.first) {
      name = {0, start, request_.flags};
      Call asked{request_, call_.first, {}, name.last.bytes.data(), name.last.bytes.size()};
      const auto& got = asked.reply;
      if (!name.path.assign(call_.first) || asked.send() != 0 || got.leaves ||
          got.last_error != 0 || got.size > asked.capacity || got.directory.map != fast_path_.map) {
        return false;
      }
      name.last.size = got.size;
      name.directory = got.directory.ino;
      name.found = got.found.ino;
      name.key = key;
    }
    reply.directory = {0, fast_path_.map, name.directory};
    const Inode nothing{};
    const auto* found = name.found != 0 ? inode_of(name.found) : &nothing;
    return found != nullptr && answer({0, fast_path_.map, name.found}, *found) &&
           give(name.last.view());
  }

  [[nodiscard]] bool may_change_names() const {
    return S_ISDIR(inode_->status.st_mode) && may(*inode_, W_OK | X_OK) &&
           !call_.first.starts_with(".ferry~");
  }

  bool open() {
    constexpr int usual = O_ACCMODE | O_CREAT | O_EXCL | O_TRUNC | O_APPEND | O_CLOEXEC |
                          O_NOFOLLOW | O_NOCTTY | O_NONBLOCK | O_DIRECTORY;
    const auto flags = request_.flags;
    const auto mode = flags & O_ACCMODE;
    // Any other would go through an exec with no call that tells.
    if ((flags & ~usual) != 0 || (flags & O_CLOEXEC) == 0 || mode == O_ACCMODE) return false;
    const auto* name = call_.first.empty() ? nullptr : cache_.at(inode_->key, call_.first);
    if (!call_.first.empty() && name == nullptr) return false;
    const bool creates = name != nullptr && name->found == 0;
    auto* file = name == nullptr || creates ? inode_
                 : (flags & O_EXCL) == 0    ? inode_of(name->found)
                                            : nullptr;
    if (file == nullptr) return false;
    const bool changes = mode != O_RDONLY || (flags & (O_TRUNC | O_CREAT)) != 0;
    const bool is_fit =
        S_ISREG(file->status.st_mode) || (S_ISDIR(file->status.st_mode) && !changes);
    if (creates ? !may_change_names() : !is_fit || !may(*file, R_OK | (changes ? W_OK : 0)))
      return false;

    const auto handle = fast_path_.next_handle++;
    auto queued = request_;
    queued.other = {handle, fast_path_.map, creates ? fast_path_.next_ino : file->key};
    call_.descriptor = open_unshared(handle);
    if (call_.descriptor < 0) return false;
    if (!queue(queued, call_.first)) {
      forget_unshared(handle);
      kernel(SYS_close, std::exchange(call_.descriptor, -1));
      return false;
    }
    if (creates) file = add_file();
    if ((flags & O_TRUNC) != 0) modify(*file, 0), file->tag = ++cache_.last_tag;
    cache_.handles.place_of(handle) = {handle, file->key, flags, 0};
    return true;
  }

  Inode* add_file() {
    const auto ino = fast_path_.next_ino++;
    modify(*inode_, inode_->status.st_size);
    cache_.rebind(inode_->key, call_.first, ino);
    auto status = inode_->status;
    status.st_ino = ino;
    status.st_mode = S_IFREG | (request_.mode & 01777U);
    status.st_gid = fast_path_.shared->group;
    status.st_atim = now_;
    status.st_size = status.st_blocks = 0;
    return &(cache_.inodes.place_of(ino) = {ino, ++cache_.last_tag, status});
  }

  bool remove() {
    const auto directory = inode_->key;
    const auto* name = cache_.at(directory, call_.first);
    if (request_.flags != 0 || name == nullptr || !may_change_names()) return false;
    auto* file = inode_of(name->found);
    if (file == nullptr || !S_ISREG(file->status.st_mode) || !queue(request_, call_.first))
      return false;
    file->status.st_nlink = 0;
    file->status.st_ctim = now_;
    if (auto* parent = cache_.inodes.find(directory)) modify(*parent, parent->status.st_size);
    cache_.rebind(directory, call_.first, 0);
    return true;
  }

  bool set_owner() {
    auto& status = inode_->status;
    if (request_.mode != status.st_uid || request_.flags != status.st_gid || !may(*inode_, 0) ||
        !queue(request_))
      return false;
    status.st_ctim = now_;
    return true;
  }

  bool resize() {
    if (access_mode() == O_RDONLY || request_.size < 0 || request_.size > largest_file ||
        !queue(request_))
      return false;
    modify(*inode_, request_.size);
    inode_->tag = ++cache_.last_tag;
    return true;
  }

  bool move_to(std::int64_t offset) {
    if (!queue({Op::seek, request_.subject, SEEK_SET, 0, offset})) return false;
    handle_->offset = offset;
    return true;
  }

  bool seek() {
    const auto base = request_.flags == SEEK_END   ? inode_->status.st_size
                      : request_.flags == SEEK_CUR ? handle_->offset
                                                   : 0;
    if (request_.flags < SEEK_SET || request_.flags > SEEK_END || request_.offset < -base ||
        request_.offset > largest_file || base > largest_file) {
      return false;
    }
    return move_to(call_.reply.result = base + request_.offset);
  }

  bool read() {
    const auto begin = request_.offset < 0 ? handle_->offset : request_.offset;
    const auto size = std::clamp<std::int64_t>(inode_->status.st_size - begin, 0, request_.size);
    if (access_mode() == O_WRONLY || (call_.buffer == nullptr && size > 0)) return false;
    if (size > most_cached_read) {
      Call asked{
          {Op::read, request_.subject, 0, 0, begin, size}, {}, {}, call_.buffer, call_.capacity};
      if (asked.send() < 0) return false;
    }
    for (auto at = begin; size <= most_cached_read && at < begin + size;) {
      const char* page = page_at(at / page_bytes);
      if (page == nullptr) return false;
      const auto count = std::min(begin + size - at, page_bytes - at % page_bytes);
      std::copy_n(page + at % page_bytes, count, static_cast<char*>(call_.buffer) + (at - begin));
      at += count;
    }
    call_.reply.size = static_cast<std::uint64_t>(size);
    return request_.offset < 0 && size > 0 ? move_to(begin + size) : !fast_path_.has_ended();
  }

  const char* page_at(std::int64_t index) {
    if (const char* cached = cache_.page_of(*inode_, index)) return cached;
    char* page = cache_.page_of(*inode_, index, true);
    std::fill_n(page, page_bytes, 0);
    Call asked{{Op::read, request_.subject, 0, 0, index * page_bytes, page_bytes},
               {},
               {},
               page,
               page_bytes};
    if (asked.send() >= 0) return page;
    inode_->tag = ++cache_.last_tag;
    return nullptr;
  }

  bool write() {
    const auto& bytes = call_.first;
    const auto old_size = inode_->status.st_size;
    const bool appends = request_.flags != 0 || (handle_->flags & O_APPEND) != 0;
    const auto begin = appends ? old_size : request_.offset < 0 ? handle_->offset : request_.offset;
    // A file with no name can run out of memory.
    if (access_mode() == O_RDONLY || bytes.empty() || bytes.data() == nullptr ||
        std::ssize(bytes) > most_written || begin > largest_file || inode_->status.st_nlink == 0 ||
        !queue(request_, bytes)) {
      return false;
    }
    const auto end = begin + std::ssize(bytes);
    for (auto at = begin; at < end;) {
      const auto count = std::min(end - at, page_bytes - at % page_bytes);
      const bool is_new = at - at % page_bytes >= old_size;
      if (char* page = cache_.page_of(*inode_, at / page_bytes, is_new || count == page_bytes)) {
        if (is_new && count < page_bytes) std::fill_n(page, page_bytes, 0);
        std::copy_n(bytes.data() + (at - begin), count, page + at % page_bytes);
      }
      at += count;
    }
    modify(*inode_, std::max(old_size, end));
    if (request_.offset < 0) handle_->offset = end;
    return true;
  }

  /// Nobody else has a lock on it, or it would be contested.
  bool lock() {
    const auto& asked = request_.lock;
    const bool is_allowed = asked.l_type == F_UNLCK ||
                            (asked.l_type == F_RDLCK && access_mode() != O_WRONLY) ||
                            (asked.l_type == F_WRLCK && access_mode() != O_RDONLY);
    if (!is_allowed || asked.l_whence != SEEK_SET || asked.l_start < 0 || asked.l_len < 0)
      return false;
    if (asked.l_start == wal_index_lock) return false;
    call_.reply.lock = asked;
    call_.reply.lock.l_type = F_UNLCK;
    if (request_.flags == F_GETLK) return !fast_path_.has_ended();
    return (request_.flags == F_SETLK || request_.flags == F_SETLKW) && queue(request_);
  }

  FastPath& fast_path_;
  FastPathCache& cache_;
  Call& call_;
  const Request& request_;
  FastPathCache::Handle* handle_ = nullptr;
  Inode* inode_ = nullptr;
  timespec now_{};
};

}  // namespace

bool take_shortcut(FastPath& fast_path, Call& call) { return Shortcut(fast_path, call).take(); }

}  // namespace ferry::preload
