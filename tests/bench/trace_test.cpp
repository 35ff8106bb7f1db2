#include "bench/traces/trace.hpp"

#include <gtest/gtest.h>

#include "bench/consistency/schedule.hpp"
#include "tests/support/scratch.hpp"

namespace ferry::bench {
namespace {

using detail::endless;
using Ranges = std::vector<detail::Range>;

const std::string header = "ferry-trace 1\n";

/// Takes lines of "THREAD CALL", and gives them all the same time.
std::string converted(std::initializer_list<std::string> lines) {
  std::string log;
  for (auto line : lines) log.append(line.insert(line.find(' '), "  17.000001")).append("\n");
  return format_trace(convert_strace(log, "/r")).substr(header.size());
}

std::string refusal_of(const std::string& text) {
  try {
    parse_trace(text);
    return "accepted";
  } catch (const std::runtime_error& error) {
    return error.what();
  }
}

std::string sides_of(const std::string& threads, Split split) {
  Trace trace{{{"a", 0}}};
  for (const unsigned char thread : threads) trace.events.push_back({.thread = thread});
  std::string sides;
  for (const auto& step : schedule(trace, split)) sides += step.side == cloud ? 'c' : 'd';
  return sides;
}

TEST(Trace, ReadsWhatItWritesAndSkipsComments) {
  const std::string body =
      "file 0 10 a b\n0 0 read 0 1 2\n5 1 write 0 3 4\n5 1 append 0 6\n9 0 truncate 0 7\n";
  EXPECT_EQ(format_trace(parse_trace(header + "# note\n\n" + body)), header + body);
}

TEST(Trace, NamesTheLineThatIsWrong) {
  EXPECT_EQ(refusal_of("ferry-trace 2\n"), "line 1: this program reads only \"ferry-trace 1\"");
  for (const char* line :
       {"5 0 read 1 0 1", "5 0 seek 0 0", "5 0 read 0 0", "5 0 read 0 0 -1", "5 0 read 0 0 1 2",
        "4 0 read 0 0 1", "file 2 0 b", "5 0 write 0 99999999999 1"}) {
    const auto refusal = refusal_of(header + "file 0 0 a\n5 0 read 0 0 1\n" + line);
    EXPECT_TRUE(refusal.starts_with("line 4: ")) << line << ": " << refusal;
  }
}

TEST(Trace, TheRecordingsAreValid) {
  for (const std::string name : {"git", "logger", "photos", "sqlite"}) {
    EXPECT_EQ(refusal_of(test::read_file(FERRY_RECORDINGS "/" + name + ".trace")), "accepted");
  }
}

TEST(Strace, FollowsOffsetsAndInfersTheFirstSize) {
  EXPECT_EQ(
      converted({
          R"(7 openat(AT_FDCWD</r>, "a", O_RDWR) = 3</r/a>)",
          R"(7 read(3</r/a>, "x\", y) = 1"..., 100) = 100)",
          R"(7 pread64(3</r/a>, "", 50, 400) = 20)",
          R"(7 writev(3</r/a>, [{iov_base="a", iov_len=1}, {iov_base="b", iov_len=1}], 2) = 2)",
          R"(7 lseek(3</r/a>, 8, SEEK_SET)     = 8)",
          R"(7 readv(3</r/a>, [{iov_base="", iov_len=3}, {iov_base="", iov_len=4}], 2) = 7)",
          R"(7 mmap(NULL, 9, PROT_READ, MAP_PRIVATE, 3</r/a>, 0x100) = 0x7f00)",
      }),
      "file 0 420 a\n0 0 read 0 0 100\n0 0 read 0 400 50\n0 0 write 0 100 2\n"
      "0 0 read 0 8 7\n0 0 read 0 256 9\n");
}

TEST(Strace, LeavesOutFailuresSignalsAndOtherFiles) {
  EXPECT_EQ(converted({
                R"(7 read(3</rest/a>, "", 9) = 9)",
                R"(7 write(1<pipe:[5]>, "</r/a>", 6) = 6)",
                R"(7 write(4</r/a>, "", 5) = -1 ENOSPC (No space left on device))",
                R"(7 --- SIGCHLD {si_signo=SIGCHLD} ---)",
                R"(7 write(4</r/a>, "", 2) = 2)",
                R"(7 +++ exited with 0 +++)",
            }),
            "file 0 0 a\n0 0 write 0 0 2\n");
  EXPECT_THROW(convert_strace("read(3, \"\", 9) = 9\n", "/r"), std::runtime_error);
}

