#include "actors/checkpoints.hpp"

#include <fmt/core.h>

namespace ferry::detail {
namespace {

constexpr const char* prefix = "checkpoint/";

std::string key_of(const Address& actor) {
  return fmt::format("{}{:016x}{:016x}", prefix, actor.secret.high, actor.secret.low);
}

}  // namespace

Result<> save_checkpoint(Store& store, const Checkpoint& checkpoint) {
  std::vector<Store::Change> changes;
  changes.push_back({key_of(checkpoint.actor), encode(checkpoint).bytes});
  return store.commit(changes);
}

Result<> erase_checkpoint(Store& store, const Address& actor) {
  return store.commit({{key_of(actor), std::nullopt}});
}

Result<std::vector<Checkpoint>> read_checkpoints(const Store& store) {
  const auto entries = store.scan(prefix);
  if (!entries) return tl::unexpected(entries.error());
  std::vector<Checkpoint> checkpoints;
  for (const auto& [key, bytes] : *entries) {
    auto checkpoint = decode<Checkpoint>(bytes);
    if (!checkpoint) return tl::unexpected(checkpoint.error().within("cannot read " + key));
    checkpoints.push_back(std::move(*checkpoint));
  }
  return checkpoints;
}

}  // namespace ferry::detail
