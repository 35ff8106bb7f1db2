// A job's terminal and its forwarded ports.
#include <sys/ioctl.h>
#include <termios.h>

#include "persistence/base/unix_socket.hpp"
#include "tests/programs/job_rig.hpp"

namespace ferry::test {
namespace {

using detail::Descriptor;

/// A command that runs in the foreground of a terminal of its own.
class OnTerminal {
 public:
  explicit OnTerminal(const Words& command)
      : master_(open_master()),
        slave_(::open(::ptsname(master_.get()), O_RDWR | O_NOCTTY | O_CLOEXEC)),
        process(
            Words{"sh", "-c", "exec setsid -w -c \"$@\" <>$0 >&0 2>&0", ::ptsname(master_.get())} +
            command) {}

  void type(std::string_view keys) const {
    ASSERT_EQ(::write(master_.get(), keys.data(), keys.size()), keys.size());
  }
  void resize(std::uint16_t rows, std::uint16_t columns) const { set_size(master_, rows, columns); }
  /// Waits for `text`, and forgets the screen up to there.
  testing::AssertionResult shows(const std::string& text) {
    const bool has_come = eventually([&] {
      std::string piece(4096, '\0');
      while (detail::has_event(master_, POLLIN, 0))
        screen_.append(piece.data(),
                       std::max<ssize_t>(::read(master_.get(), piece.data(), piece.size()), 0));
      return screen_.find(text) != std::string::npos;
    });
    if (!has_come) return testing::AssertionFailure() << screen_;
    screen_.erase(0, screen_.find(text) + text.size());
    return testing::AssertionSuccess();
  }
  [[nodiscard]] bool edits_lines() const {
    termios modes{};
    return ::tcgetattr(slave_.get(), &modes) == 0 && (modes.c_lflag & ICANON) != 0;
  }

 private:
  static void set_size(const Descriptor& master, std::uint16_t rows, std::uint16_t columns) {
    const winsize window{rows, columns, 0, 0};
    ::ioctl(master.get(), TIOCSWINSZ, &window);
  }
  static Descriptor open_master() {
    Descriptor master(::posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC));
    ::unlockpt(master.get());
    set_size(master, 30, 100);
    return master;
  }

  Descriptor master_;
  Descriptor slave_;
  std::string screen_;

 public:
  Process process;
};

/// With the parameter set, the job is confined.
class JobTerminal : public testing::TestWithParam<bool>, public JobRig {
 protected:
  [[nodiscard]] static Words options() {
    return Words{"--on", "cloud", "--env", "PS1=ready> "} +
           (GetParam() ? Words{"--confine"} : Words{});
  }
  [[nodiscard]] Words interactive_shell() const {
    return Words{"env", "-C", here} + device.ferry("exec") + options() +
           Words{"--", "bash", "--norc"};
  }
};

TEST_P(JobTerminal, HasItsSizeAndJobControl) {
  OnTerminal terminal(interactive_shell());
  ASSERT_TRUE(terminal.shows("ready> "));
  terminal.type("stty size </dev/tty\r");
  EXPECT_TRUE(terminal.shows("30 100"));
  terminal.resize(40, 120);
  terminal.type("until stty size | grep 120; do sleep 0.02; done\r");
  EXPECT_TRUE(terminal.shows("40 120"));

  terminal.type("sh -c 'echo sleep$((1+1)); exec sleep 600'\r");
  ASSERT_TRUE(terminal.shows("sleep2"));
  terminal.type("\x1a");
  EXPECT_TRUE(terminal.shows("Stopped"));
  terminal.type("kill -9 %1; disown; exit 6\r");
  EXPECT_EQ(terminal.process.wait().status, 6);
  EXPECT_TRUE(terminal.edits_lines());
}

TEST_P(JobTerminal, GoesOnAfterAnOutageAndInALaterCommand) {
  OnTerminal first(interactive_shell());
  ASSERT_TRUE(first.shows("ready> "));
  device.link.set_silent(true);
  first.type("kept=$((6*7))\r");
  ASSERT_TRUE(first.shows("does not answer"));
  ASSERT_TRUE(eventually(
      [&] { return cloud.ferry({"peers"}).out.find("not connected") != std::string::npos; }));
  device.link.set_silent(false);
  first.type("echo is $kept\r");
  EXPECT_TRUE(first.shows("is 42"));

  first.type("~d");
  EXPECT_TRUE(first.shows("ferry attach"));
  EXPECT_EQ(first.process.wait().status, 0);
  const auto listing = ferry("jobs").out;
  OnTerminal second(device.ferry("attach") + Words{listing.substr(listing.find('\n') + 1, 8)});
  ASSERT_TRUE(eventually([&] { return !second.edits_lines(); }));
  second.type("exit $kept\r");
  EXPECT_EQ(second.process.wait().status, 42);
}

TEST_P(JobTerminal, ForwardsAPortThatTheJobOpens) {
  const auto port_of = [](const std::string& address) {
    return address.substr(address.find(':') + 1);
  };
  const auto near = port_of(reserved_address());
  const auto far = port_of(reserved_address());
  write_file(here / "page", std::string(3 << 20, 'p'));
  Process job(Words{"env", "-C", here} + device.ferry("exec") + options() +
              Words{"--forward", near + ":" + far, "--", "/usr/bin/python3", "-um", "http.server",
                    "-b", "127.0.0.1", far});
  job.first_line();
  const auto fetch =
      "import urllib.request as r; print(len(r.build_opener(r.ProxyHandler({})).open("
      "'http://127.0.0.1:" +
      near + "/page').read()))";
  for (int round = 0; round < 2; ++round)
    EXPECT_TRUE(prints(run({"/usr/bin/python3", "-c", fetch}), "3145728\n"));
  EXPECT_TRUE(ends_with(run(exec(options() + Words{"--forward", near}, "true")), 1,
                        "cannot listen on port"));
  job.signal(SIGTERM);
  EXPECT_EQ(job.wait().status, 128 + SIGTERM);
}

INSTANTIATE_TEST_SUITE_P(, JobTerminal, testing::Bool(),
                         [](const auto& each) { return each.param ? "Confined" : "Unconfined"; });

}  // namespace
}  // namespace ferry::test
