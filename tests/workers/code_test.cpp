// An app's code goes with its actors, once, and runs beside other builds.
#include <elf.h>

#include "offload/workers/elf_file.hpp"
#include "offload/workers/own_program.hpp"
#include "tests/support/actors.hpp"
#include "tests/workers/guest.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;

class SampleApp : public testing::Test {
 protected:
  explicit SampleApp(const Words& options = {"--allow-code"}, const std::string& config = {})
      : cloud(options, config), device(cloud) {
    need(Need::sandbox);
  }

  [[nodiscard]] Words app(const std::string& program, const std::string& node = "cloud") const {
    return {program, device.data(), node};
  }

  /// A copy of the first edition whose ELF header names another processor.
  [[nodiscard]] std::string foreign_build() const {
    auto bytes = read_file(FERRY_SAMPLE_APP_1);
    auto& machine = bytes.at(offsetof(Elf64_Ehdr, e_machine));
    machine = machine == static_cast<char>(EM_RISCV) ? EM_X86_64 : static_cast<char>(EM_RISCV);
    write_file(scratch / "foreign", bytes);
    return scratch / "foreign";
  }

  Scratch scratch;
  Served cloud;
  Device device;
};

TEST_F(SampleApp, RunsWithItsOwnLibraryAndPrintsOnItsOwnStreams) {
  const auto finished = run(app(FERRY_SAMPLE_APP_1));
  EXPECT_TRUE(prints(finished, "[cloud] hello\nedition 1 at cloud\n"));
  EXPECT_EQ(finished.err, "[cloud] call 1\n");
  EXPECT_THAT(cloud.process().out(), Not(HasSubstr("hello")));
}

