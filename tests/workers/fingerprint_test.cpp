#include "actors/hosting/registry.hpp"
#include "tests/workers/guest.hpp"

namespace ferry::test {
namespace {

struct Tree {
  std::vector<Tree> children;
  std::optional<double> weight;
  MSGPACK_DEFINE_MAP(weight, children);
};

struct Point {
  std::size_t x = 0;
  long y = 0;
  MSGPACK_DEFINE(x, y);
};

/// It has no shape that could be read off its type.
struct Opaque {
  template <class Packer>
  void msgpack_pack(Packer& packer) const {
    packer.pack_nil();
  }
  void msgpack_unpack(const msgpack::object& /*object*/) {}
};

struct Shaped {
  static inline int made = 0;
  Shaped() { ++made; }

  std::map<std::string, Point> points;
  Tree tree;
  Ref<Shaped> next;
  File file;
  Opaque opaque;

  [[nodiscard]] std::pair<bool, float> measure(std::string_view /*name*/,
                                               const Directory& /*in*/) const {
    return {};
  }
  void reset() {}
  MSGPACK_DEFINE_MAP(tree, points, next, file, opaque);
};
FERRY_ACTOR(Shaped, "test.shaped", 1, measure, reset);

TEST(Fingerprint, NamesEachMemberAndHandlerInPortableWordsAndMakesNoFurtherActor) {
  Node node({.temporary = true});
  std::ignore = node.spawn<Shaped>();
  EXPECT_EQ(detail::fingerprint_of("test.shaped"),
            "member file: File\n"
            "member next: Ref\n"
            "member opaque: custom\n"
            "member points: map of string to {0: unsigned, 1: integer}\n"
            "member tree: {children: list of itself, weight: optional double}\n"
            "handler measure: (string, Directory) -> (bool, float)\n"
            "handler reset: ()\n");
  EXPECT_EQ(Shaped::made, 1);
}

TEST(Fingerprint, TheOrderOfHandlersIsNoDifference) {
  detail::register_fingerprint("test.ordered", "handler a: ()\nhandler b: (bool)\n");
  EXPECT_TRUE(detail::check_fingerprint("test.ordered", "handler b: (bool)\nhandler a: ()\n"));
  EXPECT_FAILS(detail::value_or_throw(detail::check_fingerprint(
                   "test.ordered", "handler a: ()\nhandler b: (bool)\nhandler c: ()\n")),
               version_mismatch, "it lacks handler c");
}

}  // namespace
}  // namespace ferry::test
