#include "offload/workers/code_transfer.hpp"

#include <future>

#include "actors/runtime/activation.hpp"
#include "actors/runtime/promise.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"
#include "fsapi/content/answers.hpp"
#include "fsapi/content/content_reader.hpp"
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

/// The answer is those bytes of the file.
struct ReadPiece {
  std::string hash;
  Range range;
  FERRY_FIELDS(hash, range)
};

struct CodeRequest {
  Secret program;  ///< Only a node that was offered a task knows it.
  /// In a content::Describe, a file's hash stands for its version.
  std::variant<Describe, ReadPiece, content::Describe> wanted;
  FERRY_FIELDS(program, wanted)
};

Payload answer(OwnProgram& program, content::ContentCache& cache, const CodeRequest& request) {
  if (request.program != program.key())
    throw Error(Errc::unknown_type, "the app is no longer the build that it asks for");
  if (const auto* describe = std::get_if<Describe>(&request.wanted))
    return encode(program.describe(describe->architecture, describe->lacking));
  if (const auto* query = std::get_if<content::Describe>(&request.wanted)) {
    auto section = query->sections.begin();
    return content::answer(cache, Activation::sending_peer(), *query,
                           [&](Ino) { return program.open(section++->version); });
  }
  const auto& [hash, range] = std::get<ReadPiece>(request.wanted);
  if (range.size() > limits::code_piece_bytes) malformed("it asks for too much at once");
  return {content::read_range(program.open(hash).read, range)};
}

std::shared_ptr<Promise> ask(Runtime& runtime, const NodeId& home, const CodeRequest& request) {
  return runtime.request(nullptr, message_to({home, {0, well_known_number}}, request));
}

Payload await(Promise& promise) {
  while (promise.wait(std::chrono::milliseconds(50)) == nullptr) throw_if_cancelled();
  return value_or_throw(*promise.wait());
}

/// Part of a file of code, on its way to a host. A null reader stands for an empty cache.
struct Piece {
  Piece(content::WantedBytes bytes, content::ContentReader* reader) : wanted(std::move(bytes)) {
    if (reader == nullptr) return;
    const auto promise = std::make_shared<std::promise<content::FoundBytes>>();
    lookup = promise->get_future().share();
    reader->load({wanted},
                 [promise](content::FoundBytes result) { promise->set_value(std::move(result)); });
  }

  /// Returns the ranges that must be fetched.
  std::vector<Range> await_lookup() {
    RangeSet lacking(wanted.range);
    if (!lookup.valid()) return lacking.inside();
    while (lookup.wait_for(std::chrono::milliseconds(50)) != std::future_status::ready)
      throw_if_cancelled();
    for (const auto& extent : lookup.get().front()) {
      lacking.remove(extent.range());
      parts[extent.offset] = extent.bytes;
    }
    lookup = {};
    return lacking.inside();
  }

  void deliver(content::ContentReader* reader, const Sink& sink) {
    for (const auto& [offset, fetch] : fetches) {
      Extent extent{offset, await(*fetch).bytes};
      if (reader != nullptr) reader->keep(wanted.version, extent);
      parts[offset] = std::move(extent.bytes);
    }
    for (const auto& [offset, bytes] : parts) sink(bytes);
  }

  content::WantedBytes wanted;
  std::shared_future<content::FoundBytes> lookup;
  std::map<std::uint64_t, std::string> parts;  ///< By offset, as are the fetches.
  std::map<std::uint64_t, std::shared_ptr<Promise>> fetches;
};

}  // namespace

void serve_code(Runtime& runtime, content::ContentCache& content,
                const std::shared_ptr<OwnProgram>& program) {
  static const ActorType type{"ferry.code", 1};
  const auto handle = [program, &content](const Payload& arguments) {
    return answer(*program, content, read_message<CodeRequest>(arguments));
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
  const auto reader = content::ContentReader::open(
      content_, home_,
      [&runtime = runtime_, home = home_, program = program_](content::Query query,
                                                              Runtime::Completion on_answer) {
        const CodeRequest request{program, std::get<content::Describe>(std::move(query))};
        runtime.send(nullptr, message_to({home, {0, well_known_number}}, request),
                     std::move(on_answer));
      });
  // A piece is first looked up in the content cache, and then what that lacks is fetched.
  std::deque<Piece> in_lookup;
  std::deque<Piece> in_flight;
  const auto take_until = [&](std::size_t left) {
    for (; in_lookup.size() > left; in_lookup.pop_front()) {
      auto& piece = in_flight.emplace_back(std::move(in_lookup.front()));
      for (const auto& range : piece.await_lookup())
        piece.fetches[range.begin] =
            ask(runtime_, home_, {program_, ReadPiece{piece.wanted.version.name, range}});
    }
    for (; in_flight.size() > left; in_flight.pop_front())
      in_flight.front().deliver(reader.get(), sink);
  };
  for (const auto& file : files) {
    for (std::uint64_t offset = 0; offset < file.size; offset += limits::code_piece_bytes) {
      take_until(limits::code_pieces_in_flight - 1);
      const Range range{offset, std::min(file.size, offset + limits::code_piece_bytes)};
      in_lookup.emplace_back(content::WantedBytes{0, file.name, {file.hash, file.size}, range},
                             reader.get());
    }
  }
  take_until(0);
}

}  // namespace ferry::detail
