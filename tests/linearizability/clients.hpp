// Actors that make random calls and note them. Their nodes share this process, so the notes go
// straight to one journal, with times from one clock.
#pragma once

#include <mutex>

#include "ferry/ferry.hpp"
#include "tests/linearizability/checker.hpp"
#include "tests/linearizability/directory_model.hpp"
#include "tests/linearizability/file_model.hpp"

namespace ferry::test {

template <class Call>
class Journal {
 public:
  static Journal& shared() {
    static Journal journal;
    return journal;
  }

  /// `perform` fills in the call's result.
  template <class Perform>
  void record(std::size_t client, Call call, Perform perform) {
    const auto began = std::chrono::steady_clock::now().time_since_epoch();
    perform(call);
    const auto ended = std::chrono::steady_clock::now().time_since_epoch();
    const std::lock_guard lock(mutex_);
    history_.push_back({client, began, ended, std::move(call)});
  }

  History<Call> take() {
    const std::lock_guard lock(mutex_);
    return std::exchange(history_, {});
  }

 private:
  std::mutex mutex_;
  History<Call> history_;
};

inline void perform(File& file, Scale scale, FileCall& call) {
  switch (call.kind) {
    case FileCall::Kind::read_at:
      call.bytes = scale.reduce(file.read_at(call.offset * scale.run, call.size * scale.run));
      return;
    case FileCall::Kind::write_at:
      return file.write_at(call.offset * scale.run, scale.enlarge(call.bytes));
    case FileCall::Kind::append:
      call.offset = scale.reduce(file.append(scale.enlarge(call.bytes)));
      return;
    case FileCall::Kind::truncate:
      return file.truncate(call.size * scale.run);
    case FileCall::Kind::size:
      call.size = scale.reduce(file.size());
      return;
    case FileCall::Kind::stat:
      call.size = scale.reduce(file.stat().size);
  }
}

inline void perform(const Directory& directory, DirectoryCall& call) {
  const std::string name{call.name};
  switch (call.kind) {
    case DirectoryCall::Kind::create:
      return directory.open(name, O_WRONLY | O_CREAT | O_EXCL, call.permissions).close();
    case DirectoryCall::Kind::rename:
      return directory.rename(name, {call.new_name}, IfExists::replace);
    case DirectoryCall::Kind::rename_if_free:
      return directory.rename(name, {call.new_name}, IfExists::fail);
    case DirectoryCall::Kind::remove:
      return directory.remove(name);
    case DirectoryCall::Kind::exists:
      if (!directory.exists(name)) call.outcome = DirectoryCall::Outcome::missing;
      return;
    case DirectoryCall::Kind::list:
      for (const auto& entry : directory.list()) {
        call.listing[entry.name.front()] = entry.status.permissions;
      }
  }
}

struct FileClient {
  std::size_t number = 0;
  File file;
  std::size_t run = 1;

  void work(std::uint64_t seed, int calls) {
    for (Dice dice(seed); calls > 0; --calls) {
      Journal<FileCall>::shared().record(number, FileCall::random(dice),
                                         [&](FileCall& call) { perform(file, {run}, call); });
    }
  }
  MSGPACK_DEFINE_MAP(number, file, run);
};
FERRY_ACTOR(FileClient, "test.file_client", 1, work);

struct DirectoryClient {
  std::size_t number = 0;
  Directory directory;

  void work(std::uint64_t seed, int calls) const {
    const auto attempt = [&](DirectoryCall& call) {
      try {
        perform(directory, call);
      } catch (const Error& error) {
        if (error.code() != Errc::not_found && error.code() != Errc::already_exists) throw;
        call.outcome = error.code() == Errc::not_found ? DirectoryCall::Outcome::missing
                                                       : DirectoryCall::Outcome::taken;
      }
    };
    for (Dice dice(seed); calls > 0; --calls) {
      Journal<DirectoryCall>::shared().record(number, DirectoryCall::random(dice), attempt);
    }
  }
  MSGPACK_DEFINE_MAP(number, directory);
};
FERRY_ACTOR(DirectoryClient, "test.directory_client", 1, work);

}  // namespace ferry::test
