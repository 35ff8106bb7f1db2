#include "fsapi/vfs/range_set.hpp"

namespace ferry::detail {

RangeSet::RangeSet(const std::vector<Range>& ranges) {
  for (const auto& range : ranges) add(range);
}

RangeSet::Ends::const_iterator RangeSet::first_past(std::uint64_t offset) const {
  const auto after = ends_.upper_bound(offset);
  return after != ends_.begin() && std::prev(after)->second > offset ? std::prev(after) : after;
}

void RangeSet::add(Range range) {
  if (covers(range)) return;
  auto next = first_past(range.begin == 0 ? 0 : range.begin - 1);
  while (next != ends_.end() && next->first <= range.end) {
    range = range.joined({next->first, next->second});
    bytes_ -= next->second - next->first;
    next = ends_.erase(next);
  }
  ends_.emplace_hint(next, range.begin, range.end);
  bytes_ += range.size();
}

void RangeSet::remove(Range range) {
  if (range.empty()) return;
  for (auto next = first_past(range.begin); next != ends_.end() && next->first < range.end;) {
    const Range found{next->first, next->second};
    next = ends_.erase(next);
    bytes_ -= found.within(range).size();
    if (found.begin < range.begin) ends_.emplace(found.begin, range.begin);
    if (found.end > range.end) ends_.emplace(range.end, found.end);
  }
}

RangeSet& RangeSet::operator|=(const RangeSet& other) {
  for (const auto& [begin, end] : other.ends_) add({begin, end});
  return *this;
}

RangeSet& RangeSet::operator-=(const RangeSet& other) {
  for (const auto& range : other.inside()) remove(range);
  return *this;
}

RangeSet RangeSet::operator&(const RangeSet& other) const {
  const auto& [few, many] =
      count() < other.count() ? std::tie(*this, other) : std::tie(other, *this);
  RangeSet both;
  for (const auto& [begin, end] : few.ends_) {
    for (const auto& part : many.inside({begin, end})) both.add(part);
  }
  return both;
}

RangeSet RangeSet::first(std::uint64_t bytes) const {
  RangeSet part;
  for (const auto& [begin, end] : ends_) {
    part.add({begin, begin + std::min(end - begin, bytes - part.bytes())});
  }
  return part;
}

bool RangeSet::covers(Range range) const {
  if (range.empty()) return true;
  const auto found = first_past(range.begin);
  return found != ends_.end() && found->first <= range.begin && found->second >= range.end;
}

bool RangeSet::touches(Range range) const {
  const auto found = first_past(range.begin);
  return !range.empty() && found != ends_.end() && found->first < range.end;
}

std::vector<Range> RangeSet::inside(Range range) const {
  std::vector<Range> parts;
  if (range.empty()) return parts;
  for (auto next = first_past(range.begin); next != ends_.end() && next->first < range.end;
       ++next) {
    parts.push_back(range.within({next->first, next->second}));
  }
  return parts;
}

std::vector<Range> RangeSet::outside(Range range) const {
  std::vector<Range> parts;
  for (const auto& present : inside(range)) {
    if (range.begin < present.begin) parts.push_back({range.begin, present.begin});
    range.begin = present.end;
  }
  if (!range.empty()) parts.push_back(range);
  return parts;
}

Range RangeSet::widened(Range range) const {
  const auto from_begin = ends_.lower_bound(range.begin);
  const auto past_end = first_past(range.end);
  return {from_begin == ends_.begin() ? 0 : std::min(std::prev(from_begin)->second, range.begin),
          past_end == ends_.end() ? endless : std::max(past_end->first, range.end)};
}

}  // namespace ferry::detail
