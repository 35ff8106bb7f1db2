// usage: ferry-test-calls CASE
// Uses parts of libc in the current directory that no common program shows. It names what fails.
#include <aio.h>
#include <dirent.h>
#include <fcntl.h>
#include <glob.h>
#include <poll.h>
#include <spawn.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <cstring>
#include <cwchar>
#include <filesystem>
#include <fstream>
#include <iostream>
#include <map>
#include <memory>
#include <source_location>
#include <thread>
#include <vector>

namespace {

void check(bool holds, std::source_location where = std::source_location::current()) {
  if (holds) return;
  std::cerr << "line " << where.line() << " fails; errno: " << std::strerror(errno) << '\n';
  std::_Exit(1);
}

std::string content_of(const char* path) {
  std::string text;
  std::getline(std::ifstream(path), text, '\0');
  return text;
}

int create(const char* path, std::string_view text) {
  const int file = ::open(path, O_RDWR | O_CREAT | O_TRUNC, 0644);
  check(::write(file, text.data(), text.size()) == std::ssize(text));
  return file;
}

int status_of(pid_t child) {
  int status = 0;
  check(::waitpid(child, &status, 0) == child);
  return status;
}

template <class Code>
bool holds_in_a_child(Code code) {
  const pid_t child = ::fork();
  if (child == 0) std::_Exit(code() ? 0 : 1);
  return status_of(child) == 0;
}

void copy_from_an_open_file() {
  const int from = create("from", "not yet closed");
  const int to = create("to", "");
  off_t offset = 4;
  check(::copy_file_range(from, &offset, to, nullptr, 100, 0) == 10 && offset == 14);
  check(content_of("to") == "yet closed");
}

void asynchronous_io() {
  aiocb request{.aio_fildes = 99};
  request.aio_sigevent.sigev_notify = SIGEV_NONE;
  check(::aio_fsync(O_SYNC, &request) == -1 && errno == EBADF);
  std::string text = "XY";
  request.aio_fildes = create("file", "abcd");
  request.aio_buf = text.data();
  request.aio_nbytes = text.size();
  request.aio_offset = 1;
  const aiocb* waited = &request;
  check(::aio_write(&request) == 0 && ::aio_suspend(&waited, 1, nullptr) == 0 &&
        ::aio_return(&request) == 2);
  check(::aio_fsync(O_SYNC, &request) == 0 && ::aio_suspend(&waited, 1, nullptr) == 0 &&
        ::aio_error(&request) == 0);
  check(content_of("file") == "aXYd");
}

using Stream = std::unique_ptr<FILE, int (*)(FILE*)>;

Stream owned(FILE* stream) {
  if (stream == nullptr) throw std::system_error(errno, std::generic_category());
  return {stream, std::fclose};
}

void streams() {
  std::array<char, 16> line{};
  auto file = owned(std::fopen("file", "w+"));
  check(std::fputs("one\ntwo\n", file.get()) >= 0 && std::fseek(file.get(), 4, SEEK_SET) == 0);
  check(std::fgets(line.data(), line.size(), file.get()) != nullptr && std::ftell(file.get()) == 8);
  struct stat status{};
  check(::fstat(::fileno(file.get()), &status) == 0 && status.st_size == 8);
  file = owned(std::fopen("file", "a"));
  check(std::ftell(file.get()) == 8 && std::fputs("3", file.get()) >= 0);
  check(!Stream(std::fopen("file", "wx"), std::fclose) && errno == EEXIST);
  const int descriptor = ::open("file", O_RDONLY);
  file = owned(descriptor >= 0 ? ::fdopen(descriptor, "r") : nullptr);
  check(std::fgetwc(file.get()) == L'o');
  check(std::freopen("file", "r", stdin) != nullptr && std::getchar() == 'o');
  check(std::freopen("out", "w", stdout) != nullptr && std::puts("printed") >= 0 &&
        std::fflush(stdout) == 0);
  check(content_of("file") == "one\ntwo\n3" && content_of("out") == "printed\n");
}

void directories() {
  namespace fs = std::filesystem;
  fs::create_directories("top/deep");
  std::ofstream("top/b.txt") << "b";
  fs::copy_file("top/b.txt", "top/a.txt");
  fs::create_directory_symlink("top/deep", "short");
  glob_t found{};
  check(::glob("top/*.txt", 0, nullptr, &found) == 0 && found.gl_pathc == 2);
  dirent** entries = nullptr;
  check(::scandir("top", &entries, nullptr, ::alphasort) == 5 &&
        std::strcmp(entries[3]->d_name, "b.txt") == 0);
  const auto start = fs::current_path();
  check(fs::canonical("short/../a.txt") == start / "top/a.txt");
  const int back = ::open(".", O_RDONLY | O_DIRECTORY);
  fs::current_path("short");
  fs::rename(start / "top", start / "moved");
  check(fs::current_path() == start / "moved/deep" && content_of("../a.txt") == "b");
  check(::fchdir(back) == 0 && fs::remove_all("moved") == 4);
}

void inheritance() {
  const int file = create("file", "parent ");
  check(holds_in_a_child([&] { return ::write(file, "child ", 6) == 6; }));
  check(::lseek(file, 0, SEEK_CUR) == 13 && ::mkdir("below", 0777) == 0);
  posix_spawn_file_actions_t actions;
  ::posix_spawn_file_actions_init(&actions);
  ::posix_spawn_file_actions_adddup2(&actions, file, STDOUT_FILENO);
  ::close(create("input", "spawned"));
  ::posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "input", O_RDONLY, 0);
  ::posix_spawn_file_actions_addchdir_np(&actions, "below");
  std::array<std::string, 3> words{"sh", "-c", "cat; : >made"};
  const std::array<char*, 4> command{words[0].data(), words[1].data(), words[2].data()};
  pid_t child = 0;
  check(::posix_spawnp(&child, "sh", &actions, nullptr, command.data(), nullptr) == 0 &&
        status_of(child) == 0);
  check(content_of("file") == "parent child spawned" && ::access("below/made", F_OK) == 0);
  pollfd wait{file, POLLIN, 0};
  check(::poll(&wait, 1, -1) == 1);
}

