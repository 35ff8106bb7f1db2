// What a Deputy remembers of one task.
#include <algorithm>

#include "actors/directory/pool/deputy.hpp"

namespace ferry::detail {

void Deputy::Ward::keep(const LetterPtr& letter) {
  letters.try_emplace(letter->id, Arrival{++arrivals, letter});
  dossier.descent.has_talked |= Stamps::is_of_recorded_task(letter->id);
}

ImagePtr Deputy::Ward::completed(const Image& image) const {
  auto whole = std::make_shared<Image>(image);
  auto& snapshot = whole->snapshot;
  if (std::exchange(snapshot.adds_layers, false))
    snapshot.layers.insert(snapshot.layers.begin(), root.begin(), root.end());
  for (auto& letter : whole->mailbox) {
    if (const auto kept = letters.find(letter->id); kept != letters.end())
      letter = kept->second.letter;
  }
  return whole;
}

void Deputy::Ward::advance() {
  dossier.image = std::exchange(handed_over, nullptr);
  dossier.is_ahead = true;
  dossier.script.clear();
  dossier.wish = std::exchange(handover, {})->wish.value_or("");
  std::ranges::move(std::exchange(answers, {}), std::back_inserter(dossier.answers));
  bytes = 0;

  const Inbox inbox(*dossier.image);
  std::set<LetterId> queued;
  for (const auto& letter : dossier.image->mailbox) queued.insert(letter->id);
  std::erase_if(letters, [&](const auto& entry) {
    return inbox.has_passed(entry.first) && !queued.contains(entry.first);
  });
}

std::vector<LetterPtr> Deputy::Ward::letters_to_come() const {
  const Inbox inbox(*dossier.image);
  std::map<std::uint64_t, LetterPtr> by_arrival;
  for (const auto& [id, arrival] : letters) {
    if (!inbox.has_passed(id)) by_arrival[arrival.number] = arrival.letter;
  }
  std::vector<LetterPtr> in_order;
  in_order.reserve(by_arrival.size());
  for (auto& [number, letter] : by_arrival) in_order.push_back(std::move(letter));
  return in_order;
}

}  // namespace ferry::detail
