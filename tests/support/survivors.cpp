#include "tests/support/survivors.hpp"

#include "tests/support/process.hpp"

namespace ferry::test {

int Scribe::next() {
  file.append(std::to_string(++written) + "\n");
  return written;
}

void Scribe::run_to(int last, int pause_microseconds) {
  if (written >= last) return;
  next();
  // Both ways of going on by itself must survive.
  if (written % 2 == 0) {
    this_actor::self<Scribe>().tell<&Scribe::run_to>(last, pause_microseconds);
  } else {
    this_actor::after<&Scribe::run_to>(2 * std::chrono::microseconds(pause_microseconds), last,
                                       pause_microseconds);
  }
}

void Scribe::next_and_checkpoint() {
  next();
  this_actor::checkpoint();
}

int Worker::ask(const Ref<Probe>& other, int number) {
  const auto answer = other.call<&Probe::add>(number).get();
  note(std::to_string(answer));
  return answer;
}

void Worker::ask_often(const Ref<Probe>& other, int count, const std::string& gate) {
  Probe().wait_for_file(gate);
  for (int number = 0; number < count; ++number) ask(other, number);
  std::ofstream(gate + ".done").flush();
}

void Worker::shout(const std::string& from, const std::string& to, const std::string& gate) {
  if (directory.exists(to)) return note("skipped");
  auto text = directory.open(from).read(1 << 20);
  for (auto& letter : text) letter = static_cast<char>(std::toupper(letter));
  auto part = directory.open("part", O_WRONLY | O_CREAT | O_EXCL);
  part.write(text);
  part.close();
  directory.rename("part", to, IfExists::fail);
  directory.remove(from);
  Probe().wait_for_file(gate);
  note("shouted");
}

void Worker::wait_for_cancel(const std::string& path) {
  write_file(path, "");
  note(eventually(this_actor::is_cancelled) ? "cancelled" : "not cancelled");
}

void Worker::crash(const std::string& path) {
  note("crashing");
  std::ofstream(path, std::ios::app) << "crash\n";
  ::raise(SIGKILL);
}

void Worker::watch(const Ref<Probe>& other) const { this_actor::monitor<&Worker::on_end>(other); }

void Worker::on_end(const Ref<Probe>& other, const std::string& failure) {
  note(other.id() + " ended: " + failure);
}

void Worker::toil(int milliseconds) const {
  if (this_actor::where() == "home")
    std::this_thread::sleep_for(std::chrono::milliseconds(milliseconds));
}

}  // namespace ferry::test
