#pragma once

#include "actors/protocol/router.hpp"
#include "actors/recovery/incremental_state.hpp"
#include "tests/simulation/world/overlay.hpp"

namespace ferry::test {

inline std::string any_place(const Hardware& hardware) {
  if (hardware.pooling != Pooling::none && hardware.dice.percent(30)) return simulated_pool;
  return name_of(hardware.dice.below(node_count));
}

/// One instance of a task, run as an Activation runs it.
///
/// Each message is a word, which the task adds to its state and appends to its file. It answers
/// with how many words it then has. The word's first letter may ask for more, and the new word is
/// the old one after a dot:
///   t  tell the other task     c  call the other task, and also add its answer
///   s  tell itself             a  set a timer
///   r  call the other task with a reply handler, which adds the answer and only then answers
///   o  draw a number once, add it, and tell it to the other task
///   q  take more steps, each of which adds the word after its number
///   y  the same, and each step yields its word to the other task
/// A word that ends in ~ stays out of the file.
class Task : public std::enable_shared_from_this<Task> {
 public:
  using Then = std::function<void(const Reply&)>;
  static constexpr int steps_per_call = 4;

  struct Surroundings {
    const Life& life;
    Overlay& overlay;
    std::function<void(const std::function<void(Router&)>&)> step;
    std::function<void(const Instance*, Message, Then)> post;
    std::size_t ballast = 0;
    bool is_calm = false;
  };

  struct State {
    std::vector<std::string> words;
    std::string ballast;
    std::map<std::string, MessageId> postponed;  ///< By word.
    FERRY_FIELDS(words, ballast, postponed)
  };

  Task(Surroundings& around, const Instance& instance, bool is_new)
      : around_(around),
        dice_(around.life.hardware.dice),
        instance_(instance),
        incarnation_(instance.actor) {
    if (is_new) state = State{{}, std::string(around.ballast, 'b')};
  }

  void queue(Effect job) {
    if (std::holds_alternative<effect::Freeze>(job)) ++pauses_;
    jobs_.push_back(std::move(job));
    run_next();
  }

  /// Its running handler goes on.
  void doom() { incarnation_.end(); }

  void flush_when_doomed(const std::function<void()>& done) {
    later(5ms, [this, done] {
      around_.overlay.start(task_at(address()),
                            {{.kind = Operation::Kind::command, .action = Action::settle},
                             {},
                             [done](Overlay::Call&) { done(); }});
    });
  }

  void cut_off() { incarnation_.cut_off(); }
  [[nodiscard]] bool is_cut_off() const { return incarnation_.is_cut_off(); }

  [[nodiscard]] bool runs() const { return state && pauses_ == 0 && !incarnation_.is_over(); }
  [[nodiscard]] bool is_idle() const { return !busy_ && timers_.empty() && !next_step_; }
  [[nodiscard]] const Address& address() const { return instance_.actor; }

  std::optional<State> state;
  Epoch epoch = Epoch::first;

 private:
  using Done = std::function<void()>;

  struct NextStep {
    std::string word;
    int number = 1;
    FERRY_FIELDS(word, number)
  };

  struct ReplyArguments {
    std::string reply;
    std::string word;
    FERRY_FIELDS(reply, word)
  };

  void later(Duration longest, Done event) {
    around_.life.after(dice_.up_to(longest),
                       [self = shared_from_this(), event = std::move(event)] { event(); });
  }

  void host(const std::function<void(Host&)>& input) {
    around_.step([&](Router& router) {
      if (const auto use = incarnation_.take_home_file_use())
        router.failover().used_home_files(instance_, *use);
      input(router.host());
    });
  }

  void run_next() {
    if (busy_ || jobs_.empty() || incarnation_.is_over()) return;
    busy_ = true;
    later(2ms, [this] {
      const auto job = std::move(jobs_.front());
      jobs_.pop_front();
      std::visit([&](const auto& each) { run(each); }, job);
    });
  }

  [[nodiscard]] bool may_fire_timers() const { return runs() && !replaying_ && !next_step_; }

  void end_job() {
    busy_ = false;
    for (const auto& [id, timer] : timers_) {
      if (!may_fire_timers() || !armed_.insert(id).second) continue;
      later(timer.remaining, [this, id = id] {
        armed_.erase(id);
        queue(effect::Fire{{}, id});
      });
    }
    run_next();
  }

