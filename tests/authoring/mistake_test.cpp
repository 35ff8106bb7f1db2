// What an author is told of a mistake, and the types that need no help.
#include "ferry/test_cluster.hpp"
#include "tests/authoring/app_and_server.hpp"

namespace ferry::test {

enum class Colour : std::uint8_t { red, green };
enum class Spelled : std::uint8_t { no, yes };

struct Settings {
  Colour colour = Colour::red;
  std::vector<std::filesystem::path> paths;
  std::optional<std::chrono::milliseconds> delay;
  MSGPACK_DEFINE_MAP(colour, paths, delay);
};

Settings make_settings(Colour colour, const std::filesystem::path& path,
                       std::chrono::duration<double> delay) {
  return {colour, {path / "below"}, std::chrono::duration_cast<std::chrono::milliseconds>(delay)};
}
FERRY_FUNCTION(make_settings, "test.make_settings", 1);

struct Forgetful {
  char kept = 0;
  int also_kept = 0;
  char forgotten = 0;
  void nothing() const {}
  MSGPACK_DEFINE_MAP(kept, also_kept);
};
FERRY_ACTOR(Forgetful, "test.forgetful", 1, nothing);

template <bool IsMarked>
class Cache {
 public:
  template <class Members>
    requires IsMarked
  void ferry_transient(Members& members) const {
    members.add(cached_);
  }
  MSGPACK_DEFINE_MAP(key_, flag_);

 private:
  std::string key_;
  std::string cached_;
  bool flag_ = false;
};

}  // namespace ferry::test

template <>
struct msgpack::adaptor::pack<ferry::test::Spelled> {
  template <class Packer>
  Packer& operator()(Packer& packer, ferry::test::Spelled value) const {
    return packer.pack(value == ferry::test::Spelled::yes ? "yes" : "no");
  }
};

namespace ferry::test {
namespace {

TEST(Values, EnumsPathsAndDurationsNeedNoAdaptor) {
  TestCluster cluster;
  const auto made = cluster["device"].run<make_settings>("cloud", Colour::green, "a/\xff", 1.5s);
  EXPECT_EQ(made.get().colour, Colour::green);
  EXPECT_THAT(made.get().paths, ElementsAre("a/\xff/below"));
  EXPECT_EQ(made.get().delay, 1500ms);
}

TEST(Values, AnAppsOwnAdaptorStillWins) {
  std::ostringstream bytes;
  msgpack::pack(bytes, Spelled::yes);
  EXPECT_EQ(bytes.str(), "\xa3yes");
}

TEST(UnsavedMember, IsWarnedOfOnce) {
  testing::internal::CaptureStderr();
  {
    Node node({.temporary = true});
    node.spawn<Forgetful>().stop();
    node.spawn<Forgetful>().stop();
    node.spawn<Collector>().stop();
  }
  const auto printed = testing::internal::GetCapturedStderr();
  EXPECT_THAT(printed, testing::AllOf(HasSubstr("test.forgetful"), HasSubstr("FERRY_TRANSIENT")));
  EXPECT_EQ(std::ranges::count(printed, '\n'), 1) << printed;
}

TEST(UnsavedMember, IsFoundAmongPrivateOnesUnlessItIsMarked) {
  EXPECT_TRUE(detail::has_unsaved_member(Cache<false>()));
  EXPECT_FALSE(detail::has_unsaved_member(Cache<true>()));
  EXPECT_FALSE(detail::has_unsaved_member(Settings()));
}

struct Mistake {
  std::string name;
  std::string message;
  std::string source;
};
std::ostream& operator<<(std::ostream& out, const Mistake& mistake) { return out << mistake.name; }

using Compiling = testing::TestWithParam<Mistake>;

TEST_P(Compiling, GivesOnePlainError) {
  const Scratch scratch;
  write_file(scratch / "app.cpp", "#include <ferry/node.hpp>\n" + GetParam().source);
  Words command{FERRY_COMPILER, "-std=c++20", "-fsyntax-only", scratch / "app.cpp"};
  for (const auto* layer : {"persistence", "actors", "fsapi", "offload"})
    command.push_back(fmt::format("-I{}/{}/include", FERRY_SOURCE_DIR, layer));
  std::istringstream lines(run(command).err);
  std::vector<std::string> errors;
  for (std::string line; std::getline(lines, line);) {
    if (line.find("error: ") != std::string::npos) errors.push_back(line);
  }
  EXPECT_THAT(errors, ElementsAre(HasSubstr(GetParam().message)));
}

const std::array mistakes{Mistake{"UnpackableArgument", "Ferry cannot pack this type", R"(
      struct Point { int x; };
      struct A { void take(Point) {} };
      FERRY_ACTOR(A, "a", 1, take);
      void use(ferry::Node& node) { node.spawn<A>().call<&A::take>(Point{}).get(); })"},
                          Mistake{"MutableReference", "cannot take a non-const reference", R"(
      struct A { void fill(std::string&) {} };
      FERRY_ACTOR(A, "a", 1, fill);
      void use(ferry::Node& node, std::string s) { node.spawn<A>().call<&A::fill>(s).get(); })"},
                          Mistake{"MissingActorMacro", "put FERRY_ACTOR after", R"(
      struct A { int get() { return 1; } };
      int use(ferry::Node& node) { return node.spawn<A>().call<&A::get>().get(); })"},
                          Mistake{"MissingFunctionMacro", "FERRY_FUNCTION after the function", R"(
      int one() { return 1; }
      int use(ferry::Node& node) { return node.run<one>("cloud").get(); })"}};

INSTANTIATE_TEST_SUITE_P(, Compiling, testing::ValuesIn(mistakes),
                         testing::PrintToStringParamName());

}  // namespace
}  // namespace ferry::test
