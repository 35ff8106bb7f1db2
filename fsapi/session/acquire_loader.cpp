#include "fsapi/session/acquire_loader.hpp"

#include "fsapi/content/content_reader.hpp"

namespace ferry::detail {

void AcquireLoader::open(std::shared_ptr<content::ContentReader> reader, std::string name,
                         std::optional<ContentVersion> version, OnFound on_found) {
  reader_ = std::move(reader);
  name_ = std::move(name);
  version_ = std::move(version);
  on_found_ = std::move(on_found);
}

void AcquireLoader::add(Request request, const Send& send) {
  const auto* acquire = std::get_if<Acquire>(&request);
  const auto wanted = acquire != nullptr && reader_ && version_
                          ? acquire->fetch.within({0, version_->size})
                          : Range();
  if (acquire == nullptr || wanted.empty() || acquire->cached.covers(wanted)) {
    if (queue_.empty()) return send(std::move(request));
    return queue_.push_back({std::move(request)});
  }
  reader_->load({{0, name_, *version_, wanted}},
                [on_found = on_found_, ticket = acquire->ticket](content::FoundBytes found) {
                  on_found(ticket, std::move(found));
                });
  queue_.push_back({std::move(request), version_->name});
}

void AcquireLoader::loaded(Ticket ticket, content::FoundBytes found, const Send& send) {
  for (auto& [request, loading] : queue_) {
    auto* acquire = std::get_if<Acquire>(&request);
    if (acquire == nullptr || acquire->ticket != ticket) continue;
    LoadedRanges loaded{std::exchange(loading, {})};
    for (const auto& extent : found.front()) loaded.ranges.add(extent.range());
    if (loaded.ranges.empty()) break;
    acquire->loaded = std::move(loaded);
    found_[ticket] = std::move(found.front());
    break;
  }
  for (; !queue_.empty() && queue_.front().loading.empty(); queue_.pop_front())
    send(std::move(queue_.front().request));
}

void AcquireLoader::flush(const Send& send) {
  for (auto& queued : std::exchange(queue_, {})) send(std::move(queued.request));
}

void AcquireLoader::complete(Grant& grant) {
  if (reader_ && !grant.fetched.empty()) version_ = grant.version;
  if (reader_ && grant.version) {
    for (const auto& extent : grant.data) reader_->keep(*grant.version, extent);
  }
  auto found = found_.extract(grant.ticket);
  if (!grant.loaded) return;
  // The block manager may have moved since it has asked, and then lacks the bytes.
  if (!found) return void(grant.fetched -= grant.loaded->ranges);
  std::ranges::move(found.mapped(), std::back_inserter(grant.data));
}

}  // namespace ferry::detail
