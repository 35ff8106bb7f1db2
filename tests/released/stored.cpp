#include "tests/released/stored.hpp"

#include <fmt/core.h>
#include <rocksdb/db.h>
#include <sys/stat.h>

namespace ferry::test {
namespace {

namespace fs = std::filesystem;
namespace type = msgpack::type;

const fs::path fixtures = FERRY_SOURCE_DIR "/tests/released/stored";

std::string output_of(const Words& command) {
  const auto finished = run(command);
  if (finished.status != 0) throw std::runtime_error(command.at(1) + " failed: " + finished.err);
  return finished.out;
}

void check(const rocksdb::Status& status) {
  if (!status.ok()) throw std::runtime_error(status.ToString());
}

/// Nothing unless all of `bytes` is one MessagePack array or map.
std::optional<msgpack::object_handle> as_record(const std::string& bytes) try {
  std::size_t end = 0;
  const auto most = bytes.size();
  auto parsed = msgpack::unpack(bytes.data(), bytes.size(), end, nullptr, nullptr,
                                msgpack::unpack_limit(most, most, most, most, most));
  if (end != bytes.size() || (parsed->type != type::ARRAY && parsed->type != type::MAP)) return {};
  return parsed;
} catch (const msgpack::unpack_error&) {
  return {};
}

std::string packed(const msgpack::object& object) {
  msgpack::sbuffer buffer;
  msgpack::pack(buffer, object);
  return {buffer.data(), buffer.size()};
}

}  // namespace

Words releases() {
  Words names;
  for (const auto& each : fs::directory_iterator(fixtures)) names.push_back(each.path().filename());
  std::ranges::sort(names);
  return names;
}

std::string as_name(std::string text) {
  std::ranges::replace_if(text, [](unsigned char each) { return std::isalnum(each) == 0; }, '_');
  return text;
}

Stored::Stored(const std::string& release, const std::string& name, Addresses addresses)
    : addresses_(std::move(addresses)) {
  output_of({"tar", "--extract", "--no-same-owner", "--same-permissions", "--directory",
             top_.path(), "--file", fixtures / release / (name + ".tar.zst")});
  manifest_ = nlohmann::json::parse(read_file(top_ / "fixture.json"));
  new_texts_[manifest_["root"]] = fs::canonical(top_.path());
  for (const auto& [server, old] : manifest_["addresses"].items()) {
    if (!addresses_.contains(server)) addresses_[server] = reserved_address();
    new_texts_[old] = addresses_[server];
  }
  find_new_identities();
  for (const auto& entry : fs::directory_iterator(top_.path())) {
    const auto& node = entry.path();
    if (!exists(node / "ferry.toml")) continue;
    write_file(node / "ferry.toml", relocated_text(read_file(node / "ferry.toml")));
    relocate_store(node / "store");
  }
}

void Stored::find_new_identities() {
  for (const auto& file : manifest_["files"]) {
    const auto path = top_ / file["path"].get<std::string>();
    struct statx status{};
    if (::statx(AT_FDCWD, path.c_str(), AT_SYMLINK_NOFOLLOW, STATX_INO | STATX_BTIME, &status) != 0)
      throw std::runtime_error("the fixture lacks " + path.string());
    const auto born = status.stx_btime.tv_sec * 1'000'000'000 + status.stx_btime.tv_nsec;
    const Identity now{status.stx_ino, (status.stx_mask & STATX_BTIME) != 0 ? born : 0};
    new_identities_[{file["inode"], file["born"]}] = now;
    if (path.parent_path().filename() == "kept")
      fs::rename(path, path.parent_path() / fmt::format("{}-{}", now.inode, now.born));
  }
}

void Stored::relocate_store(const fs::path& path) const {
  // Opening it to write replays its write-ahead log, which is left to Ferry if nothing must change.
  rocksdb::DB* opened = nullptr;
  check(rocksdb::DB::OpenForReadOnly({}, path, &opened));
  std::unique_ptr<rocksdb::DB> store(opened);
  rocksdb::WriteBatch changes;
  std::unique_ptr<rocksdb::Iterator> cursor(store->NewIterator({}));
  for (cursor->SeekToFirst(); cursor->Valid(); cursor->Next()) {
    const auto key = relocated_text(cursor->key().ToString());
    if (key.starts_with("state/")) continue;  // Its deltas need the exact bytes.
    auto value = relocated(cursor->value().ToString());
    if (key.starts_with("memory/plan/")) {
      // A plan names its directory by the inode alone, in its second field.
      const auto plan = as_record(value).value();
      auto& inode = plan->via.array.ptr[1].via.u64;
      inode = new_identities_.lower_bound({inode, 0})->second.inode;
      value = packed(*plan);
    }
    if (key != cursor->key()) check(changes.Delete(cursor->key()));
    if (key != cursor->key() || value != cursor->value()) check(changes.Put(key, value));
  }
  check(cursor->status());
  cursor.reset();
  store.reset();
  if (changes.Count() == 0) return;
  check(rocksdb::DB::Open({}, path, &opened));
  store.reset(opened);
  check(store->Write({}, &changes));
}

std::string Stored::relocated_text(std::string text) const {
  for (std::size_t at = 0; at < text.size(); ++at) {
    for (const auto& [old, now] : new_texts_) {
      if (text.compare(at, old.size(), old) != 0) continue;
      text.replace(at, old.size(), now);
      at += now.size() - 1;
      break;
    }
  }
  return text;
}

std::string Stored::relocated(const std::string& value) const {
  auto record = as_record(value);
  if (!record) return relocated_text(value);
  auto object = record->get();
  return relocate(object, *record->zone()) ? packed(object) : value;
}

/// Returns whether anything in `object` has changed.
bool Stored::relocate(msgpack::object& object, msgpack::zone& zone) const {
  if (object.type == type::STR || object.type == type::BIN) {
    const auto old = object.as<std::string>();
    const auto now = relocated(old);  // Records are nested in each other as bytes.
    const auto kind = object.type;
    object = msgpack::object(now, zone);
    object.type = kind;
    return now != old;
  }
  bool has_changed = false;
  if (object.type == type::MAP) {
    for (auto& entry : std::span(object.via.map.ptr, object.via.map.size))
      has_changed = relocate(entry.val, zone) || has_changed;
  }
  if (object.type != type::ARRAY) return has_changed;
  const std::span fields(object.via.array.ptr, object.via.array.size);
  for (auto& field : fields) has_changed = relocate(field, zone) || has_changed;
  // The whereabouts of a file: its path, its inode and its birth time.
  if (fields.size() < 3 || fields[1].type != type::POSITIVE_INTEGER ||
      fields[2].type != type::POSITIVE_INTEGER) {
    return has_changed;
  }
  const auto found = new_identities_.find({fields[1].via.u64, fields[2].via.i64});
  if (found == new_identities_.end()) return has_changed;
  fields[1] = msgpack::object(found->second.inode);
  fields[2] = msgpack::object(found->second.born);
  return true;
}

Words Stored::ferry(const std::string& node, const std::string& command, const Words& rest) const {
  Words words{FERRY_PROGRAM};
  std::istringstream parts(command);
  for (std::string part; parts >> part;) words.push_back(part);
  return words + Words{"--data", top_ / node} + rest;
}

std::string Stored::must(const std::string& node, const std::string& command,
                         const Words& rest) const {
  return output_of(ferry(node, command, rest));
}

Words Stored::app(const std::string& verb, const std::string& node, const Words& rest) const {
  return Words{FERRY_RELEASED_APP, verb, top_ / node} + rest;
}

Process& Stored::start(const Words& command) {
  auto& node = nodes_.emplace_back(command);
  node.first_line();
  return node;
}

Tree tree_at(const fs::path& top) {
  Tree tree;
  for (const auto& each : fs::recursive_directory_iterator(top)) {
    const std::string path = each.path().lexically_relative(top);
    if (each.is_symlink()) {
      tree[path] = "-> " + fs::read_symlink(each).string();
    } else if (!each.is_directory()) {
      tree[path] = read_file(each);
    } else if (fs::is_empty(each)) {
      tree[path + "/"];
    }
  }
  return tree;
}

std::string long_text(std::size_t size) {
  std::string text;
  for (int line = 0; text.size() < size; ++line) text += fmt::format("line {}\n", line % 100);
  return text.substr(0, size);
}

}  // namespace ferry::test
