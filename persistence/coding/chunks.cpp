#include "persistence/coding/chunks.hpp"

#include <cstring>

namespace ferry::detail {

const ReedSolomon& ChunkCodec::Prepared::get(const ChunkIndices& from, const ChunkIndices& to) {
  if (code && from == given && to == wanted) return *code;
  given = from;
  wanted = to;
  return code.emplace(given, wanted);
}

const std::vector<std::string>& ChunkCodec::split(std::uint64_t stripe, std::string_view bytes,
                                                  const ChunkIndices& wanted) {
  const auto k = striping_.k;
  const auto frame = (bytes.size() + k - 1) / k;
  std::string padded;
  if (bytes.size() < frame * k) bytes = padded.append(bytes).append(frame * k - bytes.size(), '\0');
  ChunkIndices parity;
  std::ranges::copy_if(wanted, std::back_inserter(parity), [&](auto index) { return index >= k; });
  parity_.resize(frame * parity.size());
  std::vector<const char*> from(k);
  std::vector<char*> to(parity.size());
  for (std::size_t each = 0; each < from.size(); ++each)
    from[each] =
        bytes.substr(each * frame).data();  // NOLINT(*-stringview-data-usage): `frame` is its size
  for (std::size_t each = 0; each < to.size(); ++each) to[each] = &parity_[each * frame];
  splitter_.get(data_indices(k), parity).run(frame, from, to);

  sealed_.resize(wanted.size());
  auto sealed = sealed_.begin();
  for (auto next_parity = to.begin(); const auto index : wanted) {
    cipher_.seal({index < k ? from[index] : *next_parity++, static_cast<std::size_t>(frame)},
                 Cipher::numbered_header(index), stripe, striping_.size, *sealed++);
  }
  return sealed_;
}

std::string ChunkCodec::open(ChunkIndex index, std::uint64_t stripe,
                             std::string_view sealed) const {
  return cipher_.open(sealed, Cipher::numbered_header(index), stripe, striping_.size);
}

std::string ChunkCodec::join(std::uint64_t stripe, const ChunkIndices& given,
                             const std::vector<std::string>& frames) {
  const auto k = striping_.k;
  const auto frame = frames.front().size();
  std::string bytes(frame * k, '\0');
  std::vector<const char*> from(k);
  std::ranges::transform(frames, from.begin(), [](const auto& each) { return each.data(); });
  ChunkIndices missing;
  std::vector<char*> to;
  for (const auto index : data_indices(k)) {
    if (const auto found = std::ranges::find(given, index); found != given.end()) {
      std::memcpy(&bytes[index * frame], from[found - given.begin()], frame);
    } else {
      missing.push_back(index);
      to.push_back(&bytes[index * frame]);
    }
  }
  joiner_.get(given, missing).run(frame, from, to);
  bytes.resize(striping_.bytes_in(stripe));
  return bytes;
}

}  // namespace ferry::detail