  void run(const effect::Activate& activate) {
    const auto& snapshot = activate.image->snapshot;
    epoch = activate.epoch;
    replaying_ = activate.replays;
    std::optional<Error> refusal;
    if (around_.life.hardware.index != device && !around_.is_calm && dice_.percent(5)) {
      refusal = Error(Errc::unknown_type, "a simulated refusal");
    } else {
      state = value_or_throw(decode<State>(value_or_throw(saved_state_.restore(snapshot)).bytes));
      timers_started_ = snapshot.timers_started;
      for (const auto& timer : snapshot.timers) timers_[timer.id] = timer;
      if (snapshot.next_step)
        next_step_ = value_or_throw(decode<NextStep>(snapshot.next_step->arguments));
    }
    host([&](Host& here) { here.activated(instance_, refusal); });
    end_job();
  }

  void run(const effect::Deliver& deliver) {
    if (!runs()) return end_job();
    host([&](Host& here) { here.begin(instance_, 0, Skip::no); });
    if (deliver.message->handler == stop_handler) {
      return flush([this] {
        host([&](Host& here) {
          here.handled(instance_, {}, around_.life.now());
          here.ended(instance_);
        });
      });
    }
    if (next_step_) return take_step(deliver);
    if (deliver.message->handler == "replied") return take_reply(*deliver.message);
    const auto& word = deliver.message->arguments.bytes;
    take(word, [this, deliver, word] {
      if (word[0] == 'q' || word[0] == 'y') next_step_ = {word};
      if (word[0] == 'r') state->postponed[word] = deliver.message->id;
      end_turn(deliver, word);
    });
  }

  [[nodiscard]] Payload position_of(const std::string& word) const {
    return {std::to_string(std::ranges::find(state->words, word) - state->words.begin()), {}};
  }

  void end_turn(const effect::Deliver& deliver, const std::string& word) {
    bool goes_on = false;
    host([&](Host& here) {
      const auto now = around_.life.now();
      if (!around_.is_calm && dice_.percent(5)) {
        here.request_move(instance_, dice_.percent(30) ? "" : any_place(around_.life.hardware));
      }
      if (next_step_) {
        goes_on = here.stepped(instance_, now);
      } else if (word[0] == 'r') {
        here.postpone(instance_, deliver.message->id, now);
      } else {
        here.handled(instance_, position_of(word), now);
      }
    });
    if (!goes_on) return end_job();
    replaying_ = false;
    later(2ms, [this, deliver] { run(deliver); });
  }

  void take_step(const effect::Deliver& deliver) {
    const auto step = *next_step_;
    const auto& message = *deliver.message;
    require(message.arguments.bytes == step.word || message.handler == "step",
            "a message came between two steps");
    const auto numbered = std::to_string(step.number) + step.word;
    add(numbered, [this, deliver, step, numbered] {
      if (step.word[0] == 'y') around_.post(&instance_, to_other("." + numbered), nullptr);
      next_step_ = {step.word, step.number + 1};
      if (step.number == steps_per_call) next_step_.reset();
      end_turn(deliver, step.word);
    });
  }

  void take_reply(const Message& message) {
    const auto arguments = value_or_throw(decode<ReplyArguments>(message.arguments.bytes));
    const auto reply = value_or_throw(decode<PackedResult>(arguments.reply));
    const auto word = arguments.word;
    require(!reply.error, "a task's call failed");
    require(state->postponed.contains(word), "a reply came twice, or before its call");
    add("<" + reply.result.bytes + word, [this, word] {
      const auto call = state->postponed.extract(word).mapped();
      host([&](Host& here) {
        here.handled(instance_, {}, around_.life.now());
        here.answer_postponed(instance_, call, position_of(word), around_.life.now());
      });
      end_job();
    });
  }

  /// One with no instance is from the task's own alarm.
  void run(const effect::Fire& fire) {
    const bool is_live = fire.instance.number == 0;
    if (is_live && (!may_fire_timers() || !timers_.contains(fire.timer))) return end_job();
    require(timers_.contains(fire.timer), "a replay fired a timer that was not set");
    const auto timer = std::move(timers_.extract(fire.timer).mapped());
    host([&](Host& here) { here.begin(instance_, fire.timer, Skip::no); });
    take(timer.arguments.bytes, [this] {
      host([&](Host& here) { here.fired(instance_, around_.life.now()); });
      end_job();
    });
  }

  void run(const effect::Freeze& /*freeze*/) {
    const auto since = around_.life.now();
    flush([this, since] {
      Result<Snapshot> snapshot =
          Snapshot{.type = "simulated", .version = 1, .timers_started = timers_started_};
      saved_state_.save(encode(*state), *snapshot, true);
      for (const auto& [id, timer] : timers_) snapshot->timers.push_back(timer);
      if (next_step_) snapshot->next_step = {SavedStep{"step", encode(*next_step_).bytes}};
      if (!around_.is_calm && dice_.percent(3)) snapshot = fail(Errc::handler_failed, "it refuses");
      host([&](Host& here) { here.frozen(instance_, snapshot, since); });
      end_job();
    });
  }

