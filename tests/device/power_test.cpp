// The charger, a metered link and the user's pauses: where Ferry learns of them, and what it does.
#include "fsapi/device/system_power.hpp"
#include "tests/device/mock_bus.hpp"
#include "tests/remote/client.hpp"

namespace ferry::test {
namespace {

using namespace std::chrono_literals;
using detail::power_from_kernel;
using testing::ContainsRegex;
using testing::HasSubstr;
using testing::IsEmpty;

const std::string network_manager = "org.freedesktop.NetworkManager";
const std::string upower = "org.freedesktop.UPower";

void start_network_manager(MockBus& bus) {
  bus.start(network_manager, {network_manager, "/org/freedesktop/NetworkManager", network_manager});
  bus.call(network_manager, "/org/freedesktop/NetworkManager",
           "org.freedesktop.DBus.Mock.AddProperty",
           {"string:" + network_manager, "string:Metered", "variant:uint32:0"});
}

/// `word` is a number of NMMetered.
void set_metered(const MockBus& bus, int word) {
  bus.set(network_manager, "/org/freedesktop/NetworkManager", network_manager, "Metered",
          "uint32:" + std::to_string(word));
}

TEST(Power, IsReadFromTheKernel) {
  const Scratch root;
  EXPECT_FALSE(power_from_kernel(root.path()).has_charger.has_value());
  const auto supplies = root / "sys/class/power_supply";
  write_file(supplies / "BAT0/type", "Battery\n");
  write_file(supplies / "BAT0/status", "Discharging\n");
  write_file(supplies / "BAT0/capacity", "15\n");
  write_file(supplies / "mouse/type", "Battery\n");
  write_file(supplies / "mouse/capacity", "90\n");
  write_file(supplies / "AC/online", "0\n");
  write_file(supplies / "mouse/online", "1\n");
  write_file(supplies / "mouse/scope", "Device\n");
  const std::string head = "Iface\tDestination\tGateway \tFlags\tRefCnt\tUse\tMetric\tMask\n";
  const std::string mobile = "wwan0\t00000000\t0100000A\t0003\t0\t0\t700\t00000000\n";
  write_file(root / "proc/net/route",
             head + mobile + "wlan0\t0001A8C0\t00000000\t0001\t0\t0\t600\t00FFFFFF\n");
  EXPECT_EQ(power_from_kernel(root.path()).has_charger, false);
  EXPECT_EQ(power_from_kernel(root.path()).battery_percent, 15);
  EXPECT_EQ(power_from_kernel(root.path()).is_metered, true);

  write_file(supplies / "AC/online", "1\n");
  write_file(root / "proc/net/route",
             head + mobile + "wlan0\t00000000\t0101A8C0\t0003\t0\t0\t600\t00000000\n");
  EXPECT_EQ(power_from_kernel(root.path()).has_charger, true);
  EXPECT_EQ(power_from_kernel(root.path()).is_metered, false);
}

TEST(Power, IsReadFromUPowerAndNetworkManagerWhereTheyRun) {
  MockBus bus;
  const auto without = detail::power_from_services();
  EXPECT_FALSE(without.has_charger || without.is_metered || without.battery_percent);

  start_network_manager(bus);
  const std::array<std::optional<bool>, 5> meanings{std::nullopt, true, false, true, false};
  for (int word = 0; word < 5; ++word) {
    set_metered(bus, word);
    EXPECT_EQ(detail::power_from_services().is_metered, meanings.at(word)) << word;
  }
  bus.start(upower, {"--template", "upower"});
  EXPECT_EQ(detail::power_from_services().battery_percent, std::nullopt);
  const std::string batteries = "/org/freedesktop/UPower/devices/DisplayDevice";
  bus.set(upower, "/org/freedesktop/UPower", upower, "OnBattery", "boolean:true");
  bus.set(upower, batteries, upower + ".Device", "IsPresent", "boolean:true");
  bus.set(upower, batteries, upower + ".Device", "Percentage", "double:17.6");
  EXPECT_EQ(
      Client("").must({"power"}),
      "charger  no (says UPower)\nbattery  18% (says UPower)\nmetered  no (says NetworkManager)\n");
}

TEST(Power, ABusThatDoesNotAnswerIsPassedOver) {
  MockBus bus;
  start_network_manager(bus);
  set_metered(bus, 1);
  bus.daemon().signal(SIGSTOP);
  EXPECT_EQ(detail::power_from_services().is_metered, std::nullopt);
}

TEST(Power, TheUserOverrulesTheSystemUntilAutoAndAnAppOverrulesBoth) {
  MockBus bus;
  start_network_manager(bus);
  set_metered(bus, 2);
  Client client("volumes.v = 'file:///tmp'");
  client.must({"power", "--metered"});
  EXPECT_THAT(client.must({"power", "--charger"}),
              ContainsRegex("charger +yes .says ferry power.*metered +yes .says ferry power"));
  client.node().set_power({.is_metered = false});
  EXPECT_THAT(client.must({"power"}), HasSubstr("no (says the app)"));
  client.stop();
  EXPECT_THAT(client.must({"power", "--auto"}), HasSubstr("no (says NetworkManager)"));

  write_file(client.data / "power", "nonsense");
  const auto damaged = client.ferry({"power"});
  EXPECT_THAT(damaged.out, HasSubstr("no (says NetworkManager)"));
  EXPECT_THAT(client.must({"power", "--metered"}), HasSubstr("yes (says ferry power)"));
}

class MeteredLink : public testing::Test {
 protected:
  MeteredLink() {
    start_network_manager(bus);
    set_metered(bus, 3);
    write_file(client.here / "file", "bytes");
  }

