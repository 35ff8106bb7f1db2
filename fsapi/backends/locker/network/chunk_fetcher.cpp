#include "fsapi/backends/locker/network/chunk_fetcher.hpp"

#include <deque>

#include "fsapi/backends/store/blob.hpp"
#include "persistence/base/disk_space.hpp"
#include "persistence/base/log.hpp"
#include "persistence/filters/framing.hpp"

namespace ferry::detail::locker {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t batches_ahead = 4;
/// A link that is lost fails its requests much sooner.
constexpr auto read_patience = 2min;
constexpr auto sources_remembered = 2s;
constexpr std::size_t most_drafts = 16;
// Bytes a second, of a link that has not been measured.
constexpr std::uint64_t assumed_lan_rate = 20'000'000;
constexpr std::uint64_t assumed_wan_rate = 1'000'000;

}  // namespace

ChunkFetcher::ChunkFetcher(Runtime& runtime, DeviceClient& client, const MemberLinks& links,
                           ChunkStore& chunks, const LockerOptions& options,
                           std::function<void(const SuspectChunk&)> on_suspect)
    : runtime_(runtime),
      client_(client),
      links_(links),
      chunks_(chunks),
      options_(options),
      on_suspect_(std::move(on_suspect)) {}

std::string ChunkFetcher::Piece::join(ChunkCodec& codec) {
  if (!sources.front()->index) return std::move(opened.front());
  ChunkIndices given;
  for (const auto* source : sources) given.push_back(*source->index);
  return codec.join(stripe, given, opened);
}

SourceSearch ChunkFetcher::start_search(const Version& version, Purpose purpose) {
  SourceSearch search(client_, links_, version, purpose);
  search.add({runtime_.id(), {}, Level::local}, chunks_.inventory(version.id));
  return search;
}

void ChunkFetcher::locate(const Version& version) {
  if (version.has_chunks()) start_search(version, Purpose::open).choose(0);
}

void ChunkFetcher::read(const Version& version, std::uint64_t begin, std::uint64_t end,
                        Purpose purpose, const Sink& sink) {
  auto search = start_search(version, purpose);
  const auto start = Clock::now();
  MutexLock lock(mutex_);
  std::erase_if(found_, [&](const auto& each) { return each.second.first < start; });
  if (const auto known = found_.find(version.id); known != found_.end()) {
    search.sources.insert(search.sources.end(), known->second.second.begin(),
                          known->second.second.end());
  }
  lock.unlock();

  bool may_warn = begin == 0 && purpose != Purpose::for_another;
  const auto warn_if_slow = [&](Duration ahead) {
    const auto estimate = Clock::now() - start + ahead;
    if (estimate <= options_.slow_open || !std::exchange(may_warn, false)) return;
    options_.on_slow_open({version.path, std::chrono::ceil<std::chrono::milliseconds>(estimate)});
  };
  search.on_wait = [&] { warn_if_slow({}); };
  const auto striping = version.striping();
  const auto first = begin / striping.full_stripe();
  const auto chosen = search.choose(first);
  warn_if_slow(time_to_fetch(version, chosen));

  ChunkCodec codec(version.key, striping);
  const bool keeps = version.size <= chunks_.spare_limit() / 4;
  auto furthest = *chosen.back();
  run({version,
       search,
       codec,
       first,
       (end - 1) / striping.full_stripe() + 1,
       {},
       [&](Piece& piece) {
         pass_part(piece.join(codec), striping.start_of(piece.stripe), begin, end, sink);
         if (keeps) keep(version, piece);
         const auto& last = *piece.sources.back();
         if (last.contact.level >= furthest.contact.level) furthest = last;
       }});

  search.sources.remove_if([](const Source& source) {
    return source.contact.level == Level::local || source.is_gone || source.faults > 0;
  });
  lock.lock();
  found_[version.id] = {Clock::now() + sources_remembered, std::move(search.sources)};
  ++read_counts_.by_level.at(static_cast<std::size_t>(furthest.contact.level));
  if (!furthest.index) ++(furthest.is_delegate ? read_counts_.delegated : read_counts_.whole);
}

