// The same work through each way that an unmodified program can reach a volume.
#include "tests/programs/device.hpp"
#include "tests/simulation/seeds.hpp"

namespace ferry::test {
namespace {

namespace fs = std::filesystem;

enum class Way : std::uint8_t { mount, run, exec, exec_by_preload };
constexpr std::array way_names{"Mount", "Run", "Exec", "ExecByPreload"};

class RealPrograms : public testing::TestWithParam<Way> {
 protected:
  void SetUp() override {
    if (GetParam() == Way::mount) need(Need::fuse);
    if (GetParam() == Way::exec) need(Need::fuse_in_namespace);
  }

  /// Runs `script` in the volume, and returns once all that it wrote is in `home`.
  Finished sh(const std::string& script) {
    if (GetParam() == Way::mount) {
      Mounted mounted(device);
      auto finished = mounted.sh(script);
      EXPECT_TRUE(ends_with(mounted.stop(), 0));
      return finished;
    }
    if (GetParam() == Way::run) {
      const auto mapped = outside / "not/there";
      return run(device.ferry("run") +
                 Words{"--map", mapped.string() + "=ferry://cloud/docs", "--"} +
                 shell(mapped, script));
    }
    return run(Words{"env", "-C", home.path()} + device.ferry("exec") +
               Words{GetParam() == Way::exec ? "--env=A=1" : "--preload", "--on", "cloud", "--"} +
               shell(home.path(), script));
  }

  [[nodiscard]] Finished at_home(const std::string& script) const {
    return run(shell(home.path(), script));
  }

