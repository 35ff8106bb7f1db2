// Follows names, descriptors and offsets as the kernel did, to learn which bytes each call touched.
#include <deque>
#include <filesystem>
#include <memory>
#include <stdexcept>

#include "bench/traces/strace_calls.hpp"
#include "bench/traces/trace.hpp"

namespace ferry::bench {
namespace {

struct Inode {
  std::string name;
  std::optional<std::size_t> number;  ///< In the trace, from its first event on.
  std::uint64_t first_size = 0;
  std::uint64_t size = 0;
  std::uint64_t appended = 0;
  bool size_is_known = false;

  /// The log does not say how large a file was at the start; what calls return gives it away.
  void reaches(std::uint64_t end) {
    if (size_is_known || end <= size) return;
    first_size = end - appended;
    size = end;
  }
};

/// What dup() and fork() share.
struct OpenFile {
  Inode* inode = nullptr;
  std::uint64_t offset = 0;
  bool appends = false;
};

struct Process {
  std::map<std::uint64_t, std::shared_ptr<OpenFile>> descriptors;
  std::string directory;
};

/// The sum of the numbers that follow each `label`.
std::uint64_t sum_of(std::string_view label, std::string_view text) {
  std::uint64_t sum = 0;
  for (auto at = text.find(label); at != text.npos; at = text.find(label, at + 1)) {
    sum += number_in(text.substr(at + label.size()));
  }
  return sum;
}

class Converter {
 public:
  explicit Converter(const std::string& root)
      : root_((std::filesystem::path(root) / "").lexically_normal()) {}

  void follow(const Call& call) {
    auto& process = processes_[call.thread];
    if (!process) process = std::make_shared<Process>(Process{{}, root_});
    process_ = process.get();
    if (call.argument(0).starts_with("AT_FDCWD<")) process->directory = path_in(call.argument(0));

    if (call.starts_thread()) {
      processes_[number_in(call.result)] =
          call.mentions("CLONE_FILES") ? process : std::make_shared<Process>(*process);
    } else if (call.name.starts_with("open") || call.name == "creat") {
      open(call);
    } else if (call.name == "mmap") {
      if (const auto file = opened(call.argument(4))) {
        add(call, *file->inode, Verb::read, number_in(call.argument(5)),
            number_in(call.argument(1)));
      }
    } else if (const auto file = opened(call.argument(0));
               !file || !follow_descriptor(call, file)) {
      follow_names(call);
    }
  }

  Trace finish() {
    for (const auto& inode : used_) trace_.files.push_back({inode->name, inode->first_size});
    return std::move(trace_);
  }

 private:
  void open(const Call& call) {
    process_->descriptors.erase(number_in(call.result));
    const auto file = opened(call.result);
    if (!file) return;
    const std::size_t flags = call.name == "open" ? 1 : 2;
    file->appends = call.mentions("O_APPEND", flags);
    auto& inode = *file->inode;
    if (call.name == "creat" || call.mentions("O_TRUNC", flags)) {
      if (inode.size > 0) add(call, inode, Verb::truncate, 0, 0);
      inode.size_is_known = true;
    }
    if (call.mentions("O_EXCL", flags)) inode.size_is_known = true;
  }

  bool follow_descriptor(const Call& call, const std::shared_ptr<OpenFile>& file) {
    const auto& name = call.name;
    const auto result = number_in(call.result);
    if (name == "read" || name == "readv") {
      file->offset = read(call, *file->inode, file->offset);
    } else if (name.starts_with("pread")) {
      read(call, *file->inode, number_in(call.argument(3)));
    } else if (name.starts_with("write")) {
      file->offset = write(call, *file, file->offset);
    } else if (name.starts_with("pwrite")) {
      write(call, *file, number_in(call.argument(3)));
    } else if (name == "lseek") {
      file->offset = result;
      if (call.argument(1) == "0" && call.mentions("SEEK_END", 2)) file->inode->reaches(result);
    } else if (name == "fstat" || (name == "newfstatat" && call.argument(1) == "\"\"")) {
      file->inode->reaches(sum_of("st_size=", call.argument(name == "fstat" ? 1 : 2)));
    } else if (name == "ftruncate") {
      add(call, *file->inode, Verb::truncate, number_in(call.argument(1)), 0);
    } else if (name.starts_with("dup") || call.argument(1).starts_with("F_DUPFD")) {
      process_->descriptors[result] = file;
    } else if (name == "fcntl" && call.argument(1) == "F_SETFL") {
      file->appends = call.mentions("O_APPEND", 2);
    } else if (name == "close") {
      process_->descriptors.erase(number_in(call.argument(0)));
    } else {
      return false;
    }
    return true;
  }

