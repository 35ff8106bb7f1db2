// The commands at the top of docs/locker.md, as they are written there.
#include <list>
#include <regex>

#include "tests/programs/device.hpp"

namespace ferry::test {
namespace {

TEST(LockerPage, ItsFirstCommandsWork) {
  need(Need::fuse);
  const Scratch machines;
  write_file(machines / "phone/DCIM/a.jpg", "photo");
  std::filesystem::create_directory(machines / "phone/locker");
  const auto on = [&](const std::string& machine, const std::string& command) {
    std::filesystem::create_directories(machines / machine);
    const auto programs = std::filesystem::path(FERRY_PROGRAM).parent_path().string();
    return shell(machines / machine, "export HOME=$PWD FERRY_DATA=$PWD/.data PATH=" + programs +
                                         ":$PATH; exec " + command);
  };

  auto page = read_file(FERRY_SOURCE_DIR "/docs/locker.md");
  page.resize(page.find("\n```\n"));
  std::list<Process> background;
  const std::regex line(R"(\n(\w+)\$ +([^&\n]*))");
  for (std::sregex_iterator each(page.begin(), page.end(), line); each != std::sregex_iterator();
       ++each) {
    auto command = std::regex_replace((*each)[2].str(), std::regex(":7420"), "127.0.0.1:0");
    if (const auto token = command.find("TOKEN"); token != std::string::npos)
      command.replace(token, 5, Process(on("cloud", "ferry invite")).first_line());
    if (command.starts_with("ferry serve") || command.starts_with("ferry mount")) {
      background.emplace_front(on((*each)[1], command)).first_line();
    } else {
      EXPECT_TRUE(ends_with(run(on((*each)[1], command)), 0)) << command;
    }
  }
  EXPECT_EQ(run({"cat", machines / "phone/locker/photos/a.jpg"}).out, "photo");
  for (auto& process : background) {
    process.signal(SIGTERM);
    process.wait();
  }
}

}  // namespace
}  // namespace ferry::test
