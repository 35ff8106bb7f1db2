#include "bench/nodes.hpp"

#include <map>

#include "ferry/node.hpp"

namespace ferry::bench {
namespace {

constexpr std::size_t cache_bytes = std::size_t{64} << 20U;

/// Where an actor leaves sessions for the benchmark's own threads.
struct SessionDrop {
  std::mutex mutex;
  std::map<std::string, std::vector<File>> by_owner;
};

SessionDrop& session_drop() {
  static SessionDrop the_drop;
  return the_drop;
}

double seconds_since(std::chrono::steady_clock::time_point start) {
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

}  // namespace

struct Clerk {
  Directory directory;

  void connect() const { std::ignore = directory.stat("."); }

  [[nodiscard]] double read_all(const std::string& path, int count,
                                const std::string& content) const {
    const auto start = std::chrono::steady_clock::now();
    for (const auto& entry : directory.list(path)) {
      if (directory.open(path + "/" + entry.name).read(2 * content.size()) == content) --count;
    }
    if (count != 0) throw std::runtime_error("small files were read wrongly");
    return seconds_since(start);
  }

  /// Returns when it began, on the clock that all processes of this machine share.
  [[nodiscard]] std::int64_t create(const std::string& path, int count, const std::string& content,
                                    bool closes_each) const {
    const auto start = std::chrono::steady_clock::now();
    for (int i = 0; i < count; ++i) {
      auto file = directory.open(path + "/" + std::to_string(i), O_WRONLY | O_CREAT | O_TRUNC);
      file.write(content);
      if (closes_each) file.close();
    }
    return start.time_since_epoch().count();
  }

  MSGPACK_DEFINE_MAP(directory);
};
FERRY_ACTOR(Clerk, "bench.clerk", 1, connect, read_all, create);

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

  void drop_off(const std::string& owner, std::vector<File> files) const {
    const std::lock_guard lock(session_drop().mutex);
    session_drop().by_owner[owner] = std::move(files);
  }

  MSGPACK_DEFINE_MAP(file);
};
FERRY_ACTOR(Visitor, "bench.visitor", 1, read, drop_off);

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
  parts_->visitor.call<&Visitor::drop_off>(owner, files).get();
  const std::lock_guard lock(session_drop().mutex);
  return std::move(session_drop().by_owner.extract(owner).mapped());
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

struct VisitingClerk::Parts {
  explicit Parts(const std::string& address) : link(address, reference_link) {}

  Shaper link;
  Node node{{.temporary = true}};
  Ref<Clerk> clerk;
};

VisitingClerk::VisitingClerk(const std::string& token, const std::string& address,
                             const std::filesystem::path& directory)
    : parts_(std::make_unique<Parts>(address)) {
  auto& [link, node, clerk] = *parts_;
  node.join(token, "server", link.address());
  clerk = node.spawn<Clerk>(node.open_directory(directory));
  clerk.move_to("server");
  clerk.call<&Clerk::connect>().get();
}

VisitingClerk::~VisitingClerk() = default;

double VisitingClerk::read_all(const std::string& path, int count, const std::string& content) {
  return parts_->clerk.call<&Clerk::read_all>(path, count, content).get();
}

std::chrono::steady_clock::time_point VisitingClerk::create(const std::string& path, int count,
                                                            const std::string& content, Wait wait) {
  const auto began =
      parts_->clerk.call<&Clerk::create>(path, count, content, wait == Wait::for_each).get();
  return std::chrono::steady_clock::time_point(std::chrono::steady_clock::duration(began));
}

}  // namespace ferry::bench