  void follow_names(const Call& call) {
    const auto& name = call.name;
    if (name == "chdir") {
      process_->directory = path(call, 0);
    } else if (name == "fchdir") {
      process_->directory = path_in(call.argument(0));
    } else if (name.starts_with("unlink")) {
      names_.erase(path(call, 0));
    } else if (name == "newfstatat" && call.mentions("S_IFREG", 2)) {
      if (auto* inode = named(path(call, 0))) inode->reaches(sum_of("st_size=", call.argument(2)));
    } else if (name == "truncate") {
      if (auto* inode = named(path(call, 0))) {
        add(call, *inode, Verb::truncate, number_in(call.argument(1)), 0);
      }
    } else if (name.starts_with("rename") || name.starts_with("link")) {
      auto* inode = named(path(call, 0));
      if (name.starts_with("rename")) names_.erase(path(call, 0));
      names_[path(call, 1)] = inode;
    }
  }

  /// These two return the offset after the call.
  std::uint64_t read(const Call& call, Inode& inode, std::uint64_t offset) {
    const auto count = number_in(call.result);
    const auto asked = call.name.find('v') == std::string::npos
                           ? number_in(call.argument(2))
                           : sum_of("iov_len=", call.argument(1));
    if (count > 0) inode.reaches(offset + count);
    add(call, inode, Verb::read, offset, std::max(asked, count));
    return offset + count;
  }

  std::uint64_t write(const Call& call, const OpenFile& file, std::uint64_t offset) {
    const auto count = number_in(call.result);
    auto& inode = *file.inode;
    if (file.appends) offset = inode.size;
    add(call, inode, file.appends ? Verb::append : Verb::write, offset, count);
    if (file.appends) inode.appended += count;
    inode.size = std::max(inode.size, offset + count);
    return offset + count;
  }

  void add(const Call& call, Inode& inode, Verb verb, std::uint64_t offset, std::uint64_t length) {
    if (verb == Verb::truncate) {
      inode.size = offset;
      inode.size_is_known = true;
    } else if (length == 0) {
      return;
    }
    if (!inode.number) {
      inode.number = used_.size();
      used_.push_back(&inode);
    }
    if (trace_.events.empty()) start_ = call.time;
    // The log's clock is the wall clock, which can step back.
    latest_ = std::max(latest_, call.time - start_);
    const auto thread = threads_.try_emplace(call.thread, threads_.size()).first->second;
    trace_.events.push_back({latest_, thread, verb, *inode.number, offset, length});
  }

  /// The first or second path of a call, made absolute.
  [[nodiscard]] std::string path(const Call& call, std::size_t which) const {
    const bool has_directories = call.name.ends_with("at") || call.name.ends_with("at2");
    auto base = has_directories ? path_in(call.argument(2 * which)) : std::string();
    if (base.empty()) base = process_->directory;
    const auto name = path_in(call.argument(has_directories ? 2 * which + 1 : which));
    return (std::filesystem::path(base) / name).lexically_normal();
  }

  /// These two return null for what is outside the root.
  Inode* named(const std::string& path) {
    if (!path.starts_with(root_)) return nullptr;
    auto& inode = names_[path];
    if (!inode) inode = &inodes_.emplace_back(Inode{path.substr(root_.size())});
    return inode;
  }

  std::shared_ptr<OpenFile> opened(std::string_view descriptor) {
    const auto path = path_in(descriptor);
    if (descriptor.starts_with('"') || descriptor.starts_with("AT_") || !path.starts_with(root_)) {
      return nullptr;
    }
    auto& file = process_->descriptors[number_in(descriptor)];
    if (!file) file = std::make_shared<OpenFile>(OpenFile{named(path)});
    return file;
  }

  std::string root_;
  std::map<std::uint64_t, std::shared_ptr<Process>> processes_;  ///< By thread.
  Process* process_ = nullptr;                                   ///< Of the call at hand.
  std::deque<Inode> inodes_;
  std::map<std::string, Inode*> names_;
  std::vector<const Inode*> used_;
  std::map<std::uint64_t, std::uint64_t> threads_;
  std::chrono::microseconds start_{0};
  std::chrono::microseconds latest_{0};
  Trace trace_;
};

}  // namespace

Trace convert_strace(std::string_view log, const std::string& root) {
  Converter converter(root);
  for (const auto& call : parse_calls(log)) converter.follow(call);
  auto trace = converter.finish();
  if (trace.events.empty()) {
    throw std::runtime_error("the log has no read or write below " + root +
                             " (record it with strace -f -ttt -y -o LOG, and check --root)");
  }
  return trace;
}

}  // namespace ferry::bench
