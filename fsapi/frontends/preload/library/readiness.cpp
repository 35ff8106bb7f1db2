// A regular file is always ready, and the socket that stands for one never is.
#include <poll.h>
#include <sys/epoll.h>
#include <sys/select.h>

#include <csignal>

#include "fsapi/frontends/preload/library/channel.hpp"

using namespace ferry::preload;

namespace {

/// `wait` is told whether it must return at once.
template <class Wait>
int poll_all(pollfd* waits, nfds_t count, Wait wait) {
  const auto is_served = [](const pollfd& each) {
    return (each.events & POLLIN) != 0 && handle_of(each.fd) != 0;
  };
  bool has_served = false;
  for (nfds_t i = 0; i < count && !has_served; ++i) has_served = is_served(waits[i]);
  int ready = wait(has_served);
  for (nfds_t i = 0; i < count && has_served && ready >= 0; ++i) {
    if (!is_served(waits[i])) continue;
    ready += waits[i].revents == 0 ? 1 : 0;
    waits[i].revents |= POLLIN;
  }
  return ready;
}

template <class Wait>
int select_all(int count, fd_set* readers, Wait wait) {
  fd_set served{};
  int served_count = 0;
  for (int each = 0; readers != nullptr && each < count && each < FD_SETSIZE; ++each) {
    if (!FD_ISSET(each, readers) || handle_of(each) == 0) continue;
    FD_SET(each, &served);
    ++served_count;
  }
  const int ready = wait(served_count > 0);
  for (int each = 0; ready >= 0 && served_count > 0 && each < count && each < FD_SETSIZE; ++each) {
    if (FD_ISSET(each, &served)) FD_SET(each, readers);
  }
  return ready < 0 ? ready : ready + served_count;
}

constexpr timespec no_time{};

}  // namespace

FERRY_DEFINE(int, poll, (pollfd * waits, nfds_t count, int timeout)) {
  return poll_all(waits, count, [&](bool at_once) {
    return FERRY_NEXT(poll)(waits, count, at_once ? 0 : timeout);
  });
}
FERRY_DEFINE(int, __poll_chk, (pollfd * waits, nfds_t count, int timeout, size_t room)) {
  return room / sizeof *waits < count ? FERRY_NEXT(__poll_chk)(waits, count, timeout, room)
                                      : ferry_poll(waits, count, timeout);
}
FERRY_DEFINE(int, ppoll,
             (pollfd * waits, nfds_t count, const timespec* timeout, const sigset_t* mask)) {
  return poll_all(waits, count, [&](bool at_once) {
    return FERRY_NEXT(ppoll)(waits, count, at_once ? &no_time : timeout, mask);
  });
}
FERRY_DEFINE(int, select,
             (int count, fd_set* readers, fd_set* writers, fd_set* others, timeval* timeout)) {
  return select_all(count, readers, [&](bool at_once) {
    timeval none{};
    return FERRY_NEXT(select)(count, readers, writers, others, at_once ? &none : timeout);
  });
}
FERRY_DEFINE(int, pselect,
             (int count, fd_set* readers, fd_set* writers, fd_set* others, const timespec* timeout,
              const sigset_t* mask)) {
  return select_all(count, readers, [&](bool at_once) {
    return FERRY_NEXT(pselect)(count, readers, writers, others, at_once ? &no_time : timeout, mask);
  });
}
FERRY_DEFINE(int, epoll_ctl, (int set, int which, int descriptor, epoll_event* event)) {
  return handle_of(descriptor) != 0 ? fail(EPERM)
                                    : FERRY_NEXT(epoll_ctl)(set, which, descriptor, event);
}
