#include "tests/authoring/path_actors.hpp"

#include <sqlite3.h>

#include <csignal>

#include "tests/support/process.hpp"

namespace ferry::test {
namespace {

std::string output_of(const std::string& script, const std::string& argument) {
  const auto finished = run({"sh", "-c", "exec 2>&1\n" + script, argument});
  return finished.out;
}

void append(const std::filesystem::path& path, const std::string& text) {
  std::ofstream(path, std::ios::app) << text;
}

}  // namespace

std::string shell_in(const Directory& folder, const std::string& script) {
  return output_of("cd \"$0\" || exit\n" + script, folder.local_path());
}

std::string shell_on(const File& file, const std::string& script) {
  return output_of(script, file.local_path());
}

std::vector<std::string> PathUser::alternate() {
  std::vector<std::string> seen;
  for (const auto& path : {file.local_path(), folder.local_path() / "file"}) {
    const int descriptor = ::open(path.c_str(), O_RDWR | O_CLOEXEC);
    for (const std::string_view text : {"one", "two"}) {
      std::string read(3, '?');
      file.write_at(0, text);
      if (::pread(descriptor, read.data(), 3, 0) == 3) seen.push_back(read);
      if (::pwrite(descriptor, text.data(), 1, 2) == 1) seen.push_back(file.read_at(0, 3));
    }
    ::close(descriptor);
  }
  return seen;
}

bool PathUser::lock(const std::string& name) {
  auto* stream = std::fopen((folder.local_path() / name).c_str(), "r+e");
  if (stream == nullptr) throw Error::from_errno(errno, "cannot open " + name);
  held.reset(stream, [](std::FILE* open) { std::fclose(open); });
  struct flock whole{.l_type = F_WRLCK};
  return ::fcntl(::fileno(stream), F_SETLK, &whole) == 0;
}

std::string PathUser::sql(const std::string& name, const std::string& statements) {
  if (!held) {
    sqlite3* opened = nullptr;
    sqlite3_open((folder.local_path() / name).c_str(), &opened);
    held.reset(opened, sqlite3_close);
  }
  auto* database = static_cast<sqlite3*>(held.get());
  std::string rows;
  const auto add_row = [](void* text, int, char** values, char**) {
    *static_cast<std::string*>(text) += std::string(*values) + '\n';
    return 0;
  };
  const int status = sqlite3_exec(database, statements.c_str(), add_row, &rows, nullptr);
  return status == SQLITE_OK ? rows : sqlite3_errmsg(database);
}

std::string PathUser::shell(const std::string& script) const { return shell_in(folder, script); }

void PathUser::append_three_ways() {
  const auto path = folder.local_path();
  append(path / "always", "x");
  this_actor::once([&] { append(path / "once", "x"); });
  file.write("x");
}

void PathUser::crash_holding(const std::string& name) const {
  std::ofstream stream(folder.local_path() / name);
  stream << "written" << std::flush;
  std::raise(SIGSEGV);
}

}  // namespace ferry::test
