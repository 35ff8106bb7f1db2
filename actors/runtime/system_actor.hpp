#pragma once

#include <algorithm>
#include <functional>

#include "actors/wire/frames.hpp"

namespace ferry::detail {

/// An actor of the file layer, whose messages are all of one type.
class SystemActor final : public Behavior {
 public:
  using Handler = std::function<Payload(const Payload&)>;

  SystemActor(Handler handler, std::function<Payload()> save)
      : handler_(std::move(handler)), save_(std::move(save)) {}

  /// `why_it_stays` is the answer to a request to move it.
  SystemActor(Handler handler, const char* why_it_stays)
      : SystemActor(std::move(handler), [why_it_stays]() -> Payload {
          throw Error(Errc::invalid_argument, why_it_stays);
        }) {}

  Payload handle(std::string_view name, const Payload& arguments) override {
    if (!name.empty() || !handler_) throw Error(Errc::denied, "that actor takes no such message");
    return handler_(arguments);
  }

  Payload save() override { return save_(); }

 private:
  Handler handler_;
  std::function<Payload()> save_;
};

/// Decodes a message. Each RemoteRef in it is taken from `payload.remote_refs`.
template <class Content>
Content read_message(const Payload& payload) {
  return value_or_throw(decode<Content>(payload.bytes, [&](const Address& address) {
    const auto found = std::ranges::find(payload.remote_refs, address, &RefTarget::address);
    if (found == payload.remote_refs.end()) malformed("a remote reference is missing");
    return *found;
  }));
}

template <class Content>
Message message_to(const Address& system_actor, const Content& content) {
  return {.to = system_actor, .arguments = encode(content)};
}

}  // namespace ferry::detail
