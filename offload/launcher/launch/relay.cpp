#include "offload/launcher/launch/relay.hpp"

#include <fcntl.h>
#include <linux/fuse.h>
#include <spawn.h>
#include <sys/mount.h>
#include <sys/wait.h>

#include <algorithm>
#include <csignal>
#include <deque>
#include <fstream>
#include <map>
#include <sstream>
#include <vector>

#include "fsapi/frontends/fuse/relay_limits.hpp"
#include "offload/launcher/launch/private_mounts.hpp"
#include "offload/launcher/launch/reports.hpp"
#include "persistence/base/unix_socket.hpp"

namespace ferry::launch {
namespace {

namespace fs = std::filesystem;
using detail::Descriptor;

/// Past this, a page is written as any other request is.
constexpr std::size_t most_queued_bytes = std::size_t{64} << 20U;
constexpr int death_check_ms = 50;

// As in linux/fuse.h from Linux 6.6: a bit of `flags2`, which follows the first 32 bytes of the
// reply to INIT and the first 16 of the request. With it, a file that is not cached can be mapped
// shared.
constexpr std::uint32_t allows_mmap_of_direct_io = 1U << 4U;
constexpr std::uint32_t has_flags2 = 1U << 30U;

template <class Part>
Part part_of(std::string_view message, std::size_t offset = 0) {
  Part part{};
  if (offset < message.size()) message.copy(reinterpret_cast<char*>(&part), sizeof part, offset);
  return part;
}

/// Whether `thread` is one of `process`, and is exiting or has SIGKILL pending.
bool is_dying(pid_t process, pid_t thread) {
  constexpr unsigned long is_exiting = 0x4;  // PF_EXITING
  constexpr int flags_field = 9;
  constexpr int pending_field = 31;
  std::string line;
  std::getline(std::ifstream("/proc/" + std::to_string(process) + "/task/" +
                             std::to_string(thread) + "/stat"),
               line, '\0');
  std::istringstream fields(line.substr(line.rfind(')') + 1));
  std::string field;
  for (int number = 3; fields >> field; ++number) {
    const auto value = std::strtoul(field.c_str(), nullptr, 10);
    if (number == flags_field && (value & is_exiting) != 0) return true;
    if (number == pending_field) return (value >> (SIGKILL - 1) & 1U) != 0;
  }
  return false;
}

/// Returns whether fusermount3 has succeeded. It finds `socket`, if there is one, as descriptor 0.
bool run_fusermount(std::vector<std::string> words, const Descriptor& socket) {
  words.insert(words.begin(), "fusermount3");
  std::vector<char*> arguments;
  arguments.reserve(words.size() + 1);
  for (auto& word : words) arguments.push_back(word.data());
  arguments.push_back(nullptr);
  std::string variable = "_FUSE_COMMFD=0";
  std::array<char*, 2> environment{variable.data(), nullptr};
  posix_spawn_file_actions_t actions;
  ::posix_spawn_file_actions_init(&actions);
  if (socket) ::posix_spawn_file_actions_adddup2(&actions, socket.get(), STDIN_FILENO);
  pid_t child = 0;
  int status = 0;
  errno =
      ::posix_spawnp(&child, arguments[0], &actions, nullptr, arguments.data(), environment.data());
  ::posix_spawn_file_actions_destroy(&actions);
  if (errno != 0) return false;
  const bool has_worked = ::waitpid(child, &status, 0) == child && status == 0;
  errno = EPERM;
  return has_worked;
}

class Relay {
 public:
  Relay(Descriptor device, Descriptor socket, pid_t server)
      : device_(std::move(device)), socket_(std::move(socket)), server_(server) {
    ::fcntl(device_.get(), F_SETFL, O_NONBLOCK);
  }

  void run() {
    for (;;) {
      const short sends = may_send() ? POLLOUT : 0;
      std::array<pollfd, 2> waits{
          {{device_.get(), POLLIN, 0}, {socket_.get(), static_cast<short>(POLLIN | sends), 0}}};
      const bool has_suspect =
          std::ranges::any_of(open_, [](const auto& each) { return each.second.may_be_last; });
      const int ready = ::poll(waits.data(), waits.size(), has_suspect ? death_check_ms : -1);
      if (ready == 0 && is_server_dying()) return;
      if (waits[0].revents != 0 && !take_request()) return;
      if ((waits[1].revents & ~POLLOUT) != 0 && !take_reply()) return;
      send_requests();
    }
  }

