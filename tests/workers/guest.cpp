#include "tests/workers/guest.hpp"

#include <arpa/inet.h>
#include <sched.h>
#include <sys/un.h>

#include <random>

namespace ferry::test {
namespace {

int error_of(long result) { return result < 0 ? errno : 0; }

template <class SocketAddress>
int connect_to(int family, const SocketAddress& address, std::size_t size) {
  const detail::Descriptor socket(::socket(family, SOCK_STREAM, 0));
  if (!socket) return errno;
  return error_of(::connect(socket.get(), reinterpret_cast<const sockaddr*>(&address), size));
}

// NOLINTNEXTLINE(misc-no-recursion): it is to use up the stack
int descend(const volatile char* above) {
  std::array<volatile char, 1024> own{};
  own[0] = *above;
  return own[1] == 0 ? descend(own.data()) + own[0] : 0;
}

}  // namespace

long Guest::add(int amount) {
  if (log.is_open()) log.write(std::to_string(amount) + ' ');
  return total += amount;
}

std::uint64_t Guest::process() const {
  static const auto number = std::uint64_t{std::random_device()()};
  return number;
}

Ref<Guest> Guest::spawn_child() const { return this_actor::spawn<Guest>(); }

long Guest::add_to(const Ref<Guest>& other, int amount) const {
  return other.call<&Guest::add>(amount).get();
}

void Guest::add_later(int amount, int delay_ms) const {
  this_actor::after<&Guest::add>(std::chrono::milliseconds(delay_ms), amount);
}

void Guest::crash() const { std::raise(SIGSEGV); }

void Guest::crash_after_asking(const Ref<Guest>& other) const {
  add_to(other, 1);
  crash();
}

void Guest::crash_in_timer() const {
  this_actor::after<&Guest::crash>(1ms);
  this_actor::after<&Guest::add>(2ms, 100);
}

void Guest::crash_in_own_message(int steps) {
  const auto self = this_actor::self<Guest>();
  for (int step = 0; step < steps; ++step) self.tell<&Guest::add>(1);
  self.tell<&Guest::crash>();
  self.tell<&Guest::add>(100);
}

void Guest::crash_outside_handlers() const {
  std::thread([] { std::abort(); }).join();
}

void Guest::overflow_stack() const {
  const volatile char top = 0;
  descend(&top);
}

void Guest::leave(int status) const { std::exit(status); }

void Guest::take_memory(int mebibytes) const {
  std::vector<std::string> held;
  held.reserve(static_cast<std::size_t>(mebibytes));
  for (int count = 0; count < mebibytes; ++count) held.emplace_back(1U << 20U, 'x');
  hang();
}

void Guest::hang() const {
  std::puts("hanging");
  for (;;) ::pause();
}

int Guest::try_open(const std::string& path, int flags) const {
  const detail::Descriptor file(::open(path.c_str(), flags, 0600));
  return error_of(file.get());
}

int Guest::try_connect(int loopback_port) const {
  const sockaddr_in address{
      AF_INET, htons(static_cast<std::uint16_t>(loopback_port)), {htonl(INADDR_LOOPBACK)}};
  return connect_to(AF_INET, address, sizeof address);
}

int Guest::try_abstract_socket(const std::string& name) const {
  sockaddr_un address{AF_UNIX};
  name.copy(&address.sun_path[1], name.size());
  return connect_to(AF_UNIX, address, offsetof(sockaddr_un, sun_path) + 1 + name.size());
}

int Guest::try_signal(int process_id) const { return error_of(::kill(process_id, 0)); }

int Guest::try_new_namespace() const { return error_of(::unshare(CLONE_NEWNS)); }

}  // namespace ferry::test