  Scratch home;
  Scratch outside;
  Served cloud{{"--share", "docs=" + home.path().string(), "--allow-exec"}};
  Device device{cloud};
};

/// Where two transcripts first differ, with the calls before.
std::string first_difference(const std::string& expected, const std::string& actual) {
  if (expected == actual) return {};
  const auto at =
      static_cast<std::size_t>(std::ranges::mismatch(expected, actual).in1 - expected.begin());
  const auto line = expected.rfind('\n', at - 1) + 1;
  const auto start = line - std::min<std::size_t>(line, 500);
  return expected.substr(start, expected.find('\n', at) - start) + "\nbut:\n" +
         actual.substr(line, actual.find('\n', at) - line);
}

TEST_P(RealPrograms, RandomCallsGiveTheResultsAndErrorsOfALocalDisk) {
  std::string script;
  for_each_seed(6, [&](Dice& dice) {
    const auto seed = std::to_string(dice.any());
    script += "(mkdir " + seed + "; cd " + seed + "; " FERRY_TEST_OPERATIONS " " + seed + " 600)\n";
  });
  const std::string summary =
      "find . -mindepth 2 ! -type d -printf '%p %y %m %n %s %l\\n' -o -printf '%p %m\\n' | sort; "
      "find . -type f | sort | xargs cksum";
  const Scratch disk;
  const auto expected = run(shell(disk.path(), script));
  ASSERT_THAT(expected.out, testing::AllOf(testing::HasSubstr("Directory not empty"),
                                           testing::HasSubstr("Too many levels")));
  const auto actual = sh(script);
  ASSERT_TRUE(ends_with({actual.status, "", actual.err}, 0));
  EXPECT_TRUE(expected.out == actual.out) << first_difference(expected.out, actual.out);
  const auto left = [&](const fs::path& root) {
    return run(shell(root, "(" + summary + ") | grep /.*/")).out;
  };
  EXPECT_EQ(first_difference(left(disk.path()), left(home.path())), "");
}

TEST_P(RealPrograms, Git) {
  const std::string git =
      "git() { command git -c user.name=test -c user.email=test@localhost \"$@\"; }\n";
  EXPECT_TRUE(prints(sh(git + R"(
    git init -q -b main work && cd work && cp -r /usr/include/linux/netfilter* . && ln -s netfilter.h link
    git add . && git commit -qm first && git checkout -qb side
    echo side >>netfilter.h && git mv netfilter_arp moved && git commit -qam side && git checkout -q main
    echo main >new && git add new && git commit -qm main && git merge -q --no-edit side >/dev/null
    git gc -q && git fsck --strict && git clone -q . ../copy && git -C ../copy status --short
    git rev-list --count HEAD)"),
                     "4\n"));
  EXPECT_TRUE(prints(
      at_home("cd work; git fsck --strict; git status --short; tail -n1 ../copy/netfilter.h"),
      "side\n"));
}

TEST_P(RealPrograms, TarAndRsync) {
  ASSERT_TRUE(prints(run(shell(outside.path(), R"(
    mkdir -p tree/empty tree/locked && cd tree && cp -r /usr/include/linux/netfilter . && ln -s netfilter soft
    head -c 3000000 /dev/urandom >big && ln big hard && echo x >'odd name;#%' && echo y >locked/file
    setfattr -n user.tag -v red big && touch -d 2001-02-03 big && chmod 444 locked/file && mkfifo pipe)")),
                     ""));
  const auto tree = (outside / "tree").string();
  EXPECT_TRUE(prints(sh("tree=" + tree + R"(
    tar --xattrs -C "$tree" -cf all.tar . && mkdir untarred && tar --xattrs -C untarred -xpf all.tar
    tar -C untarred -df all.tar && tar -C untarred -czf again.tgz . && tar -C "$tree" -dzf again.tgz
    rsync -aHX "$tree/" synced && echo changed >>synced/big && rm synced/soft
    rsync -aHX --no-whole-file --delete untarred/ synced && rsync -aHXniO --checksum synced/ untarred)"),
                     ""));
  EXPECT_TRUE(prints(at_home("rsync -aHXniO --checksum " + tree +
                             "/ synced | grep -v '^.[fLS]..t' || true; "
                             "stat -c '%y %h' synced/big | cut -d' ' -f1,4; getfattr --only-values "
                             "-n user.tag synced/hard"),
                     "2001-02-03 2\nred"));
}

TEST_P(RealPrograms, MakeWithCcAndWhatItBuilt) {
  write_file(home / "Makefile",
             "app: main.o libpart.a\n\tcc -o $@ $^\nlibpart.a: src/part.o\n\tar rcs $@ $^\n"
             "check: app\n\t./app >result && ./script\nmain.o src/part.o: src/part.h\n");
  write_file(
      home / "main.c",
      "#include <stdio.h>\n#include \"src/part.h\"\nint main() { printf(\"%d\\n\", part()); }\n");
  write_file(home / "src/part.h", "int part(void);\n");
  write_file(home / "src/part.c", "int part(void) { return 41; }\n");
  write_file(home / "script", "#!/bin/sh -e\ncat result\n");
  fs::permissions(home / "script", fs::perms::owner_all);
  EXPECT_TRUE(prints(sh("make -s -j2 check; make -q app"), "41\n"));
  write_file(home / "src/part.c", "int part(void) { return 42; }\n");
  EXPECT_TRUE(prints(sh("make check | grep -c main.c || cat result"), "0\n42\n"));
  EXPECT_TRUE(prints(at_home("make -q app; ./app"), "42\n"));
}

TEST_P(RealPrograms, FioVerifies) {
  EXPECT_TRUE(ends_with(sh(R"(
    common='--verify=crc32c --verify_fatal=1 --verify_state_save=0 --size=4m --minimal'
    fio $common --name=random --rw=randwrite --bsrange=512-64k --numjobs=2 --fsync=32
    fio $common --name=pieces --rw=write --bs=1m --ioengine=vsync
    fio $common --name=aio --rw=randwrite --bs=16k --ioengine=posixaio --iodepth=4)"),
                        0));
  EXPECT_TRUE(ends_with(at_home("fio --verify=crc32c --verify_only --verify_state_save=0 --size=4m "
                                "--name=pieces --rw=write --bs=1m"),
                        0));
}

TEST_P(RealPrograms, TwoSqliteWritersLeaveAWholeDatabase) {
  EXPECT_TRUE(prints(sh(R"(
    sqlite3 db 'create table t(who, n)'
    writer() { (echo .timeout 60000; seq 40 | sed "s/.*/insert into t values($1, &);/") | sqlite3 -bail db; }
    writer 1 & writer 2; wait $!
    sqlite3 db 'vacuum; pragma integrity_check')"),
                     "ok\n"));
  EXPECT_TRUE(prints(at_home("sqlite3 db 'pragma integrity_check; select count(*) from t'; ls"),
                     "ok\n80\ndb\n"));
}

TEST_P(RealPrograms, ShellsAndEverydayToolsWorkAsOnALocalDisk) {
  const std::string script = R"sh(
    echo a >f; echo b >>f; /bin/echo c >>f; printf '%s\n' d e | tee -a f >/dev/null
    sed -i s/b/B/ f; sort -r <f >sorted; rev f; uniq sorted unique; awk 'NR == 2' unique; tac <f
    { read -r first; echo "$first"; head -n1; cat; } <f
    exec 5<>both; echo shared >&5; sh -c 'echo inherited >&5'; exec 5>&-; cat both /dev/stdin <f
    ls missing 2>errors || wc -l <errors
    mkdir -p "$PWD/d/e"
    (cd d/e; ln -s ../../f up; cat up; ls ..; basename "$(/bin/pwd)"; env -i cat up)
    touch -d '2001-02-03 04:05' ./*; chmod 640 f; ls -l f both; echo ./*; find . -type l; du -ab f
    mv d renamed; cp -r renamed copy; rm -r renamed; install -D f x/y/z; rm "$(mktemp -p .)"; ls -RF
    umask 077; : >private; stat -c %a private; stat -f -c %l .)sh";
  const Scratch disk;
  const auto expected = run(shell(disk.path(), script));
  ASSERT_TRUE(ends_with(expected, 0));
  const auto actual = sh(script);
  EXPECT_TRUE(prints(actual, expected.out)) << expected.out;
  EXPECT_EQ(actual.err, "");
}

TEST_P(RealPrograms, TheRestOfLibcWorks) {
  EXPECT_TRUE(prints(sh(R"(
    for name in copy aio streams directories inheritance locks threads private-mapping; do
      (mkdir $name; cd $name; )" FERRY_TEST_CALLS R"( $name)
    done)"),
                     ""));
}

TEST_P(RealPrograms, AFileRenamedOverAnEmptyOneWhileInFlightHasAllItsData) {
  EXPECT_TRUE(prints(
      sh("exec 3>x.part; seq 500000 >&3; : >x; mv x.part x; echo last >&3; wc -l <x"), "500001\n"));
  EXPECT_TRUE(prints(at_home("(seq 500000; echo last) | cmp - x; ls -A"), "x\n"));
}

TEST_P(RealPrograms, AnUnlinkedFileStaysReadableAndLeavesNothingBehind) {
  write_file(home / "d/cold", std::string(200'000, 'x'));
  EXPECT_TRUE(prints(sh("echo warm >d/new; exec 3<d/cold 4<d/new; rm d/*; ls -A d; wc -c <&3; cat "
                        "<&4; exec 3<&- 4<&-; rmdir d"),
                     "200000\nwarm\n"));
  EXPECT_TRUE(fs::is_empty(home.path()));
}

TEST_P(RealPrograms, AFileThatIsEmptiedAndExtendedHasZeros) {
  EXPECT_TRUE(prints(
      sh("seq 30000 >f; cat f >/dev/null; truncate -s 0 f; truncate -s 99999 f; tr -d '\\0' <f"),
      ""));
  EXPECT_EQ(read_file(home / "f"), std::string(99'999, '\0'));
}

TEST_P(RealPrograms, CopiesKeepHolesAndTimes) {
  ASSERT_TRUE(prints(at_home("truncate -s 1G sparse; echo middle | dd of=sparse bs=1M seek=500 "
                             "conv=notrunc status=none; "
                             "touch -d @1000000000.5 sparse"),
                     ""));
  EXPECT_TRUE(prints(sh("cp -p sparse copy; cp -p copy again; stat -c '%.1Y %s' again"),
                     "1000000000.5 1073741824\n"));
  EXPECT_TRUE(prints(at_home("stat -c %.1Y again; test $(stat -c %b again) -lt 1000; dd if=again "
                             "bs=1M skip=500 count=1 status=none | tr -d '\\0'"),
                     "1000000000.5\nmiddle\n"));
  EXPECT_LT(device.link.bytes(), 5'000'000U);
}

INSTANTIATE_TEST_SUITE_P(By, RealPrograms,
                         testing::Values(Way::mount, Way::run, Way::exec, Way::exec_by_preload),
                         [](const auto& info) { return way_names.at(info.index); });

}  // namespace
}  // namespace ferry::test
