// What a token gives, and ferry allow and ferry deny.
#include "actors/identity/rights.hpp"

#include "tests/locker/cloud.hpp"
#include "tests/programs/device.hpp"
#include "tests/simulation/seeds.hpp"
#include "tests/support/actors.hpp"
#include "tests/support/failure.hpp"

namespace ferry::test {
namespace {

using detail::PeerRight;
using detail::PeerRights;
using detail::ShareAccess;
using testing::HasSubstr;

class Rights : public testing::Test {
 protected:
  Rights() {
    for (const auto* share : {"photos", "notes", "taxes"})
      write_file(files / share / "file", share);
    cloud.emplace(Words{"--load", FERRY_TEST_ACTORS, "--allow-exec", "--share",
                        "photos=" + (files / "photos").string(), "--share",
                        "notes=" + (files / "notes").string(), "--share",
                        "taxes=" + (files / "taxes").string()});
  }

  void join(const Words& rights) {
    phone.join(cloud->ferry(Words{"invite"} + rights).out, "cloud");
  }
  Directory share(const std::string& name) { return phone.open_volume("ferry://cloud/" + name); }
  [[nodiscard]] Finished on_phone(const Words& words) const {
    return run(Words{"env", "-C", files.path(), FERRY_PROGRAM, words.at(0), "--data",
                     phone.data_directory()} +
               Words(words.begin() + 1, words.end()));
  }

