#pragma once

#include <functional>

#include "actors/wire/frames.hpp"

namespace ferry::detail {

/// An actor of the file layer, whose messages are all of one type.
class SystemActor final : public Behavior {
 public:
  using Handler = std::function<Payload(const Payload&)>;

  /// `why_it_stays` is the answer to a request to move it.
  SystemActor(Handler handler, const char* why_it_stays)
      : handler_(std::move(handler)), why_it_stays_(why_it_stays) {}

  Payload handle(std::string_view name, const Payload& arguments) override {
    if (!name.empty() || !handler_) throw Error(Errc::denied, "that actor takes no such message");
    return handler_(arguments);
  }

  Payload save() override { throw Error(Errc::invalid_argument, why_it_stays_); }

 private:
  Handler handler_;
  const char* why_it_stays_;
};

template <class Message>
Letter letter_to(const Address& system_actor, const Message& message) {
  return {.to = system_actor, .arguments = encode(message)};
}

}  // namespace ferry::detail