TEST(Strace, JoinsACallThatAnotherThreadInterrupts) {
  const auto trace = convert_strace(
      "1 5.999990 read(3</r/a>,  <unfinished ...>\n"
      "2 5.999995 write(3</r/a>, \"abcd\", 4) = 4\n"
      "1 6.000015 <... read resumed>\"abcd\", 64) = 4\n",
      "/r/");
  EXPECT_EQ(format_trace(trace), header + "file 0 0 a\n0 0 write 0 0 4\n20 1 read 0 0 64\n");
}

TEST(Strace, SharesOffsetsThroughDupAndForkButNotThroughOpen) {
  EXPECT_EQ(converted({
                R"(7 creat("a", 0666) = 3</r/a>)",
                R"(7 dup2(3</r/a>, 1</dev/null>) = 1</r/a>)",
                R"(7 write(3</r/a>, "", 1) = 1)",
                R"(7 vfork( <unfinished ...>)",
                R"(8 write(1</r/a>, "", 2) = 2)",
                R"(8 close(3</r/a>) = 0)",
                R"(8 openat(AT_FDCWD</r>, "a", O_RDONLY) = 3</r/a>)",
                R"(7 <... vfork resumed>) = 8)",
                R"(7 write(3</r/a>, "", 3) = 3)",
                R"(8 read(3</r/a>, "", 4) = 4)",
            }),
            "file 0 0 a\n0 0 write 0 0 1\n0 1 write 0 1 2\n0 0 write 0 3 3\n0 1 read 0 0 4\n");
}

TEST(Strace, KeepsAFileThroughARenameAndStartsAnotherAfterAnUnlink) {
  EXPECT_EQ(converted({
                R"(7 openat(AT_FDCWD</r>, "d/new", O_RDWR|O_CREAT|O_EXCL, 0666) = 3</r/d/new>)",
                R"(7 write(3</r/d/new>, "", 5) = 5)",
                R"(7 chdir("d") = 0)",
                R"(7 rename("new", "../a") = 0)",
                R"(7 openat(AT_FDCWD</r/d>, "/r/a", O_RDONLY) = 4</r/a>)",
                R"(7 unlinkat(5</r>, "a", 0) = 0)",
                R"(7 creat("/r/a", 0666) = 6</r/a>)",
                R"(7 write(6</r/a>, "", 1) = 1)",
                R"(7 read(4</r/a>(deleted), "", 5) = 5)",
            }),
            "file 0 0 d/new\nfile 1 0 a\n0 0 write 0 0 5\n0 0 write 1 0 1\n0 0 read 0 0 5\n");
}

TEST(Strace, RecordsAppendsAndTruncation) {
  EXPECT_EQ(
      converted({
          R"(7 openat(AT_FDCWD</r>, "a", O_WRONLY|O_APPEND) = 3</r/a>)",
          R"(7 write(3</r/a>, "", 5) = 5)",
          R"(7 newfstatat(AT_FDCWD</r>, "a", {st_mode=S_IFREG|0644, st_size=25, ...}, 0) = 0)",
          R"(7 ftruncate(3</r/a>, 9) = 0)",
          R"(7 truncate("a", 4) = 0)",
          R"(7 openat(AT_FDCWD</r>, "a", O_WRONLY|O_TRUNC) = 4</r/a>)",
      }),
      "file 0 20 a\n0 0 append 0 5\n0 0 truncate 0 9\n0 0 truncate 0 4\n0 0 truncate 0 0\n");
}

TEST(Schedule, DealsWholeThreadsSoThatTheSidesAreEven) {
  EXPECT_EQ(sides_of("bacaabac", Split::thread), "cdcddcdc");
}

TEST(Schedule, SendsTheMiddleOfEachThreadToTheCloud) {
  EXPECT_EQ(sides_of("aaaaaaaaaabb", Split::procedure), "dddcccccdddc");
}

TEST(Schedule, HintsAtSharedBytesOnlyWhereATurnEnds) {
  const auto steps = schedule(parse_trace(header + "file 0 100 a\n"
                                                   "0 0 write 0 0 20\n"
                                                   "0 0 append 0 10\n"
                                                   "0 1 read 0 10 40\n"
                                                   "0 1 read 0 105 50\n"
                                                   "0 0 append 0 10\n"),
                              Split::thread);
  EXPECT_EQ(steps[0].next_read_elsewhere, Ranges{});
  EXPECT_EQ(steps[1].next_read_elsewhere, (Ranges{{10, 20}, {105, endless}}));
  EXPECT_EQ(steps[1].next_written_elsewhere, Ranges{});
  EXPECT_EQ(steps[3].next_written_elsewhere, (Ranges{{110, endless}}));
  EXPECT_EQ(steps[4].next_written_elsewhere, Ranges{});
}

}  // namespace
}  // namespace ferry::bench
