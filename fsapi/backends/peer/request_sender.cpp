#include "fsapi/backends/peer/request_sender.hpp"

#include "actors/hosting/elastic_pool.hpp"

namespace ferry::detail {
namespace {

using content::OfferWrite;
using delegations::Request;
using delegations::Write;

/// A smaller write is sent sooner than an offer is answered.
constexpr std::size_t least_offered_bytes = 128 * limits::kib;
constexpr std::size_t least_offered_bytes_with_basis = 16 * limits::kib;
/// After this many, a write follows its offer at once, until an answer shows that waiting pays.
constexpr int most_fruitless_offers = 8;
constexpr std::size_t most_read_files = 4;
constexpr std::size_t most_streams = 64;
/// How long it waits for the next write, which has the end of this one's last chunk.
constexpr std::chrono::milliseconds longest_wait_for_next_write{20};

/// Null unless the request is one plain run of bytes to write.
template <class AnyRequest>
auto* plain_write_in(AnyRequest& request) {
  auto* write = std::get_if<Write>(&request.operation);
  return write != nullptr && !write->appends && write->extents.size() == 1 ? write : nullptr;
}

std::string_view part_of(const Extent& extent, Range range) {
  return std::string_view(extent.bytes)
      .substr(static_cast<std::size_t>(range.begin - extent.offset),
              static_cast<std::size_t>(range.size()));
}

/// Chunks that follow each other in one of the home's files make one part.
OfferWrite offer_of(const Extent& bytes, Range range, const content::Chunks& chunks,
                    const content::ChunkIndex& index) {
  OfferWrite offer{.offset = range.begin};
  auto& parts = offer.parts;
  for (const auto& chunk : chunks) {
    const auto part = chunk.range.within(range);
    if (part.empty()) continue;
    const auto size = static_cast<std::uint32_t>(part.size());
    const auto skipped = part.begin - chunk.range.begin;
    const auto* place = index.find(chunk.hash);
    if (place == nullptr) {
      parts.push_back({size, chunk.hash, 0, skipped});
    } else if (!parts.empty() && parts.back().origin == place->file &&
               parts.back().from + parts.back().size == place->offset) {
      parts.back().size += size;
    } else {
      parts.push_back({size, {}, place->file, place->offset + skipped});
    }
  }
  auto offset = range.begin;
  for (auto& part : parts) {
    if (part.origin != 0) part.hash = content_hash(part_of(bytes, {offset, offset + part.size}));
    offset += part.size;
  }
  return offer;
}

}  // namespace

RequestSender::RequestSender(content::ContentCache& cache, const NodeId& home, Transmit transmit,
                             content::AskHome ask)
    : cache_(cache),
      home_(home),
      transmit_(std::move(transmit)),
      ask_(std::move(ask)),
      jobs_(cache) {}

bool RequestSender::is_worth_offering(const Request& request) const {
  const auto* write = plain_write_in(request);
  if (write == nullptr || is_flushed_) return false;
  const auto size = write->extents.front().bytes.size();
  const bool has_basis = with_basis_.contains(write->ino);
  if (size < (has_basis ? least_offered_bytes_with_basis : least_offered_bytes)) return false;
  const bool is_hopeful = has_basis || fruitless_offers_ < most_fruitless_offers;
  return content::hashing_speed_over(cache_.rates_to(home_).out) >=
         (is_hopeful ? limits::least_hashing_speed : limits::ample_hashing_speed);
}

void RequestSender::send(Request request) {
  const MutexLock lock(mutex_);
  const bool offers = is_worth_offering(request);
  if (!offers && queue_.empty()) return transmit_(std::move(request));
  const auto ticket = request.ticket;
  queue_.emplace(ticket, Queued{std::move(request), !offers});
  queue_changed_.notify_all();
  if (offers) jobs_.run([self = shared_from_this(), ticket] { self->offer(ticket); });
}

void RequestSender::send_ready() {
  while (!queue_.empty() && (queue_.begin()->second.is_ready || is_flushed_))
    transmit_(std::move(queue_.extract(queue_.begin()).mapped().request));
}

void RequestSender::flush() {
  const MutexLock lock(mutex_);
  is_flushed_ = true;
  send_ready();
  queue_changed_.notify_all();
}

void RequestSender::note_read(Ino file, const ContentVersion& version) {
  const MutexLock lock(mutex_);
  std::erase_if(read_files_, [&](const auto& each) { return each.first == file; });
  read_files_.emplace_back(file, version);
  if (read_files_.size() > most_read_files) read_files_.pop_front();
  fruitless_offers_ = std::min(fruitless_offers_, most_fruitless_offers - 1);
}

// The home is asked at once, so that the waits for many files overlap.
void RequestSender::add_basis(Ino file, Ino basis, std::uint64_t basis_size) {
  if (basis_size < least_offered_bytes_with_basis) return;
  Basis added{basis, basis_size,
              describe(basis, content::ChunkIndex().lacking(basis, basis_size, 0))};
  const MutexLock lock(mutex_);
  with_basis_.insert(file);
  jobs_.run(
      [self = shared_from_this(), file, added] { self->streams_[file].bases.push_back(added); });
}

void RequestSender::remove_bases(Ino file) {
  const MutexLock lock(mutex_);
  if (with_basis_.erase(file) > 0)
    jobs_.run([self = shared_from_this(), file] { self->streams_.erase(file); });
}

RequestSender::Describing RequestSender::describe(Ino file,
                                                  std::vector<std::uint64_t> sections) const {
  content::Describe query;
  for (const auto section : sections) query.sections.push_back({file, {}, section});
  const auto promise = std::make_shared<std::promise<Result<Payload>>>();
  Describing describing{std::move(sections), promise->get_future()};
  ask_(std::move(query),
       [promise](Result<Payload> answer) { promise->set_value(std::move(answer)); });
  return describing;
}

std::optional<Extent> RequestSender::with_surroundings(Ticket ticket, Ino& file, Range& range) {
  MutexLock lock(mutex_);
  const auto may_be_continued = [&]() FERRY_REQUIRES(mutex_) {
    if (queue_.empty() || queue_.rbegin()->first != ticket) return false;
    const auto& request = queue_.at(ticket).request;
    return request.is_deferred &&
           plain_write_in(request)->extents.front().bytes.size() >= limits::write_back_bytes;
  };
  const ElasticPool::Waiting waiting;
  queue_changed_.wait_for(lock, longest_wait_for_next_write,
                          [&]() FERRY_REQUIRES(mutex_) { return !may_be_continued(); });
  auto queued = queue_.find(ticket);
  if (queued == queue_.end()) return std::nullopt;
  const auto& write = *plain_write_in(queued->second.request);
  file = write.ino;
  range = write.extents.front().range();
  auto bytes = std::exchange(streams_[file].unfinished, {});
  if (bytes.range().end != range.begin) bytes = {range.begin, {}};
  bytes.bytes += write.extents.front().bytes;
  for (++queued; queued != queue_.end(); ++queued) {
    const auto* next = plain_write_in(queued->second.request);
    if (next == nullptr || next->ino != file || next->extents.front().offset != range.end) continue;
    bytes.bytes.append(next->extents.front().bytes, 0, limits::longest_chunk_bytes);
    break;
  }
  return bytes;
}

void RequestSender::offer(Ticket ticket) {
  if (streams_.size() > most_streams)
    std::erase_if(streams_, [](const auto& each) { return each.second.bases.empty(); });
  Ino file = 0;
  Range range;
  const auto bytes = with_surroundings(ticket, file, range);
  if (!bytes) return;
  auto& stream = streams_[file];
  stream.bases.empty() ? index_read_files(file, stream, range.begin)
                       : index_bases(stream, range.begin);
  const auto chunks = content::cut(bytes->offset, bytes->bytes, content::Tail::ends);
  const auto last = std::ranges::find_if(
      chunks, [&](const content::Chunk& chunk) { return chunk.range.end >= range.end; });
  stream.unfinished = {last->range.begin,
                       std::string(part_of(*bytes, {last->range.begin, range.end}))};

  auto query = offer_of(*bytes, range, chunks, stream.index);
  query.ticket = ticket;
  const bool has_origin = std::ranges::any_of(query.parts, &OfferWrite::Part::origin);
  // The home must get no offer after its write, or it would hold those bytes for ever.
  const MutexLock lock(mutex_);
  const auto queued = queue_.find(ticket);
  if (queued == queue_.end()) return;
  ask_(std::move(query), [self = shared_from_this(), ticket](Result<Payload> answer) {
    self->cache_.run(
        [self, ticket, answer = std::move(answer)] { self->take_answer(ticket, answer); });
  });
  queued->second.is_ready = !has_origin && fruitless_offers_ >= most_fruitless_offers;
  send_ready();
}

void RequestSender::take_answer(Ticket ticket, const Result<Payload>& answer) {
  const auto held =
      answer.and_then([](const Payload& each) { return decode<RangeSet>(each.bytes); })
          .value_or(RangeSet());
  const MutexLock lock(mutex_);
  fruitless_offers_ = held.empty() ? std::min(fruitless_offers_ + 1, most_fruitless_offers) : 0;
  const auto queued = queue_.find(ticket);
  if (queued == queue_.end()) return;
  if (auto& write = *plain_write_in(queued->second.request); !held.empty()) {
    const auto whole = std::move(std::exchange(write.extents, {}).front());
    write.omitted_bytes = held.bytes();
    for (const auto& range : held.outside(whole.range()))
      write.extents.push_back({range.begin, std::string(part_of(whole, range))});
  }
  queued->second.is_ready = true;
  send_ready();
}

void RequestSender::index_bases(Stream& stream, std::uint64_t offset) const {
  for (auto& [basis, size, first] : stream.bases) {
    const auto add = [&, file = basis](const Describing& describing) {
      const ElasticPool::Waiting waiting;
      const auto& sections = describing.sections;
      const auto recipes = content::recipes_in(describing.answer.get(), sections.size());
      for (std::size_t index = 0; index < sections.size(); ++index)
        stream.index.add(file, sections[index], recipes[index], true);
    };
    if (!first.sections.empty()) add(std::exchange(first, {}));
    if (auto lacking = stream.index.lacking(basis, size, offset); !lacking.empty())
      add(describe(basis, std::move(lacking)));
  }
}

void RequestSender::index_read_files(Ino written, Stream& stream, std::uint64_t offset) {
  MutexLock lock(mutex_);
  const auto files = read_files_;
  lock.unlock();
  const auto partition = files.empty() ? nullptr : cache_.partition_of(home_);
  if (!partition) return;
  partition->await_writes();
  for (const auto& [file, version] : files) {
    if (file == written) continue;
    std::vector<content::SectionName> sections;
    for (const auto section : stream.index.lacking(file, version.size, offset))
      sections.push_back({version.name, section});
    const auto manifests = partition->manifests(sections);
    for (std::size_t index = 0; index < sections.size(); ++index) {
      const auto section = sections[index].section;
      const auto whole = content::range_of_section(section).within({0, version.size});
      stream.index.add(file, section, manifests[index], content::covers(manifests[index], whole));
    }
  }
}

}  // namespace ferry::detail