Duration ChunkFetcher::time_to_fetch(const Version& version,
                                     std::span<Source* const> sources) const {
  std::chrono::duration<double> time{};
  for (const auto* source : sources) {
    if (source->contact.level == Level::local) continue;
    const auto link = runtime_.link_to(
        source->contact.level == Level::relay ? client_.orchestrator() : source->contact.node);
    const auto assumed = source->contact.level == Level::lan ? assumed_lan_rate : assumed_wan_rate;
    const auto rate = link.rate_in > 0 ? link.rate_in : assumed;
    // They share this device's own link.
    time += (link.round_trip.value_or(Duration()) +
             1s * (static_cast<double>(version.size) / static_cast<double>(rate))) /
            static_cast<double>(sources.size());
  }
  return std::chrono::duration_cast<Duration>(time);
}

void ChunkFetcher::keep(const Version& version, const Piece& piece) try {
  for (std::size_t each = 0; each < piece.sealed.size(); ++each) {
    const auto& source = *piece.sources[each];
    if (source.contact.level == Level::local) continue;
    const std::pair key(version.id, *source.index);
    MutexLock lock(mutex_);
    auto found = std::ranges::find(kept_, key, &Kept::key);
    if (found == kept_.end()) {
      if (kept_.size() == most_drafts) kept_.pop_front();
      found = kept_.insert(kept_.end(), std::make_shared<Kept>(key));
    }
    const auto kept = *found;
    lock.unlock();
    const MutexLock writing(kept->mutex);
    if (!kept->draft) kept->draft.emplace(chunks_, version, key.second, false);
    if (kept->draft->write(piece.stripe, piece.sealed[each]) && !kept->draft->is_complete())
      continue;
    lock.lock();
    kept_.remove(kept);
    lock.unlock();
    if (kept->draft->is_complete()) kept->draft->commit();
    kept->draft.reset();
  }
} catch (const Error& error) {
  // A disk that is full or away would say so for each stripe, and the read needs no chunk here.
  if (is_disk_full(error.os_error()) || error.os_error() == ENODEV) return;
  log(Severity::info, error.within("cannot keep a chunk of " + version.path).what());
}

void ChunkFetcher::obtain(const Version& version, const ChunkIndices& wanted, bool are_pinned) {
  auto search = start_search(version, Purpose::upkeep);
  // Coding takes k chunks, so copying is cheaper for fewer than that.
  if (wanted.size() + chunks_.inventory(version.id).sound.size() > version.k ||
      wanted.size() == version.k) {
    return code(version, search, wanted, are_pinned);
  }
  ChunkCodec codec(version.key, version.striping());
  ChunkIndices missing;
  for (const auto index : wanted) {
    ChunkStore::Draft draft(chunks_, version, index, are_pinned);
    try {
      run({version, search, codec, 0, version.striping().stripes(), index,
           [&](Piece& piece) { draft.write(piece.stripe, piece.sealed.front()); }});
      if (draft.is_complete()) draft.commit();
    } catch (const Error& error) {
      if (error.os_error() != EHOSTUNREACH) throw;
      missing.push_back(index);
    }
  }
  if (!missing.empty()) code(version, search, missing, are_pinned);
}

void ChunkFetcher::code(const Version& version, SourceSearch& search, const ChunkIndices& wanted,
                        bool are_pinned) {
  std::list<ChunkStore::Draft> drafts;
  for (const auto index : wanted) drafts.emplace_back(chunks_, version, index, are_pinned);
  ChunkCodec codec(version.key, version.striping());
  Digest digest;
  run({version, search, codec, 0, version.striping().stripes(), {}, [&](Piece& piece) {
         auto bytes = piece.join(codec);
         digest.add(bytes);
         const auto& frames = codec.split(piece.stripe, bytes, wanted);
         for (auto frame = frames.begin(); auto& draft : drafts)
           draft.write(piece.stripe, *frame++);
       }});
  if (digest.text() != version.digest) {
    throw Error(Errc::corrupt, "the only copy in reach is a cached one that is damaged", EIO);
  }
  for (auto& draft : drafts) {
    if (draft.is_complete()) draft.commit();
  }
}

