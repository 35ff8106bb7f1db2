#include "actors/recovery/incremental_state.hpp"

#include "actors/base/limits.hpp"
#include "persistence/coding/delta.hpp"

namespace ferry::detail {
namespace {

StateLayer layer_of(std::string bytes) {
  return std::make_shared<const std::string>(std::move(bytes));
}

StateLayer if_large(const StateLayer& state) {
  return state->size() >= limits::least_layered_bytes ? state : nullptr;
}

}  // namespace

Result<Payload> IncrementalState::restore(const Snapshot& snapshot) {
  const auto& layers = snapshot.layers;
  if (layers.empty() || layers.size() > limits::layers) {
    return fail(Errc::corrupt, "its state is missing");
  }
  auto state = layers.front();
  std::size_t delta_bytes = 0;
  for (auto delta = layers.begin() + 1; delta != layers.end(); ++delta) {
    auto changed = apply_delta(*state, **delta, limits::message_bytes);
    if (!changed) return tl::unexpected(changed.error().within("cannot read its state"));
    state = layer_of(std::move(*changed));
    delta_bytes += (*delta)->size();
  }
  if (!is_system_type(snapshot.type)) committed_ = {if_large(state), layers.size(), delta_bytes};
  return Payload{*state, snapshot.remote_refs};
}

void IncrementalState::save(Payload state, Snapshot& snapshot, bool may_add_layer) {
  const auto whole = layer_of(std::move(state.bytes));
  snapshot.remote_refs = std::move(state.remote_refs);
  snapshot.layers = {whole};
  if (!may_add_layer) return;
  offered_ = {if_large(whole)};
  if (!committed_.state || !offered_.state || committed_.layers >= limits::layers) return;

  auto delta = make_delta(*committed_.state, *whole);
  if (!delta || committed_.delta_bytes + delta->size() > whole->size() / 2) return;
  offered_ = {whole, committed_.layers + 1, committed_.delta_bytes + delta->size()};
  snapshot.layers = {layer_of(std::move(*delta))};
  snapshot.adds_layers = true;
}

void IncrementalState::settle(bool is_committed) {
  if (is_committed) committed_ = offered_;
  offered_ = {};
}

}  // namespace ferry::detail
