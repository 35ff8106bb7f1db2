#include "fsapi/session/detached/file_copy.hpp"

#include "actors/identity/keys.hpp"
#include "tests/simulation/seeds.hpp"

namespace ferry::test {
namespace {

using detail::FileChanges;
using detail::FileCopy;

std::span<const std::byte> bytes_of(const std::string& text) {
  return std::as_bytes(std::span(text));
}

std::string random_text(Dice& dice) {
  std::string text(1 + dice.below(20000), '\0');
  for (auto& each : text) each = static_cast<char>(1 + dice.below(100));
  return text;
}

void write_into(std::string& file, std::uint64_t offset, const std::string& text) {
  file.resize(std::max(file.size(), offset + text.size()));
  file.replace(offset, text.size(), text);
}

bool is_as_assumed(const std::string& file, const FileChanges& changes) {
  return changes.assumed_size.value_or(file.size()) == file.size() &&
         std::ranges::all_of(changes.assumed_bytes, [&](const FileChanges::Assumption& each) {
           const auto bytes =
               file.substr(std::min(each.range.begin, file.size()), each.range.size());
           return FileChanges::Assumption::of(each.range.begin, bytes) == each;
         });
}

std::string with_changes(std::string file, const FileChanges& changes) {
  if (changes.shortest) file.resize(*changes.shortest);
  for (const auto& [offset, bytes] : changes.writes) write_into(file, offset, bytes);
  if (changes.shortest) file.resize(changes.end);
  return file;
}

TEST(FileCopy, AnswersAsTheFileWouldAndItsChangesMakeTheSameFile) {
  std::size_t answered = 0;
  for_each_seed(300, [&](Dice& dice) {
    std::string committed = random_text(dice) + random_text(dice);
    std::string file = committed;
    FileCopy copy;
    const auto connected_steps = dice.below(20);
    for (std::uint64_t step = 0; step < 30; ++step) {
      const bool is_connected = step < connected_steps;
      const auto offset = dice.below(file.size() + 9000);
      const auto text = random_text(dice);
      const auto kind = dice.below(9);
      if (kind < 3) {
        const auto expected = file.substr(std::min(offset, file.size()), text.size());
        std::string read(text.size(), '?');
        if (is_connected) {
          copy.note_read(offset, bytes_of(expected));
        } else if (const auto count = copy.read(offset, std::as_writable_bytes(std::span(read)))) {
          require(read.substr(0, *count) == expected, "it read other bytes");
          ++answered;
        }
      } else if (kind == 3) {
        is_connected
            ? copy.note_size(file.size())
            : require(copy.size().value_or(file.size()) == file.size(), "it has another size");
      } else if (kind == 4) {
        copy.write(offset, bytes_of(text));
        write_into(file, offset, text);
      } else if (kind == 5) {
        copy.truncate(offset);
        file.resize(offset);
      } else if (kind == 6 && is_connected) {
        if (copy.note_append(file.size(), bytes_of(text))) file += text;
      } else if (kind == 7 && is_connected) {
        copy.commit();
        committed = file;
      } else {
        copy = FileCopy(copy.clean_bytes(), copy.changes());
      }
      require(is_as_assumed(committed, copy.changes()), "it assumes what is not so");
      require(with_changes(committed, copy.changes()) == file, "its changes make another file");
    }
  });
  EXPECT_TRUE(is_replay() || answered > 300);
}

TEST(FileCopy, AssumesWhatItHasAnswered) {
  FileCopy copy;
  copy.note_read(0, bytes_of("abc"));
  copy.note_size(3);
  EXPECT_FALSE(copy.is_dirty());
  std::array<std::byte, 8> buffer{};
  EXPECT_EQ(copy.read(0, buffer), 3);
  EXPECT_TRUE(is_as_assumed("abc", copy.changes()));
  EXPECT_FALSE(is_as_assumed("abd", copy.changes()));
  EXPECT_FALSE(is_as_assumed("abcd", copy.changes()));
}

TEST(FormatVersionOne, AFileCopyKeepsItsBytes) {
  const FileChanges changes{{{{1, 2}, 3}}, 4, 5, 6, {{7, "a"}}};
  EXPECT_EQ(detail::to_hex(encode(changes).bytes), "95919292010203040506919207c40161");
  const detail::CleanBytes clean{{{1, "b"}}, 2, 3};
  EXPECT_EQ(detail::to_hex(encode(clean).bytes), "93919201c401620203");
}

}  // namespace
}  // namespace ferry::test
