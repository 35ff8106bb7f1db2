#include "fsapi/session/home/grant_server.hpp"

#include "actors/runtime/activation.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/content/answers.hpp"
#include "fsapi/session/home/home_file.hpp"
#include "fsapi/vfs/errors.hpp"

namespace ferry::detail {
namespace {

constexpr std::uint64_t well_known_number = 8;

content::OwnFile open_for_queries(const FileGrant& grant) {
  auto& disk = grant.file->disk->disk();
  auto version = grant.access_mode != O_WRONLY ? disk.content_version() : std::nullopt;
  if (!version) refuse(EBADF);
  const auto read = [&disk](std::uint64_t offset, std::span<std::byte> buffer) {
    return value_or_throw(disk.read(offset, buffer));
  };
  return {read, version->size, std::move(version)};
}

}  // namespace

Address GrantServer::address_on(const NodeId& node) { return {node, {0, well_known_number}}; }

void GrantServer::start() {
  static const ActorType type{"ferry.grants", 1};
  const MutexLock lock(mutex_);
  if (has_started_) return;
  const auto handler = [this](const Payload& arguments) {
    handle(read_message<ToGrantServer>(arguments));
    return Payload();
  };
  runtime_.spawn(
      type, std::make_unique<SystemActor>(handler, "it stays with its node's files"),
      {.thread_class = ThreadClass::system, .well_known = well_known_number, .is_listed = false});
  has_started_ = true;
}

void GrantServer::handle(const ToGrantServer& message) {
  const auto grant = runtime_.ref_table().find(message.grant);
  const auto* granted = Granted::as<FileGrant>(grant);
  if (granted == nullptr) throw grant_has_ended();
  const auto reply = Activation::current()->postpone_reply();

  if (const auto* rejoin = std::get_if<Rejoin>(&message.request)) {
    granted->file->disk->rejoin(rejoin->holder, rejoin->lost_file, [reply](bool has_successor) {
      reply(has_successor ? Result<Payload>() : fail(Errc::not_found, "its File was not lost"));
    });
    return;
  }
  // These may wait for other nodes or the disk, and must not hold up the requests for other files.
  slow_requests_.run(
      [this, grant, reply, request = message.request, asker = Activation::sending_peer()] {
        reply(as_result([&] {
          if (const auto* describe = std::get_if<content::Describe>(&request)) {
            return content::answer(content_, asker, *describe, [&](Ino) {
              return open_for_queries(*Granted::as<FileGrant>(grant));
            });
          }
          if (const auto* lock = std::get_if<LockRequest>(&request)) {
            return encode(try_lock(grant, *lock));
          }
          end_locks(grant);
          return Payload();
        }));
      });
}

}  // namespace ferry::detail