void locks() {
  const int file = create("file", "0123456789");
  const auto can_lock = [](off_t start) {
    struct flock lock{F_WRLCK, SEEK_SET, start, 2};
    return ::fcntl(::open("file", O_RDWR), F_SETLK, &lock) == 0;
  };
  check(can_lock(2) && can_lock(3));
  check(holds_in_a_child([&] {
    struct flock asked{F_RDLCK, SEEK_SET, 0, 0};
    return !can_lock(4) && can_lock(5) && ::fcntl(file, F_GETLK, &asked) == 0 && asked.l_start == 2;
  }));
  check(can_lock(5));  // It ended with the child.
  ::close(::open("file", O_RDONLY));
  check(holds_in_a_child([&] { return can_lock(2); }));

  const int other = ::open("file", O_RDONLY);
  check(::flock(file, LOCK_EX) == 0 && ::flock(other, LOCK_SH | LOCK_NB) == -1 &&
        errno == EWOULDBLOCK);
  const std::jthread closer([&] { ::close(file); });
  check(::flock(other, LOCK_SH) == 0);
}

void threads() {
  const int log = ::open("log", O_WRONLY | O_CREAT | O_APPEND, 0644);
  {
    std::vector<std::jthread> writers(4);
    for (auto& writer : writers) {
      writer = std::jthread([&] {
        for (int i = 0; i < 100; ++i) check(::write(log, "whole\n", 6) == 6);
      });
    }
  }
  check(content_of("log").size() == 2400 && content_of("log").find("ww") == std::string::npos);
}

void private_mapping() {
  const int file = create("file", std::string(5000, 'a') + "end");
  auto* bytes =
      static_cast<char*>(::mmap(nullptr, 907, PROT_READ | PROT_WRITE, MAP_PRIVATE, file, 4096));
  check(bytes != MAP_FAILED && std::string_view(bytes + 903) == "aend");
  // NOLINTNEXTLINE(clang-analyzer-core.FixedAddressDereference): check() has ended it
  bytes[904] = 'X';
  check(content_of("file").ends_with("aend"));
}

void shared_mapping() {
  auto* bytes =
      static_cast<char*>(::mmap(nullptr, 3, PROT_WRITE, MAP_SHARED, create("file", "abc"), 0));
  check(bytes != MAP_FAILED);
  // NOLINTNEXTLINE(clang-analyzer-core.FixedAddressDereference): check() has ended it
  bytes[1] = 'X';
  check(::munmap(bytes, 3) == 0 && content_of("file") == "aXc");
}

}  // namespace

int main(int count, char** arguments) try {
  const std::map<std::string, void (*)()> cases{{"copy", copy_from_an_open_file},
                                                {"aio", asynchronous_io},
                                                {"streams", streams},
                                                {"directories", directories},
                                                {"inheritance", inheritance},
                                                {"locks", locks},
                                                {"threads", threads},
                                                {"private-mapping", private_mapping},
                                                {"shared-mapping", shared_mapping}};
  cases.at(count > 1 ? arguments[1] : "")();
  return 0;
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
