#include "tests/api/random_caller.hpp"

#include <array>
#include <random>

namespace ferry::test {
namespace {

constexpr std::size_t most_open_files = 3;

std::string summary_of(const FileStatus& status) {
  if (status.type != FileType::regular) return std::to_string(static_cast<int>(status.type));
  return std::to_string(status.size) + " bytes, mode " + std::to_string(status.permissions);
}

std::string digest_of(const std::string& bytes) {
  return std::to_string(bytes.size()) + " bytes, " +
         std::to_string(std::hash<std::string>()(bytes));
}

class Calls {
 public:
  Calls(RandomCaller& caller, std::uint64_t seed)
      : directory_(caller.directory), files_(caller.files), random_(seed) {}

  std::string make_one() {
    line_.clear();
    try {
      const auto kind = below(12);
      if (kind < 3) {
        use_names();
      } else if (kind >= 10) {
        lock();
      } else if (kind < 6 || files_.empty()) {
        open();
      } else {
        use_file(below(files_.size()));
      }
    } catch (const Error& error) {
      line_ += ": errno " + std::to_string(error.os_error());
    }
    return line_;
  }

 private:
  std::uint64_t below(std::uint64_t bound) { return random_() % bound; }

  std::string path() {
    const auto name = [&] { return std::string(1, static_cast<char>('a' + below(4))); };
    const auto first = name();
    return below(4) > 0 ? first : first + "/" + name();
  }

  std::string bytes() {
    const auto size = 1 + below(below(4) == 0 ? 100'000 : 100);
    std::string filled(size, static_cast<char>('a' + below(26)));
    return filled;
  }

  void use_names() {
    const auto one = path();
    const auto two = path();
    switch (below(9)) {
      case 0:
        line_ = "mkdir " + one;
        return directory_.make_directory(one);
      case 1:
      case 2:
        line_ = "remove " + one;
        return directory_.remove(one);
      case 3:
      case 4:
        line_ = "rename " + one + " " + two;
        return directory_.rename(one, two);
      case 5:
        line_ = "symlink " + one + " " + two;
        return directory_.make_symlink(one, two);
      case 6:
        line_ = "stat " + one;
        line_ += ": " + summary_of(directory_.stat(one));
        return;
      default:
        line_ = "list";
        for (const auto& [name, status] : directory_.list()) {
          line_ += " " + name + " (" + summary_of(status) + ")";
        }
    }
  }

  void open() {
    constexpr std::array modes{O_RDONLY,
                               O_RDWR,
                               O_RDWR | O_CREAT,
                               O_RDWR | O_CREAT | O_EXCL,
                               O_RDWR | O_CREAT | O_TRUNC,
                               O_RDWR | O_CREAT | O_APPEND};
    const auto name = path();
    const int flags = modes.at(below(modes.size()));
    const auto data = bytes();
    const bool keeps = below(2) == 0;
    line_ = "open " + name + " " + std::to_string(flags);
    auto file = directory_.open(name, flags);
    if (flags == O_RDONLY) {
      line_ += ": " + digest_of(file.read(1 << 20));
    } else {
      file.write(data);
    }
    if (keeps) files_.push_back(std::move(file));
    if (files_.size() > most_open_files) files_.erase(files_.begin());
  }

  void lock() {
    const auto name = "lock " + std::to_string(below(2));
    const auto mode = below(2) == 0 ? LockMode::shared : LockMode::exclusive;
    const auto offset = below(4);
    line_ = name;
    auto& file = locked_.emplace_back(directory_.open(name, O_RDWR | O_CREAT));
    const bool is_taken = offset == 0 ? file.try_lock(mode) : file.try_lock_range(offset, 2, mode);
    line_ += is_taken ? ": taken" : ": busy";
    if (locked_.size() > most_open_files) locked_.erase(locked_.begin());
  }

  void use_file(std::size_t index) {
    auto& file = files_[index];
    const auto offset = below(1000);
    const auto data = bytes();
    line_ = file.name();
    switch (below(8)) {
      case 0:
        line_ += " truncate";
        return file.truncate(offset);
      case 1:
        line_ += " append";
        line_ += ": " + std::to_string(file.append(data));
        return;
      case 2:
      case 3:
        line_ += " write";
        return file.write(data);
      case 4:
        line_ += " size: " + std::to_string(file.size());
        return;
      case 5:
        line_ += " close";
        file.close();
        files_.erase(files_.begin() + static_cast<std::ptrdiff_t>(index));
        return;
      default:
        line_ += " read: " + digest_of(file.read_at(offset, 1 << 20));
    }
  }

  Directory& directory_;
  std::vector<File>& files_;
  /// These end with the handler, as a replay does not get back a lock that was given up.
  std::vector<File> locked_;
  std::mt19937_64 random_;
  std::string line_;
};

}  // namespace

std::vector<std::string> RandomCaller::make_calls(std::uint64_t seed, int count) {
  Calls calls(*this, seed);
  std::vector<std::string> lines(static_cast<std::size_t>(count));
  for (auto& line : lines) line = calls.make_one();
  return lines;
}

}  // namespace ferry::test
