#include "actors/recovery/rehome.hpp"

#include "actors/recovery/incremental_state.hpp"

namespace ferry::detail {

Result<std::vector<Store::Entry>> read_task_entries(const Store& store, const Address& task) try {
  std::vector<Store::Entry> entries;
  for (const auto& prefix :
       {header_key(task), checkpoint_key(task), layers_of(task), journal_of(task)})
    std::ranges::move(value_or_throw(store.scan(prefix)), std::back_inserter(entries));
  return entries;
} catch (const Error& error) {
  return tl::unexpected(error);
}

std::vector<Store::Change> erase_task_entries(const Address& task) {
  return {{header_key(task)},
          {checkpoint_key(task)},
          Store::erase_all(layers_of(task)),
          Store::erase_all(journal_of(task))};
}

// An app's state can be read only by its own code. But an id is 16 bytes that occur nowhere by
// chance, and the ids of one device pack to the same length, so the bytes can be replaced where
// they stand.
Result<std::vector<Store::Entry>> rehome(std::vector<Store::Entry> entries, const Address& task,
                                         const NodeId& new_home) {
  if (task.home == new_home) return entries;
  const auto old_id = encode(task.home).bytes;
  const auto new_id = encode(new_home).bytes;
  if (old_id.size() != new_id.size()) return fail(Errc::corrupt, "its home's id is malformed");

  // A delta may hold only a part of an id, so the layers become one first.
  Snapshot layered;
  const auto is_layer = [&](const Store::Entry& entry) {
    return entry.first.starts_with(layers_of(task));
  };
  const auto first_layer = std::ranges::find_if(entries, is_layer);
  if (first_layer == entries.end()) return fail(Errc::corrupt, "its state is missing");
  auto first_key = first_layer->first;
  for (auto& entry : entries) {
    if (is_layer(entry))
      layered.layers.push_back(std::make_shared<const std::string>(std::move(entry.second)));
  }
  auto state = IncrementalState().restore(layered);
  if (!state) return tl::unexpected(state.error());
  std::erase_if(entries, is_layer);
  entries.emplace_back(std::move(first_key), std::move(state->bytes));

  for (auto& [key, bytes] : entries) {
    if (key.find(key_part(task)) == std::string::npos) continue;
    for (auto at = bytes.find(old_id); at != std::string::npos; at = bytes.find(old_id, at + 1))
      bytes.replace(at, old_id.size(), new_id);
  }
  return entries;
}

}  // namespace ferry::detail
