#include "offload/pool/finder.hpp"

#include "actors/runtime/system_actor.hpp"

namespace ferry::detail::pool {

void serve_finder(Runtime& runtime, std::function<TaskLocation(const Address&)> find) {
  static const ActorType type{"ferry.finder", 1};
  auto answer = [find = std::move(find)](const Payload& message) {
    const auto actors = read_message<std::vector<Address>>(message);
    if (actors.size() > most_searched_at_once)
      throw Error(Errc::limit, "too many tasks are sought");
    std::vector<TaskLocation> found;
    found.reserve(actors.size());
    for (const auto& actor : actors) found.push_back(find(actor));
    return encode(found);
  };
  runtime.spawn(type, std::make_unique<SystemActor>(std::move(answer), "it stays with its node"),
                {.thread_class = ThreadClass::system,
                 .well_known = static_cast<std::uint64_t>(Service::finder),
                 .is_listed = false});
}

}  // namespace ferry::detail::pool
