#include "tests/support/actors.hpp"

#include "tests/support/process.hpp"

namespace ferry::test {

int Probe::add(int number) {
  numbers.push_back(number);
  return static_cast<int>(numbers.size());
}

int Probe::count(int number) {
  if (number != in_order) {
    throw std::logic_error("got " + std::to_string(number) + " for " + std::to_string(in_order));
  }
  ++in_order;
  return process();
}

int Probe::process() const { return ::getpid(); }

void Probe::fail(bool as_ferry_error) const {
  if (as_ferry_error) throw Error::from_errno(ENOSPC, "cannot go on");
  throw std::out_of_range("the probe gave up");
}

TimerId Probe::add_later(int milliseconds, int number) {
  return this_actor::after<&Probe::add>(std::chrono::milliseconds(milliseconds), number);
}

void Probe::wait_for_file(const std::string& path) const {
  write_file(path + ".waiting", "");
  if (!eventually([&] { return std::filesystem::exists(path); })) throw std::runtime_error(path);
}

int Probe::pass_on(std::vector<Ref<Probe>> chain) const {
  if (chain.empty()) return 0;
  const auto next = chain.back();
  chain.pop_back();
  return 1 + next.call<&Probe::pass_on>(chain).get();
}

void Probe::wait_for_itself() const { this_actor::self<Probe>().call<&Probe::process>().get(); }

void Probe::count_while_moving(const Ref<Probe>& target, int next, int end,
                               std::vector<std::string> nodes) const {
  for (int burst = 0; burst < 5 && next < end; ++burst) target.tell<&Probe::count>(next++);
  if (next == end) return;
  std::rotate(nodes.begin(), nodes.begin() + 1, nodes.end());
  this_actor::move_to(nodes.front());
  this_actor::self<Probe>().tell<&Probe::count_while_moving>(target, next, end, nodes);
}

void Probe::before_save() const {
  if (refuses_to_leave) throw std::runtime_error("it likes it here");
}

std::string Clerk::read_at(std::uint64_t at, std::size_t size) const {
  return file.read_at(at, size);
}

std::size_t Clerk::hash_rest() {
  std::string all;
  for (std::string piece; !(piece = file.read(4096)).empty();) all += piece;
  return std::hash<std::string>()(all);
}

Ref<Clerk> Clerk::hire() { return this_actor::spawn<Clerk>(std::move(file)); }

std::string Clerk::read_line() {
  std::string line;
  FileStream stream(file);
  std::getline(stream, line);
  return line;
}

std::vector<std::string> Clerk::list(const std::string& path) const {
  std::vector<std::string> entries;
  for (const auto& [name, status] : directory.list(path)) {
    entries.push_back(name + (status.type == FileType::regular ? ":" + std::to_string(status.size)
                              : status.type == FileType::directory ? "/"
                                                                   : "@"));
  }
  return entries;
}

void Clerk::rename(const std::string& from, const std::string& to, bool replace) const {
  directory.rename(from, to, replace ? IfExists::replace : IfExists::fail);
}

}  // namespace ferry::test
