#include "bench/nodes.hpp"

#include <map>

#include "ferry/node.hpp"

namespace ferry::bench {
namespace {

constexpr std::size_t cache_bytes = std::size_t{64} << 20U;

/// Where an actor leaves sessions for the benchmark's own threads.
struct Shelf {
  std::mutex mutex;
  std::map<std::string, std::vector<File>> by_owner;
};

Shelf& shelf() {
  static Shelf the_shelf;
  return the_shelf;
}

}  // namespace

struct Visitor {
  File file;

  void read(std::uint64_t bytes) {
    std::vector<std::byte> buffer(std::size_t{128} << 10U);
    while (bytes > 0) {
      const auto count =
          file.read(std::span(buffer).first(std::min<std::uint64_t>(bytes, buffer.size())));
      if (count == 0) throw std::runtime_error(file.name() + " ended early");
      bytes -= count;
    }
  }

  void shelve(const std::string& owner, std::vector<File> files) const {
    const std::lock_guard lock(shelf().mutex);
    shelf().by_owner[owner] = std::move(files);
  }

  MSGPACK_DEFINE_MAP(file);
};
FERRY_ACTOR(Visitor, "bench.visitor", 1, read, shelve);

struct LinkedNodes::Parts {
  Node cloud{{.temporary = true, .listen = "127.0.0.1:0", .cache_bytes = cache_bytes}};
  Shaper link{cloud.address(), reference_link};
  Node device{{.temporary = true, .name = "device", .cache_bytes = cache_bytes}};
  Ref<Visitor> visitor = device.spawn<Visitor>();
};

LinkedNodes::LinkedNodes() : parts_(std::make_unique<Parts>()) {
  parts_->device.join(parts_->cloud.invite(), "cloud", parts_->link.address());
  parts_->visitor.move_to("cloud");
}

LinkedNodes::~LinkedNodes() = default;

File LinkedNodes::open(const std::filesystem::path& path, int flags) {
  return parts_->device.open(path, flags);
}

std::vector<File> LinkedNodes::send(const std::vector<File>& files) {
  const auto& owner = parts_->link.address();
  parts_->visitor.call<&Visitor::shelve>(owner, files).get();
  const std::lock_guard lock(shelf().mutex);
  return std::move(shelf().by_owner.extract(owner).mapped());
}

std::uint64_t LinkedNodes::link_bytes() const { return parts_->link.bytes(); }

struct VisitingReader::Parts {
  Node device{{.temporary = true, .name = device_name}};
  Ref<Visitor> visitor;
};

VisitingReader::VisitingReader(const std::string& token, const std::filesystem::path& path)
    : parts_(std::make_unique<Parts>()) {
  parts_->device.join(token, "server");
  parts_->visitor = parts_->device.spawn<Visitor>(parts_->device.open(path));
  parts_->visitor.move_to("server");
}

VisitingReader::~VisitingReader() = default;

void VisitingReader::read(std::uint64_t bytes) {
  parts_->visitor.call<&Visitor::read>(bytes).get();
}

}  // namespace ferry::bench
