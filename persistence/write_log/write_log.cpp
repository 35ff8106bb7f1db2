#include "persistence/write_log/write_log.hpp"

#include <algorithm>
#include <cstring>
#include <utility>

namespace ferry::detail {
namespace {

/// What a change of a name or of attributes counts as.
constexpr std::int64_t entry_bytes = 256;
constexpr auto page_step = static_cast<std::int64_t>(page_bytes);

std::uint64_t pages_for(std::uint64_t size) { return (size + page_bytes - 1) / page_bytes; }

void read_or_zero(const LoggedFile& file, std::uint64_t offset, std::span<char> buffer,
                  const WriteLog::ReadStored& read_stored) {
  const auto count =
      std::min<std::uint64_t>(buffer.size(), file.stored_size - std::min(file.stored_size, offset));
  if (count > 0) read_stored(offset, buffer.first(count));
  std::ranges::fill(buffer.subspan(count), 0);
}

}  // namespace

WriteLog::WriteLog(std::function<std::unique_ptr<ClosingPolicy>()> closing)
    : closing_(std::move(closing)), policy_(closing_()) {}

std::size_t WriteLog::read(const LoggedFile& file, std::uint64_t offset, std::span<char> buffer,
                           const ReadStored& read_stored) {
  if (offset >= file.size) return 0;
  const auto end = offset + std::min<std::uint64_t>(buffer.size(), file.size - offset);
  auto page = file.pages.lower_bound(offset / page_bytes);
  for (auto at = offset; at < end;) {
    const auto start = page != file.pages.end() ? page->first * page_bytes : end;
    const auto stop = std::min(end, start > at ? start : start + page_bytes);
    const auto piece = buffer.subspan(at - offset, stop - at);
    if (start > at) {
      read_or_zero(file, at, piece, read_stored);
    } else {
      std::memcpy(piece.data(), &(page++)->second->bytes[at - start], piece.size());
    }
    at = stop;
  }
  return end - offset;
}

void WriteLog::write(const LoggedPtr& file, std::uint64_t offset, std::string_view bytes,
                     const ReadStored& read_stored, Time now) {
  if (bytes.empty()) return;
  const auto end = offset + bytes.size();
  std::array<std::shared_ptr<LoggedPage>, 2> edges;
  for (const auto edge : {offset, end}) {
    const auto index = edge / page_bytes;
    if (edge % page_bytes == 0 || index * page_bytes >= file->stored_size ||
        file->pages.contains(index))
      continue;
    auto& page = edges.at(edge == offset ? 0 : 1) = std::make_shared<LoggedPage>();
    read_or_zero(*file, index * page_bytes, page->bytes, read_stored);
  }
  if (edges[0]) file->pages[offset / page_bytes] = edges[0];
  if (edges[1]) file->pages[end / page_bytes] = edges[1];

  touch(file, now);
  for (auto at = offset; at < end;) {
    auto& page = page_to_change(*file, at / page_bytes);
    const auto begin = at % page_bytes;
    const auto size = bytes.copy(&page.bytes[begin], page_bytes - begin, at - offset);
    page.begin = std::min(page.begin, begin);
    page.end = std::max(page.end, begin + size);
    at += size;
    if (file->has_name()) count(page_bytes, 0);
  }
  file->size = std::max(file->size, end);
  const auto& [written, held, since] = open_.backlog;
  if (file->has_name() && !is_ripe_)
    is_ripe_ = policy_->should_close(written, written - std::min(held, written));
}

LoggedPage& WriteLog::page_to_change(LoggedFile& file, std::uint64_t index) {
  auto& page = file.pages[index];
  if (page && page->transaction == open_.number) return *page;
  if (!page || page.use_count() > 1)
    page = page ? std::make_shared<LoggedPage>(*page) : std::make_shared<LoggedPage>();
  page->transaction = open_.number;
  if (file.has_name()) {
    file.open_pages.push_back(index);
    count(0, page_step);
  }
  return *page;
}

void WriteLog::resize(const LoggedPtr& file, std::uint64_t size, Time now) {
  touch(file, now);
  if (size < file->size) {
    file->cut_to = std::min(file->cut_to, size);
    file->stored_size = std::min(file->stored_size, size);
    file->pages.erase(file->pages.lower_bound(pages_for(size)), file->pages.end());
    const auto dropped =
        std::erase_if(file->open_pages, [&](auto index) { return index >= pages_for(size); });
    count(0, -page_step * static_cast<std::int64_t>(dropped));
    if (size % page_bytes != 0 && file->pages.contains(size / page_bytes)) {
      auto& last = page_to_change(*file, size / page_bytes);
      std::ranges::fill(std::span(last.bytes).subspan(size % page_bytes), 0);
    }
  }
  file->size = size;
}

void WriteLog::touch(const LoggedPtr& file, Time now) {
  if (!file->has_name()) {
    count(0, -page_step * std::ssize(file->open_pages));
    file->open_pages.clear();
    // One that has come and gone within this transaction leaves no trace.
    if (!file->stored.directory && file->last_closed <= last_retired()) {
      if (open_.versions.erase(file) > 0) count(0, -entry_bytes);
      return;
    }
  }
  if (!open_.backlog.since) open_.backlog.since = now;
  if (!backlog_.since) backlog_.since = now;
  if (open_.versions.try_emplace(file).second) count(entry_bytes, entry_bytes);
}

void WriteLog::count(std::uint64_t written, std::int64_t held) {
  for (auto* backlog : {&open_.backlog, &backlog_}) {
    backlog->written += written;
    backlog->held += static_cast<std::uint64_t>(held);
  }
}

void WriteLog::close() {
  if (!open_.backlog.since) return;
  for (auto& [file, version] : open_.versions) {
    version = {file->place,    file->mode,
               file->size,     std::exchange(file->cut_to, FileVersion::uncut),
               file->accessed, file->modified};
    for (const auto index : std::exchange(file->open_pages, {}))
      version.pages[index] = file->pages.at(index);
    file->last_closed = open_.number;
  }
  closed_.push_back(std::exchange(open_, {open_.number + 1}));
  policy_ = closing_();
  is_ripe_ = false;
}

std::vector<std::uint64_t> WriteLog::closed_bytes() const {
  std::vector<std::uint64_t> bytes;
  bytes.reserve(closed_.size());
  for (const auto& each : closed_) bytes.push_back(each.backlog.held);
  return bytes;
}

FileVersions WriteLog::merged(std::size_t count) const {
  FileVersions all;
  for (std::size_t index = 0; index < count; ++index) {
    for (auto [file, later] : closed_[index].versions) {
      auto& earlier = all[file];
      if (later.cut_to != FileVersion::uncut) {
        earlier.pages.erase(earlier.pages.lower_bound(pages_for(later.cut_to)),
                            earlier.pages.end());
      }
      later.pages.merge(earlier.pages);
      later.cut_to = std::min(later.cut_to, earlier.cut_to);
      earlier = std::move(later);
    }
  }
  return all;
}

void WriteLog::retire(std::size_t count, const FileVersions& merged) {
  for (; count > 0; --count, closed_.pop_front()) {
    backlog_.written -= closed_.front().backlog.written;
    backlog_.held -= closed_.front().backlog.held;
  }
  backlog_.since = (closed_.empty() ? open_ : closed_.front()).backlog.since;
  for (const auto& [file, version] : merged) {
    file->stored = version.place;
    // Its readers could not find on the disk what it would let go of here.
    if (!file->has_name()) continue;
    for (const auto& [index, page] : version.pages) {
      const auto present = file->pages.find(index);
      if (present != file->pages.end() && present->second == page) file->pages.erase(present);
    }
    file->stored_size = std::min(version.size, file->cut_to);
    for (const auto& later : closed_) {
      const auto found = later.versions.find(file);
      if (found != later.versions.end())
        file->stored_size = std::min(file->stored_size, found->second.cut_to);
    }
  }
}

}  // namespace ferry::detail