  void run(const effect::Thaw& thaw) {
    saved_state_.settle(thaw.epoch != epoch);
    epoch = thaw.epoch;
    --pauses_;
    end_job();
  }

  void run(const effect::GoLive& /*go_live*/) {
    replaying_ = false;
    end_job();
  }

  template <class Other>
  void run(const Other& /*effect*/) {
    require(false, "a task was given an effect that is not for it");
  }

  [[nodiscard]] Message to_other(const std::string& word) const {
    return {.to = address_of_task(1 - task_at(address())), .handler = "add", .arguments = {word}};
  }

  /// `then` gets the answer, unless this instance has ended first.
  void call(Message message, const std::function<void(const std::string&)>& then) {
    around_.post(&instance_, std::move(message),
                 [self = shared_from_this(), then](const Reply& reply) {
                   require(!reply.error || self->incarnation_.is_over(), "a task's call failed");
                   if (!reply.error) then(reply.result.bytes);
                 });
  }

  /// As run_once() does it.
  void draw_once(const std::function<void(const std::string&)>& then) {
    const auto draw = [this, then](const std::string& recalled) {
      if (!recalled.empty()) return then(recalled);
      const auto number = std::to_string(dice_.below(1'000'000));
      call({.to = address(), .handler = std::string(once_handler), .arguments = {number}},
           [then, number](const std::string&) { then(number); });
    };
    if (!replaying_ && !is_cut_off()) return draw({});
    call({.to = address(), .handler = std::string(recall_handler)}, draw);
  }

  void take(const std::string& word, const Done& done) {
    add(word, [this, word, done] {
      auto message = to_other("." + word);
      const char kind = word[0];
      if (kind == 's') message.to = address();
      if (kind == 'r') {
        message.reply_handler = {
            std::make_shared<const ReplyHandler>(ReplyHandler{"replied", 1, encode(word)})};
      }
      if (kind == 't' || kind == 's' || kind == 'r') around_.post(&instance_, message, nullptr);
      if (kind == 'a') {
        ++timers_started_;
        timers_[timers_started_] = {timers_started_, 4s, "add", message.arguments};
      }
      if (kind == 'c')
        return call(message, [this, done](const auto& answer) { add("=" + answer, done); });
      if (kind != 'o') return done();
      draw_once([this, word, done](const std::string& number) {
        around_.post(&instance_, to_other(".=" + number + word), nullptr);
        add("=" + number, done);
      });
    });
  }

  void add(const std::string& word, const Done& done) {
    state->words.push_back(word);
    const bool is_slow = !around_.is_calm && !replaying_ && dice_.percent(2);
    later(is_slow ? 2 * peer_timeout : 5ms, [this, word, done] {
      if (word.ends_with('~')) return done();
      if (incarnation_.is_cut_off()) {
        incarnation_.note_failure();
        return done();
      }
      incarnation_.note_write();
      has_written_ = true;
      use_file({.kind = Operation::Kind::append}, word + ";", done);
    });
  }

  void flush(const Done& done) {
    if (!std::exchange(has_written_, false) || around_.life.hardware.index == device) return done();
    use_file({.kind = Operation::Kind::command, .action = Action::settle}, "", done);
  }

  void use_file(Operation operation, const std::string& bytes, const Done& done) {
    operation.author = {task_key(address()), epoch};
    operation.task = &incarnation_;
    around_.overlay.start(
        task_at(address()),
        {operation, bytes, [self = shared_from_this(), done](Overlay::Call& call) {
           auto& incarnation = self->incarnation_;
           if (!*call.operation.result) incarnation.note_failure();
           require(call.operation.result->has_value() || incarnation.is_over() ||
                       incarnation.is_cut_off(),
                   "a task lost its file");
           done();
         }});
  }

  Surroundings& around_;
  Dice& dice_;
  Instance instance_;
  Incarnation incarnation_;
  std::deque<Effect> jobs_;
  IncrementalState saved_state_;
  std::map<std::uint64_t, Timer> timers_;
  std::set<std::uint64_t> armed_;
  std::uint64_t timers_started_ = 0;
  std::optional<NextStep> next_step_;
  int pauses_ = 0;
  bool busy_ = false;
  bool replaying_ = false;
  bool has_written_ = false;
};

}  // namespace ferry::test
