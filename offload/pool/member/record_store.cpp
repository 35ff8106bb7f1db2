#include "offload/pool/member/record_store.hpp"

#include <fmt/format.h>

#include "actors/identity/keys.hpp"
#include "actors/identity/token.hpp"

namespace ferry::detail::pool {
namespace {

constexpr std::uint32_t format_version = 1;

struct Heading {
  std::uint32_t version = 0;
  FERRY_FIELDS(version)
};

}  // namespace

std::string RecordStore::name_of(const Address& actor) {
  return to_hex(node_id_of(encode(actor).bytes));
}

std::string StoredRecord::bytes_of(const RecoveryRecord& record) {
  return encode(StoredRecord{format_version, unix_time(), record}).bytes;
}

std::optional<StoredRecord> StoredRecord::read(std::string_view bytes, const std::string& task,
                                               const std::string& name) {
  if (const auto heading = decode<Heading>(bytes); heading && heading->version != format_version) {
    throw Error(Errc::version_mismatch,
                fmt::format("{} has version {}, and this Ferry reads {} (upgrade it)", name,
                            heading->version, format_version));
  }
  auto stored = decode<StoredRecord>(bytes);
  if (!stored || RecordStore::name_of(stored->record.actor) != task) return std::nullopt;
  return std::move(*stored);
}

bool StoredRecord::is_older_than(std::chrono::seconds age) const {
  return unix_time() - stored_at > age;
}

}  // namespace ferry::detail::pool
