#include "fsapi/backends/locker/device/chunk_server.hpp"

#include <cerrno>

#include "actors/runtime/system_actor.hpp"
#include "fsapi/backends/locker/network/locker_right.hpp"

namespace ferry::detail::locker {
namespace {

Error unknown() { return {Errc::not_found, "it does not have that file", ENOENT}; }

}  // namespace

ChunkServer::ChunkServer(LedgerReplica& replica, ChunkStore& chunks, ChunkQueue& queue,
                         ChunkFetcher& fetcher, DeviceClient& client, const FileCache& cache,
                         const StopFlag& stop, std::function<void()> on_fetched)
    : replica_(replica),
      chunks_(chunks),
      queue_(queue),
      fetcher_(fetcher),
      client_(client),
      cache_(cache),
      stop_(stop),
      on_fetched_(std::move(on_fetched)) {}

void ChunkServer::start(Runtime& runtime, const Roster& roster) {
  const auto serve = [&](const ActorType& type, Service service,
                         const SystemActor::Handler& handler) {
    const auto if_allowed = [&roster, handler](const Payload& message) {
      check_locker_right(roster);
      return handler(message);
    };
    runtime.spawn(
        type, std::make_unique<SystemActor>(if_allowed, "it stays with its chunks"),
        {.thread_class = ThreadClass::system, .well_known = static_cast<std::uint64_t>(service)});
  };
  static const ActorType device{"ferry.locker.device", 1};
  static const ActorType delegate{"ferry.locker.delegate", 1};
  serve(device, Service::device, [this](const Payload& message) { return answer(message); });
  serve(delegate, Service::delegate, [this](const Payload& message) {
    return read_for_another(value_or_throw(decode<Read>(message.bytes)));
  });
}

void ChunkServer::note_suspect(const SuspectChunk& chunk) {
  replica_.with_ledger([&](const Ledger& ledger) {
    if (ledger.get(chunk.id) != nullptr) queue_.add_suspect(chunk);
  });
}

Payload ChunkServer::answer(const Payload& message) {
  Payload reply;
  std::visit(Overloaded{[&](const LedgerChanged&) { replica_.mark_outdated(); },
                        [&](const InventoryRequest& request) { reply = inventory_of(request.id); },
                        [&](const Read& read) { reply = read_local(read); },
                        [&](const SuspectChunk& chunk) { note_suspect(chunk); },
                        [&](Relayed&& relayed) { client_.deliver(std::move(relayed)); }},
             value_or_throw(decode<ToDevice>(message.bytes)));
  return reply;
}

Payload ChunkServer::inventory_of(const Secret& id) {
  auto inventory = chunks_.inventory(id);
  const auto version = replica_.with_ledger([&](const Ledger& ledger) {
    const auto* known = ledger.get(id);
    return known != nullptr ? std::optional(*known) : std::nullopt;
  });
  inventory.has_whole = version && cache_.read(*version, 0, {});
  return encode(inventory);
}

Version ChunkServer::version_for(const Read& read) {
  // Another device may have heard of a new file before its creator has.
  auto version = replica_.find(read.id);
  if (!version) throw unknown();
  const auto stripes = version->striping().stripes();
  if (read.stripes == 0 || read.stripes > stripes_per_read || read.first >= stripes ||
      read.stripes > stripes - read.first) {
    throw Error(Errc::invalid_argument, "the file has no such stripes");
  }
  return std::move(*version);
}

Payload ChunkServer::read_local(const Read& read) {
  const CancellationScope until_stop(stop_.check());
  const auto version = version_for(read);
  if (read.index) {
    if (read.first == 0 && !replica_.traits().is_interactive) chunks_.note_use(read.id);
    return {chunks_.read(version, *read.index, read.first, read.stripes)};
  }
  const auto start = version.striping().start_of(read.first);
  std::string bytes(version.striping().start_of(read.first + read.stripes) - start, '\0');
  if (!cache_.read(version, start, bytes)) throw unknown();
  return {std::move(bytes)};
}

Payload ChunkServer::read_for_another(const Read& read) {
  const CancellationScope until_stop(stop_.check());
  const auto version = version_for(read);
  const auto striping = version.striping();
  Payload reply;
  fetcher_.read(version, striping.start_of(read.first),
                striping.start_of(read.first + read.stripes), Purpose::for_another,
                [&](std::string_view bytes) { reply.bytes += bytes; });
  on_fetched_();
  return reply;
}

}  // namespace ferry::detail::locker