 private:
  /// A request that the server has not answered.
  struct Open {
    std::uint32_t opcode = 0;
    std::uint64_t inode = 0;
    pid_t thread = 0;
    bool may_be_last = false;  ///< A dying thread's is a flush, or gets an interrupt.
    bool is_answered = false;  ///< By the relay.
  };

  [[nodiscard]] bool is_server_dying() const {
    return std::ranges::any_of(open_, [&](const auto& each) {
      return each.second.may_be_last && is_dying(server_, each.second.thread);
    });
  }

  bool take_request() {
    const auto size = ::read(device_.get(), buffer_.data(), buffer_.size());
    if (size < 0) return errno == EAGAIN || errno == EINTR || errno == ENOENT;
    const std::string_view request(buffer_.data(), static_cast<std::size_t>(size));
    const auto header = part_of<fuse_in_header>(request);
    if (header.opcode == FUSE_INTERRUPT) {
      const auto found = open_.find(part_of<fuse_interrupt_in>(request, sizeof header).unique);
      if (found != open_.end()) found->second.may_be_last = true;
    } else if (header.opcode != FUSE_FORGET && header.opcode != FUSE_BATCH_FORGET) {
      open_[header.unique] = {header.opcode, header.nodeid, static_cast<pid_t>(header.pid),
                              header.opcode == FUSE_FLUSH, answer_page_write(header, request)};
    }
    if (header.opcode == FUSE_INIT) {
      kernel_flags2_ = (part_of<fuse_init_in>(request, sizeof header).flags & has_flags2) != 0
                           ? part_of<std::uint32_t>(request, sizeof header + 16)
                           : 0;
    }
    queued_bytes_ += request.size();
    queue_.emplace_back(request);
    return true;
  }

  bool answer_page_write(const fuse_in_header& header, std::string_view request) {
    const auto write = part_of<fuse_write_in>(request, sizeof header);
    if (header.opcode != FUSE_WRITE || (write.write_flags & FUSE_WRITE_CACHE) == 0 ||
        queued_bytes_ >= most_queued_bytes) {
      return false;
    }
    struct {
      fuse_out_header header;
      fuse_write_out written;
    } reply{{sizeof reply, 0, header.unique}, {write.size, 0}};
    std::ignore = ::write(device_.get(), &reply, sizeof reply);
    return true;
  }

  /// The server works on many requests at once, so none may overtake a write that counts as done.
  [[nodiscard]] bool may_send() const { return !queue_.empty() && awaited_write_ == 0; }

  void send_requests() {
    for (; may_send(); queue_.pop_front()) {
      const auto& request = queue_.front();
      if (::send(socket_.get(), request.data(), request.size(), MSG_DONTWAIT | MSG_NOSIGNAL) < 0)
        return;
      queued_bytes_ -= request.size();
      const auto unique = part_of<fuse_in_header>(request).unique;
      if (const auto found = open_.find(unique); found != open_.end() && found->second.is_answered)
        awaited_write_ = unique;
    }
  }

  bool take_reply() {
    const auto size = ::recv(socket_.get(), buffer_.data(), buffer_.size(), MSG_DONTWAIT);
    if (size <= 0) return size < 0 && (errno == EAGAIN || errno == EINTR);
    const std::string_view reply(buffer_.data(), static_cast<std::size_t>(size));
    auto header = part_of<fuse_out_header>(reply);
    // A notification could wait in the kernel for a reply that is behind it, so none is passed on.
    const auto request = open_.extract(header.unique);
    if (!request) return true;
    const auto& [opcode, inode, thread, may_be_last, is_answered] = request.mapped();
    if (is_answered) {
      awaited_write_ = 0;
      if (header.error != 0) write_errors_[inode] = header.error;
      return true;
    }
    if (opcode == FUSE_INIT && header.error == 0) allow_mmap(reply.size());
    if (const auto failed = write_errors_.find(inode);
        failed != write_errors_.end() && (opcode == FUSE_FSYNC || opcode == FUSE_FLUSH)) {
      header.error = write_errors_.extract(failed).mapped();
      std::memcpy(buffer_.data(), &header, sizeof header);
    }
    std::ignore = ::write(device_.get(), buffer_.data(), reply.size());
    return true;
  }

