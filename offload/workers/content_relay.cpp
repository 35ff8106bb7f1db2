#include "offload/workers/content_relay.hpp"

#include "actors/runtime/promise.hpp"
#include "actors/runtime/runtime.hpp"
#include "actors/runtime/system_actor.hpp"

namespace ferry::detail {
namespace {

/// Bounds the size of a message.
constexpr std::size_t entries_per_request = 64;

struct Get {
  std::vector<ContentHash> keys;
  FERRY_FIELDS(keys)
};
struct Put {
  std::vector<content::Entry> entries;
  FERRY_FIELDS(entries)
};
struct IsEmpty {
  FERRY_FIELDS()
};
using StoreRequest = std::variant<Get, Put, IsEmpty>;

template <class Item, class Visit>
void in_batches(const std::vector<Item>& items, const Visit& visit) {
  for (std::span rest(items); !rest.empty();) {
    const auto batch = rest.first(std::min(rest.size(), entries_per_request));
    visit(std::vector<Item>(batch.begin(), batch.end()));
    rest = rest.subspan(batch.size());
  }
}

class RelayedStore final : public content::ContentStore {
 public:
  RelayedStore(Runtime& runtime, const Address& server) : runtime_(runtime), server_(server) {}

  std::vector<std::string> get(const std::vector<ContentHash>& keys) override {
    std::vector<std::string> values;
    in_batches(keys, [&](const std::vector<ContentHash>& batch) {
      auto found = ask<std::vector<std::string>>(Get{batch});
      found.resize(batch.size());
      std::ranges::move(found, std::back_inserter(values));
    });
    return values;
  }
  void put(const std::vector<content::Entry>& entries) override {
    in_batches(entries,
               [&](std::vector<content::Entry> batch) { ask<bool>(Put{std::move(batch)}); });
  }
  bool is_empty() override { return ask<bool>(IsEmpty{}); }

 private:
  template <class Answer>
  Answer ask(const StoreRequest& request) {
    const auto promise = runtime_.request(nullptr, message_to(server_, request));
    const auto& reply = *promise->wait();
    return reply ? decode<Answer>(reply->bytes).value_or(Answer()) : Answer();
  }

  Runtime& runtime_;
  Address server_;
};

}  // namespace

Instance serve_content_store(Runtime& runtime, std::shared_ptr<content::ContentStore> store) {
  static const ActorType type{"ferry.content", 1};
  auto handle = [store = std::move(store)](const Payload& arguments) {
    const auto cases = Overloaded{[&](const Get& get) {
                                    if (get.keys.size() > entries_per_request)
                                      malformed("it asks for too many entries");
                                    return encode(store->get(get.keys));
                                  },
                                  [&](const Put& put) {
                                    store->put(put.entries);
                                    return encode(true);
                                  },
                                  [&](const IsEmpty&) { return encode(store->is_empty()); }};
    return std::visit(cases, read_message<StoreRequest>(arguments));
  };
  return runtime.spawn(type,
                       std::make_unique<SystemActor>(std::move(handle), "it stays with its disk"),
                       {.thread_class = ThreadClass::system, .is_listed = false});
}

std::shared_ptr<content::ContentStore> content_store_at(Runtime& runtime, const Address& server) {
  return std::make_shared<RelayedStore>(runtime, server);
}

}  // namespace ferry::detail