  MockBus bus;
  StoreServer server{"webdav"};
  Client client{server.table("v", "")};
};

TEST_F(MeteredLink, HoldsUploadsBackUntilTheLinkIsFree) {
  write_file(server.files() / "old", "can be read");
  client.write("new", "waits");
  EXPECT_EQ(client.read("old"), "can be read");
  EXPECT_THAT(client.must({"mode", "v"}), HasSubstr("weak (the link is metered), 1 unsent"));
  EXPECT_FALSE(eventually([&] { return exists(server.files() / "new"); }, 2s));
  set_metered(bus, 4);
  EXPECT_TRUE(eventually([&] { return exists(server.files() / "new"); }));
}

TEST_F(MeteredLink, ACommandSaysSoAndSyncOrAStrongModeSendsAnyway) {
  EXPECT_TRUE(ends_with(client.ferry({"cp", "file", "v/one"}), 0, "the link is metered"));
  EXPECT_THAT(names_in(server.files()), IsEmpty());
  client.must({"sync", "v"});
  EXPECT_EQ(read_file(server.files() / "one"), "bytes");
  client.must({"mode", "v", "strong"});
  client.must({"cp", "file", "v/two"});
  EXPECT_EQ(read_file(server.files() / "two"), "bytes");
}

TEST_F(MeteredLink, DoesNotHoldBackAStoreOnThisDevice) {
  const StoreServer disk("disk");
  client.configure(disk.table("v", ""));
  client.must({"cp", "file", "v/one"});
  EXPECT_EQ(read_file(disk.files() / "one"), "bytes");
}

/// A program under `ferry run` writes 100 KiB to a memory volume, and then waits.
class SmallWriter : public testing::Test {
 protected:
  void start() {
    program.emplace(
        client.command({"run", "--map", "/data=v", "--"}) +
        Words{"sh", "-c",
              "dd if=/dev/zero of=/data/file bs=4k count=25 status=none; echo; exec sleep 100"});
    program->first_line();
  }
  [[nodiscard]] bool is_saved() const { return exists(disk / "file"); }

  Scratch disk;
  Client client{"volumes.v = 'memory://" + disk.path().string() + "'\nmemory.stale_time = '1h'"};
  std::optional<Process> program;
};

TEST_F(SmallWriter, IsSavedOnlyOnceTheDesktopsUserPauses) {
  MockBus bus;
  const std::string monitor = "org.gnome.Mutter.IdleMonitor";
  const std::string path = "/org/gnome/Mutter/IdleMonitor/Core";
  bus.start(monitor, {monitor, path, monitor});
  const auto set_idle_time = [&](const std::string& milliseconds) {
    bus.call(monitor, path, "org.freedesktop.DBus.Mock.AddMethod",
             {"string:" + monitor, "string:GetIdletime", "string:", "string:t",
              "string:ret = " + milliseconds});
  };
  set_idle_time("0");
  start();
  EXPECT_FALSE(eventually([&] { return is_saved(); }, 3s));
  set_idle_time("600000");
  EXPECT_TRUE(eventually([&] { return is_saved(); }));
}

TEST_F(SmallWriter, IsSavedOnlyOnceFerryActiveIsNoLongerRun) {
  const MockBus no_desktop;
  std::optional<Process> user(std::in_place,
                              Words{"sh", "-c", "while \"$@\"; do echo; sleep 0.2; done", "sh"} +
                                  client.command({"active"}));
  user->first_line();
  start();
  EXPECT_FALSE(eventually([&] { return is_saved(); }, 3s));
  user.reset();
  EXPECT_TRUE(eventually([&] { return is_saved(); }));
}

}  // namespace
}  // namespace ferry::test