TEST_F(SampleApp, IsSentOnceEvenIfItIsCopiedOrTheServerRestarts) {
  const auto bytes_of_a_run = [&](const std::string& program) {
    const auto before = device.link.bytes();
    EXPECT_TRUE(prints(run(app(program)), "[cloud] hello\nedition 1 at cloud\n"));
    return device.link.bytes() - before;
  };
  EXPECT_GT(bytes_of_a_run(FERRY_SAMPLE_APP_1), 50'000U);
  cloud.stop();
  cloud.start();
  EXPECT_LT(bytes_of_a_run(FERRY_SAMPLE_APP_1), 10'000U);
  fs::copy_file(FERRY_SAMPLE_APP_1, scratch / "copy");
  EXPECT_LT(bytes_of_a_run(scratch / "copy"), 10'000U);
}

TEST_F(SampleApp, TwoEditionsRunSideBySide) {
  Process first(app(FERRY_SAMPLE_APP_1) + Words{scratch / "gate"});
  first.first_line();
  Process second(app(FERRY_SAMPLE_APP_2) + Words{scratch / "gate"});
  second.first_line();
  const auto workers = workers_of(cloud);
  ASSERT_EQ(workers.size(), 2U);
  EXPECT_NE(workers[0]["build"], workers[1]["build"]);
  EXPECT_EQ(workers[0]["program"], "sample-app");

  write_file(scratch / "gate", "");
  EXPECT_THAT(first.wait().out, testing::EndsWith("hello\nedition 1 at cloud\n"));
  EXPECT_THAT(second.wait().out, testing::EndsWith("hello\nedition 2 at cloud\n"));
}

TEST_F(SampleApp, ItsWorkerEndsWhenItIsKilled) {
  Process killed(app(FERRY_SAMPLE_APP_1) + Words{scratch / "gate"});
  killed.first_line();
  const pid_t worker = workers_of(cloud).at(0)["pid"];
  killed.signal(SIGKILL);
  killed.wait();
  // The next run makes the server give the last one up without waiting for its silence.
  EXPECT_EQ(run(app(FERRY_SAMPLE_APP_1)).status, 0);
  EXPECT_TRUE(eventually([&] { return ::kill(worker, 0) != 0; }));
}

TEST_F(SampleApp, AWorkerEndsWithItsServer) {
  Process waiting(app(FERRY_SAMPLE_APP_1) + Words{scratch / "gate"});
  waiting.first_line();
  const pid_t worker = workers_of(cloud).at(0)["pid"];
  cloud.stop(SIGKILL);
  EXPECT_TRUE(eventually([&] { return ::kill(worker, 0) != 0; }));
}

TEST_F(SampleApp, DamagedCodeIsFetchedAgain) {
  ASSERT_EQ(run(app(FERRY_SAMPLE_APP_1)).status, 0);
  ASSERT_TRUE(eventually([&] { return workers_of(cloud).empty(); }));
  for (const auto& entry : fs::recursive_directory_iterator(cloud.data() / "code")) {
    if (!entry.is_regular_file() || entry.file_size() < 1000) continue;
    fs::permissions(entry, fs::perms::owner_all);
    fs::resize_file(entry, 100);
  }
  EXPECT_TRUE(prints(run(app(FERRY_SAMPLE_APP_1)), "[cloud] hello\nedition 1 at cloud\n"));
}

class SampleAppWithLittleRoom : public SampleApp {
 protected:
  SampleAppWithLittleRoom()
      : SampleApp({"--allow-code"}, fmt::format("[workers]\ncode_size = {}",
                                                fs::file_size(FERRY_SAMPLE_APP_1) * 3 / 2)) {}
};

TEST_F(SampleAppWithLittleRoom, OldCodeMakesRoomAndTooMuchIsRefused) {
  const auto stored_bytes = [&] {
    std::uintmax_t bytes = 0;
    for (const auto& entry : fs::recursive_directory_iterator(cloud.data() / "code"))
      bytes += entry.path().parent_path().filename() == "files" ? entry.file_size() : 0;
    return bytes;
  };
  const auto with_padding = [&](const std::string& padding) {
    fs::remove(scratch / "app");
    write_file(scratch / "app", read_file(FERRY_SAMPLE_APP_1) + padding);
    fs::permissions(scratch / "app", fs::perms::owner_all);
    return run(app(scratch / "app"));
  };
  for (const auto* padding : {"a", "b", "c"}) EXPECT_EQ(with_padding(padding).status, 0);
  const auto size = fs::file_size(FERRY_SAMPLE_APP_1);
  EXPECT_LE(stored_bytes(), size * 3 / 2);
  EXPECT_THAT(with_padding(std::string(size, 'd')).err, HasSubstr("raise workers.code_size"));
}

class SampleAppWithoutCode : public SampleApp {
 protected:
  SampleAppWithoutCode() : SampleApp(Words{}) {}
};

TEST_F(SampleAppWithoutCode, IsToldWhatTheServerNeedsAndAutoStaysAtHome) {
  EXPECT_THAT(run(app(FERRY_SAMPLE_APP_1)).err, HasSubstr("start it with --allow-code"));
  EXPECT_TRUE(prints(run(app(FERRY_SAMPLE_APP_1, "auto")), "hello\nedition 1 at home\n"));
  EXPECT_FALSE(fs::exists(cloud.data() / "code"));
}

class SampleAppBesideAnotherBuild : public SampleApp {
 protected:
  SampleAppBesideAnotherBuild() : SampleApp({"--load", FERRY_SAMPLE_OTHER_BUILD}) {}
};

TEST_F(SampleAppBesideAnotherBuild, IsRefusedWithWhatDiffers) {
  const auto refused = run(app(FERRY_SAMPLE_APP_1)).err;
  EXPECT_THAT(refused, HasSubstr("its member calls is string, and the actor's is integer"));
  EXPECT_THAT(refused, HasSubstr("it has member history, which the actor lacks"));
  EXPECT_THAT(refused, HasSubstr("its handler describe is (integer) -> string, and the actor's is "
                                 "(string) -> string"));
}

TEST_F(SampleApp, ABuildIsChosenByTheHostsProcessor) {
  const auto foreign = foreign_build();
  detail::OwnProgram program({foreign}, "salt");
  const auto native = program.describe(detail::own_architecture(), {}).files.at(0);
  EXPECT_EQ(native.size, fs::file_size("/proc/self/exe"));
  const auto* other = detail::own_architecture() == "riscv64" ? "x86_64" : "riscv64";
  const auto manifest = program.describe(other, {});
  EXPECT_EQ(detail::content::read_range(program.open(manifest.files.at(0).hash).read, {0, 64}),
            read_file(foreign).substr(0, 64));
  EXPECT_FAILS(program.describe(other, {"libsample_helper.so"}), unknown_type,
               "it lacks libsample_helper.so");
  EXPECT_FAILS(program.describe("armv7l", {}), unknown_type, "its processor is armv7l");
}

TEST(OwnProgram, SendsASystemLibraryOnlyIfTheProgramNeedsItAndTheHostLacksIt) {
  detail::OwnProgram program({}, "salt");
  const auto has = [&](const Words& lacking, const std::string& name) {
    const auto files = program.describe(detail::own_architecture(), lacking).files;
    return std::ranges::count(files, name, &detail::CodeFile::name) > 0;
  };
  EXPECT_TRUE(has({}, "libferry_test_actors.so"));
  EXPECT_FALSE(has({}, "libstdc++.so.6"));
  EXPECT_TRUE(has({"libstdc++.so.6"}, "libstdc++.so.6"));
  EXPECT_FALSE(has({"libcurl.so.4"}, "libcurl.so.4"));
}

TEST_F(CodeServer, AnActorTakesItsOpenFileAlongAndComesBack) {
  const auto guest = on_cloud({}, node->open(scratch / "log", O_CREAT | O_WRONLY));
  EXPECT_EQ(guest.call<&Guest::add>(3).get(), 3);
  EXPECT_EQ(guest.where(), "cloud");
  EXPECT_NE(guest.call<&Guest::process>().get(), Guest().process());
  guest.move_to("home");
  EXPECT_EQ(guest.call<&Guest::add>(4).get(), 7);
  guest.stop();
  EXPECT_EQ(read_file(scratch / "log"), "3 4 ");
}

TEST_F(CodeServer, ActorsOfOneAppShareAWorkerAndReachEachOtherAndTheirChildren) {
  const auto one = on_cloud();
  const auto other = on_cloud();
  const auto at_home = node->spawn<Guest>();
  const auto child = one.call<&Guest::spawn_child>().get();
  EXPECT_EQ(one.call<&Guest::process>().get(), other.call<&Guest::process>().get());
  for (const auto& each : {other, at_home, child})
    EXPECT_EQ(one.call<&Guest::add_to>(each, 2).get(), 2);
  EXPECT_EQ(child.call<&Guest::add_to>(at_home, 1).get(), 3);
  child.move_to("device");
  EXPECT_EQ(child.call<&Guest::process>().get(), Guest().process());
}

class QuickToIdle : public CodeServer {
 protected:
  QuickToIdle() : CodeServer({}, "[workers]\nidle_time = '0.1s'") {}
};

TEST_F(QuickToIdle, AWorkerIsShownAndEndsOnlyWhenItHasNoActor) {
  EXPECT_TRUE(workers_of(cloud).empty());
  const auto guest = on_cloud();
  const auto child = guest.call<&Guest::spawn_child>().get();
  ASSERT_TRUE(eventually([&] { return workers_of(cloud).at(0)["memory_bytes"] > 0; }));
  EXPECT_THAT(cloud.ferry({"ps"}).out,
              testing::ContainsRegex("WORKER.*CPU +MEMORY.*\n.*device +workers_test"));

  guest.stop();
  std::this_thread::sleep_for(600ms);
  EXPECT_EQ(child.call<&Guest::add>(1).get(), 1);
  child.stop();
  EXPECT_TRUE(eventually([&] { return workers_of(cloud).empty(); }));
  EXPECT_EQ(on_cloud().call<&Guest::add>(2).get(), 2);
}

TEST_F(CodeServer, AServerThatStopsSendsItsWorkersActorsHome) {
  const auto guest = on_cloud();
  EXPECT_EQ(guest.call<&Guest::add>(3).get(), 3);
  EXPECT_EQ(cloud.stop().status, 0);
  EXPECT_EQ(guest.where(), "home");
  EXPECT_EQ(guest.call<&Guest::add>(3).get(), 6);
}

TEST_F(CodeServer, FileWritesSurviveALinkThatIsCut) {
  const auto guest = on_cloud({}, node->open(scratch / "log", O_CREAT | O_WRONLY));
  const auto worker = guest.call<&Guest::process>().get();
  std::string expected;
  for (int amount = 0; amount < 4; ++amount) {
    const auto added = guest.call<&Guest::add>(amount);
    link.cut();
    added.get();
    guest.checkpoint();
    expected += std::to_string(amount) + ' ';
  }
  EXPECT_EQ(guest.call<&Guest::process>().get(), worker);
  EXPECT_EQ(read_file(scratch / "log"), expected);
}

TEST(Isolation, PutsALoadedTypeInAWorker) {
  need(Need::sandbox);
  const Served cloud({"--load", FERRY_TEST_ACTORS, "--isolate"});
  Node node({.temporary = true});
  node.join(cloud.invite(), "cloud");
  const auto probe = node.spawn<Probe>();
  probe.move_to("cloud");
  EXPECT_NE(probe.call<&Probe::process>().get(), cloud.process().id());
  EXPECT_EQ(workers_of(cloud).at(0)["program"], "ferry");
  EXPECT_FAILS(node.spawn<Guest>().move_to("cloud"), unknown_type, "--allow-code");
}

}  // namespace
}  // namespace ferry::test
