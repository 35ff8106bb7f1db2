#pragma once

#include "tests/programs/device.hpp"

namespace ferry::test {

/// A real dbus-daemon, which this process and its children take for the system's and the session's
/// bus. python-dbusmock plays the services on it.
class MockBus {
 public:
  MockBus() {
    daemon_.first_line();
    for (const auto* variable : variables) ::setenv(variable, address_.c_str(), 1);
  }
  MockBus(const MockBus&) = delete;
  MockBus& operator=(const MockBus&) = delete;
  ~MockBus() {
    for (const auto* variable : variables) ::unsetenv(variable);
  }

  /// `arguments` are those of `python3 -m dbusmock`.
  void start(const std::string& service, const Words& arguments) {
    services_.push_back(
        std::make_unique<Process>(Words{"/usr/bin/python3", "-m", "dbusmock"} + arguments));
    EXPECT_TRUE(eventually([&] {
      return send("org.freedesktop.DBus", "/", "org.freedesktop.DBus.GetNameOwner",
                  {"string:" + service})
                 .status == 0;
    })) << services_.back()->err();
  }

  /// `value` is as dbus-send takes it, such as "boolean:true".
  void set(const std::string& service, const std::string& path, const std::string& interface,
           const std::string& property, const std::string& value) const {
    call(service, path, "org.freedesktop.DBus.Properties.Set",
         {"string:" + interface, "string:" + property, "variant:" + value});
  }

  void call(const std::string& service, const std::string& path, const std::string& method,
            const Words& arguments) const {
    const auto answer = send(service, path, method, arguments);
    EXPECT_EQ(answer.status, 0) << answer.err;
  }

  [[nodiscard]] const Process& daemon() const { return daemon_; }

 private:
  static constexpr std::array variables{"DBUS_SYSTEM_BUS_ADDRESS", "DBUS_SESSION_BUS_ADDRESS"};

  [[nodiscard]] Finished send(const std::string& service, const std::string& path,
                              const std::string& method, const Words& arguments) const {
    return run(Words{"dbus-send", "--bus=" + address_, "--print-reply", "--dest=" + service, path,
                     method} +
               arguments);
  }

  Scratch scratch_;
  std::string address_ = "unix:path=" + (scratch_ / "bus").string();
  Process daemon_{
      {"dbus-daemon", "--session", "--nofork", "--print-address", "--address=" + address_}};
  std::vector<std::unique_ptr<Process>> services_;
};

}  // namespace ferry::test