  /// libfuse can ask for this only from version 3.16.
  void allow_mmap(std::size_t reply_size) {
    constexpr auto flags_at = sizeof(fuse_out_header) + offsetof(fuse_init_out, flags);
    constexpr auto flags2_at = sizeof(fuse_out_header) + 32;
    if ((kernel_flags2_ & allows_mmap_of_direct_io) == 0 || reply_size < flags2_at + 4) return;
    for (const auto& [at, bit] :
         {std::pair(flags_at, has_flags2), std::pair(flags2_at, allows_mmap_of_direct_io)}) {
      const auto flags = part_of<std::uint32_t>({buffer_.data(), reply_size}, at) | bit;
      std::memcpy(&buffer_[at], &flags, sizeof flags);
    }
  }

  const Descriptor device_;
  const Descriptor socket_;
  const pid_t server_;
  std::vector<char> buffer_ = std::vector<char>(detail::relayed_message_bytes);
  std::deque<std::string> queue_;  ///< Requests that the server has not been sent.
  std::size_t queued_bytes_ = 0;
  std::map<std::uint64_t, Open> open_;
  std::uint64_t awaited_write_ = 0;
  std::map<std::uint64_t, int> write_errors_;  ///< By inode, for its next fsync or close.
  std::uint32_t kernel_flags2_ = 0;
};

/// Returns the device that is mounted.
Descriptor mount_for_relay(FuseDevice& device, const fs::path& directory) {
  if (!device.descriptor) throw Failure(device.error, "/dev/fuse");
  check(::access("/proc/self/stat", R_OK), "/proc");
  try {
    std::vector<Descriptor> devices;
    devices.emplace_back(check(::fcntl(device.descriptor.get(), F_DUPFD_CLOEXEC, 0)));
    mount_fuse({directory}, devices);
    return std::move(devices[0]);
  } catch (const Failure& failure) {
    if (failure.code().value() != EPERM) throw;
  }
  auto [ours, theirs] = make_sockets(SOCK_STREAM);
  check(run_fusermount({"-o", "fsname=ferry,subtype=ferry", "--", directory}, theirs) ? 0 : -1,
        "fusermount3");
  theirs = {};
  char ignored = 0;
  Descriptor mounted;
  if (!detail::receive_all(ours, &ignored, 1, &mounted) || !mounted)
    throw Failure(EIO, "fusermount3");
  return mounted;
}

std::pair<Descriptor, Descriptor> make_relay_socket() {
  auto ends = make_sockets(SOCK_SEQPACKET);
  // The kernel doubles this, and a message must fit in the result.
  const int bytes = detail::relayed_message_bytes;
  for (const auto* end : {&ends.first, &ends.second})
    check(::setsockopt(end->get(), SOL_SOCKET, SO_SNDBUF, &bytes, sizeof bytes), "a socket");
  return ends;
}

}  // namespace

std::pair<Descriptor, Descriptor> make_sockets(int type) {
  std::array<int, 2> ends{};
  check(::socketpair(AF_UNIX, type | SOCK_CLOEXEC, 0, ends.data()), "a socket");
  return {Descriptor(ends[0]), Descriptor(ends[1])};
}

bool run_relay(const Descriptor& node, FuseDevice& device, const fs::path& directory,
               pid_t server) {
  Descriptor mounted;
  std::pair<Descriptor, Descriptor> ends;
  try {
    ends = make_relay_socket();
    mounted = mount_for_relay(device, directory);
  } catch (const Failure& failure) {
    report_failure(node, Report::Kind::no_fuse, failure);
    return false;
  }
  // The mount ends when the last descriptor of its device is closed.
  device.descriptor = {};
  send_report(node, {Report::Kind::device}, ends.second.get());
  ends.second = {};
  Relay(std::move(mounted), std::move(ends.first), server).run();
  if (::umount2(directory.c_str(), MNT_DETACH) != 0) run_fusermount({"-uzq", "--", directory}, {});
  return true;
}

}  // namespace ferry::launch
