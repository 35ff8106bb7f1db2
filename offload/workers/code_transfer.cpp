#include "offload/workers/code_transfer.hpp"

#include <zstd.h>

#include "actors/runtime/promise.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "offload/workers/limits.hpp"
#include "persistence/base/cancellation.hpp"

namespace ferry::detail {
namespace {

constexpr std::uint64_t well_known_number = 9;

/// The answer is a Manifest.
struct Describe {
  std::string architecture;
  std::vector<std::string> lacking;
  FERRY_FIELDS(architecture, lacking)
};

/// The answer is one piece of the file, compressed.
struct ReadPiece {
  std::string hash;
  std::uint64_t offset = 0;
  FERRY_FIELDS(hash, offset)
};

struct CodeRequest {
  Secret program;  ///< Only a node that was offered a task knows it.
  std::variant<Describe, ReadPiece> wanted;
  FERRY_FIELDS(program, wanted)
};

std::string compressed(std::string_view piece) {
  std::string bytes(ZSTD_compressBound(piece.size()), '\0');
  const auto size =
      ZSTD_compress(bytes.data(), bytes.size(), piece.data(), piece.size(), ZSTD_CLEVEL_DEFAULT);
  if (ZSTD_isError(size) != 0) throw Error(Errc::io, ZSTD_getErrorName(size));
  bytes.resize(size);
  return bytes;
}

std::string expanded(std::string_view bytes) {
  std::string piece(limits::code_piece_bytes, '\0');
  const auto size = ZSTD_decompress(piece.data(), piece.size(), bytes.data(), bytes.size());
  if (ZSTD_isError(size) != 0) throw Error(Errc::corrupt, "a piece of its code is damaged");
  piece.resize(size);
  return piece;
}

Payload answer(OwnProgram& program, const CodeRequest& request) {
  if (request.program != program.key())
    throw Error(Errc::unknown_type, "the app is no longer the build that it asks for");
  if (const auto* describe = std::get_if<Describe>(&request.wanted))
    return encode(program.describe(describe->architecture, describe->lacking));
  const auto& [hash, offset] = std::get<ReadPiece>(request.wanted);
  return {compressed(program.read_piece(hash, offset))};
}

std::shared_ptr<Promise> ask(Runtime& runtime, const NodeId& home, const CodeRequest& request) {
  return runtime.request(nullptr, message_to({home, {0, well_known_number}}, request));
}

Payload await(Promise& promise) {
  while (promise.wait(std::chrono::milliseconds(50)) == nullptr) throw_if_cancelled();
  return value_or_throw(*promise.wait());
}

}  // namespace

void serve_code(Runtime& runtime, const std::shared_ptr<OwnProgram>& program) {
  static const ActorType type{"ferry.code", 1};
  const auto handle = [program](const Payload& arguments) {
    return answer(*program, read_message<CodeRequest>(arguments));
  };
  runtime.spawn(
      type, std::make_unique<SystemActor>(handle, "it stays with its program"),
      {.thread_class = ThreadClass::system, .well_known = well_known_number, .is_listed = false});
  runtime.step([&](Router& router) { router.home().set_program(program->key()); });
}

Manifest HomeCode::describe(const std::string& architecture,
                            const std::vector<std::string>& lacking) {
  return read_message<Manifest>(
      await(*ask(runtime_, home_, {program_, Describe{architecture, lacking}})));
}

void HomeCode::read(const std::vector<CodeFile>& files, const Sink& sink) {
  std::deque<std::shared_ptr<Promise>> in_flight;
  const auto take_until = [&](std::size_t left) {
    for (; in_flight.size() > left; in_flight.pop_front())
      sink(expanded(await(*in_flight.front()).bytes));
  };
  for (const auto& file : files) {
    for (std::uint64_t offset = 0; offset < file.size; offset += limits::code_piece_bytes) {
      take_until(limits::code_pieces_in_flight - 1);
      in_flight.push_back(ask(runtime_, home_, {program_, ReadPiece{file.hash, offset}}));
    }
  }
  take_until(0);
}

}  // namespace ferry::detail