void ChunkFetcher::run(Stream stream) {
  while (stream.next < stream.end) {
    const auto sources = stream.search.choose(stream.next, stream.only);
    std::deque<Batch> ahead;
    for (auto asked = stream.next; stream.next < stream.end; ahead.pop_front()) {
      while (ahead.size() < batches_ahead && asked < stream.end) {
        asked += ahead.emplace_back(request(stream, sources, asked)).stripes;
      }
      throw_if_cancelled();
      if (!receive(stream, sources, ahead.front())) break;
    }
  }
}

ChunkFetcher::Batch ChunkFetcher::request(const Stream& stream, std::span<Source* const> sources,
                                          std::uint64_t first) {
  Batch batch{first, static_cast<std::uint8_t>(
                         std::min<std::uint64_t>(stripes_per_read, stream.end - first))};
  for (const auto* source : sources) {
    const Read read{stream.version.id, source->index, first, batch.stripes};
    const auto& contact = source->contact;
    batch.answers.push_back(
        contact.level == Level::local ? nullptr
        : source->is_delegate
            ? client_.ask(address_of(contact.node, Service::delegate), encode(read))
            : client_.ask(contact, read));
  }
  return batch;
}

bool ChunkFetcher::receive(Stream& stream, std::span<Source* const> sources, const Batch& batch) {
  const auto& version = stream.version;
  const auto start_of = [&, striping = version.striping()](std::uint64_t stripe) {
    return sources.front()->index ? striping.frame_start(stripe) - striping.frame_start(batch.first)
                                  : striping.start_of(stripe) - striping.start_of(batch.first);
  };
  std::vector<std::string> answers(sources.size());
  for (std::size_t each = 0; each < sources.size(); ++each) {
    try {
      answers[each] = batch.answers[each] ? DeviceClient::await(batch.answers[each], read_patience)
                                          : chunks_.read(version, *sources[each]->index,
                                                         batch.first, batch.stripes);
    } catch (const Error&) {
      throw_if_cancelled();
    }
    sources[each]->is_gone = answers[each].size() != start_of(batch.first + batch.stripes);
    if (sources[each]->is_gone) return false;
  }
  for (; stream.next < batch.first + batch.stripes; ++stream.next) {
    Piece piece{stream.next, sources};
    const auto at = start_of(piece.stripe);
    for (std::size_t each = 0; each < sources.size(); ++each) {
      const auto bytes =
          std::string_view(answers[each]).substr(at, start_of(piece.stripe + 1) - at);
      const auto index = sources[each]->index;
      if (index) piece.sealed.push_back(bytes);
      try {
        piece.opened.push_back(index ? stream.codec.open(*index, piece.stripe, bytes)
                                     : std::string(bytes));
      } catch (const Error&) {
        suspect(version, *sources[each], piece.stripe);
        return false;
      }
    }
    stream.take(piece);
  }
  return true;
}

void ChunkFetcher::suspect(const Version& version, Source& source, std::uint64_t stripe) {
  source.bad_stripes.insert(stripe);
  if (source.faults++ > 0) return;
  const SuspectChunk suspect{version.id, *source.index};
  if (source.contact.level == Level::local) return on_suspect_(suspect);
  client_.ask(source.contact, suspect);
}

ChunkFetcher::ReadCounts ChunkFetcher::read_counts() const {
  const MutexLock lock(mutex_);
  return read_counts_;
}

}  // namespace ferry::detail::locker