  Scratch files;
  std::optional<Served> cloud;
  Node phone{{.temporary = true, .name = "phone"}};
};

TEST_F(Rights, ATokenThatNamesNothingGivesAll) {
  join({});
  share("taxes").open("new", O_CREAT | O_WRONLY).close();
  phone.spawn<Probe>().move_to("cloud");
  EXPECT_THAT(cloud->ferry({"peers"}).out, testing::ContainsRegex("RIGHTS.*\nphone.* all "));
}

TEST_F(Rights, ATokenGivesOnlyWhatItNames) {
  join({"--share", "notes", "--share-read-only", "photos"});
  EXPECT_THAT(cloud->ferry({"peers"}).out, HasSubstr("share notes, share photos (read-only)"));
  share("notes").open("new", O_CREAT | O_WRONLY).close();
  EXPECT_EQ(share("photos").open("file").read(9), "photos");
  EXPECT_FAILS(share("photos").open("file", O_WRONLY), denied, "");
  EXPECT_FAILS(share("photos").remove("file"), denied, "");
  EXPECT_FAILS(share("taxes"), denied, "ferry allow phone --share taxes");
  EXPECT_TRUE(prints(on_phone({"ls", "ferry://cloud/"}), "notes\nphotos\n"));
  EXPECT_FAILS(phone.spawn<Probe>().move_to("cloud"), denied, "may not run actors");
  EXPECT_THAT(on_phone({"exec", "--on", "cloud", "true"}).err, HasSubstr("ferry allow phone exec"));
}

TEST_F(Rights, TheyChangeWhileTheNodeRunsAndOutlastIt) {
  join({"--share", "notes"});
  EXPECT_TRUE(prints(cloud->ferry({"allow", "phone", "code", "--share", "taxes"}),
                     "rights of phone: code, share notes, share taxes\n"));
  const auto probe = phone.spawn<Probe>();
  probe.move_to("cloud");
  cloud->stop();
  EXPECT_TRUE(prints(cloud->ferry({"deny", "phone", "--share", "notes"}),
                     "rights of phone: code, share taxes\n"));
  cloud->start();
  EXPECT_FAILS(share("notes"), denied, "may not use that share");
  EXPECT_TRUE(share("taxes").exists("file"));
}

TEST_F(Rights, DenyTakesBackWhatIsOpenAndRunning) {
  join({});
  const auto taxes = share("taxes");
  auto file = taxes.open("file", O_RDWR);
  const auto probe = phone.spawn<Probe>();
  probe.move_to("cloud");
  ASSERT_EQ(cloud->ferry({"deny", "phone", "code", "--share", "taxes"}).status, 0);

  EXPECT_TRUE(eventually([&] { return probe.where() == "home"; }));
  EXPECT_TRUE(share("notes").exists("file"));
  EXPECT_THROW(taxes.open("new", O_CREAT | O_WRONLY).close(), Error);
  EXPECT_THROW((file.write("forged"), file.sync()), Error);
  EXPECT_EQ(read_file(files / "taxes/file"), "taxes");
  EXPECT_FALSE(exists(files / "taxes/new"));
}

TEST_F(Rights, MistakesAreNamed) {
  join({});
  EXPECT_THAT(cloud->ferry({"allow", "phone", "cod"}).err, HasSubstr("there is no right \"cod\""));
  EXPECT_THAT(cloud->ferry({"deny", "phone"}).err, HasSubstr("a right or a --share"));
  EXPECT_THAT(cloud->ferry({"deny", "fone", "code"}).err, HasSubstr("the peers: phone"));
  EXPECT_THAT(cloud->ferry({"invite", "--share", "fotos"}).err,
              HasSubstr("no share called \"fotos\""));
}

TEST(LockerRights, AttachingIsARightAndGivesNoOtherOnTheDevices) {
  Box hub("hub", {});
  Box nas("nas", {});
  Box guest("guest", {});
  for (auto* box : {&hub, &nas, &guest}) box->start();
  hub.must({"locker", "init", "--survive", "0", "--k", "1"});
  nas.must({"join", hub.must({"invite"}), "--as", "hub"});
  nas.must({"locker", "attach", "hub", "--profile", "nas", "--capacity", "1GB"});
  guest.must({"join", hub.must({"invite", "--allow", "code"}), "--as", "hub"});
  const Words attach{"locker", "attach", "hub", "--profile", "phone", "--capacity", "1GB"};
  EXPECT_THAT(guest.ferry(attach).err, HasSubstr("ferry allow guest locker"));

  hub.must({"allow", "guest", "locker"});
  guest.must(attach);
  guest.write("file", "bytes");
  guest.sync();
  const auto has_on_nas = [&](const std::string& rights) {
    return eventually([&] {
      const auto peers = nlohmann::json::parse(nas.must({"peers", "--json"}))["peers"];
      return std::ranges::any_of(peers, [&](const auto& peer) {
        return peer["name"] == "guest" && peer["rights"] == rights;
      });
    });
  };
  EXPECT_TRUE(has_on_nas("locker"));
  hub.must({"deny", "guest", "locker"});
  EXPECT_TRUE(has_on_nas("none"));
}

TEST(PeerRights, AllowGivesAndDenyTakesWhatItNames) {
  for_each_seed(100, [](Dice& dice) {
    auto rights = dice.percent(50) ? PeerRights::all() : PeerRights();
    for (int step = 0; step < 10; ++step) {
      const auto right = static_cast<PeerRight>(dice.below(detail::right_names.size()));
      const std::string share(1, static_cast<char>('a' + dice.below(3)));
      const detail::RightsChange change{false, {right}, {{share, ShareAccess::read_write}}};
      const bool allows = dice.percent(50);
      const auto before =
          std::exchange(rights, allows ? change.added_to(rights) : change.taken_from(rights));
      ASSERT_EQ(rights.has(right), allows);
      ASSERT_EQ(rights.access_to(share), allows ? ShareAccess::read_write : ShareAccess::none);
      ASSERT_TRUE(allows ? rights.includes(before) : before.includes(rights));
      ASSERT_EQ(rights.includes(before) && before.includes(rights), rights == before);
      ASSERT_EQ(detail::decode<PeerRights>(detail::encode(rights).bytes).value(), rights);
    }
  });
}

}  // namespace
}  // namespace ferry::test
