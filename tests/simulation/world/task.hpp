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
/// A word that ends in ~ stays out of the file.
class Task : public std::enable_shared_from_this<Task> {
 public:
  using Then = std::function<void(const Reply&)>;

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
    FERRY_FIELDS(words, ballast)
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

  void cut_off() { incarnation_.cut_off(); }
  [[nodiscard]] bool is_cut_off() const { return incarnation_.is_cut_off(); }

  [[nodiscard]] bool runs() const { return state && pauses_ == 0 && !incarnation_.is_over(); }
  [[nodiscard]] bool is_idle() const { return !busy_ && timers_.empty(); }
  [[nodiscard]] const Address& address() const { return instance_.actor; }

  std::optional<State> state;
  Epoch epoch = Epoch::first;

 private:
  using Done = std::function<void()>;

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

  void end_job() {
    busy_ = false;
    for (const auto& [id, timer] : timers_) {
      if (!runs() || replaying_ || !armed_.insert(id).second) continue;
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
    const auto position = std::to_string(state->words.size());
    take(deliver.message->arguments.bytes, [this, position] {
      host([&](Host& here) {
        if (!around_.is_calm && dice_.percent(5)) {
          here.request_move(instance_, dice_.percent(30) ? "" : any_place(around_.life.hardware));
        }
        here.handled(instance_, Payload{position, {}}, around_.life.now());
      });
      end_job();
    });
  }

  /// One with no instance is from the task's own alarm.
  void run(const effect::Fire& fire) {
    const bool is_live = fire.instance.number == 0;
    if (is_live && (!runs() || replaying_ || !timers_.contains(fire.timer))) return end_job();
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

  void take(const std::string& word, const Done& done) {
    add(word, [this, word, done] {
      const auto other = address_of_task(1 - task_at(address()));
      Message message{
          .to = word[0] == 's' ? address() : other, .handler = "add", .arguments = {"." + word}};
      if (word[0] == 't' || word[0] == 's') around_.post(&instance_, message, nullptr);
      if (word[0] == 'a') {
        ++timers_started_;
        timers_[timers_started_] = {timers_started_, 4s, "add", message.arguments};
      }
      if (word[0] != 'c') return done();
      around_.post(&instance_, message,
                   [self = shared_from_this(), word, done](const Reply& reply) {
                     require(!reply.error || self->incarnation_.is_over(), "a task's call failed");
                     if (!reply.error) self->add("=" + reply.result.bytes, done);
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
  int pauses_ = 0;
  bool busy_ = false;
  bool replaying_ = false;
  bool has_written_ = false;
};

}  // namespace ferry::test
