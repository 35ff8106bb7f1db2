// imap://HOST/MAILBOX/PATH and imaps://HOST/MAILBOX/PATH
#include <algorithm>
#include <cerrno>

#include "persistence/base/paths.hpp"
#include "persistence/objects/clients/mailbox.hpp"

namespace ferry::detail {
namespace {

constexpr std::uint64_t largest_file = std::uint64_t{3} << 30U;  // IMAP counts in 32 bits.
constexpr std::size_t longest_path = 2000;

class ImapStore final : public ObjectStore {
 public:
  explicit ImapStore(const StoreSettings& settings) : mailbox_(settings) {
    features = {
        .atomic_put = true, .checks_version = true, .implicit_directories = true, .transfers = 3};
  }

  std::string put(const std::string& path, const Upload& upload,
                  const Expected& /*expected*/) override {
    if (upload.size > largest_file) throw store_error(EFBIG, "IMAP takes no file over 3 GiB");
    // It replaces only the messages that had been seen when its last byte went, which is when its
    // lock was held and the old version checked. A later one is another writer's.
    if (mailbox_.highest_seen() == 0) versions_of(path);
    auto seen = mailbox_.highest_seen();
    const auto read_at = [&](std::uint64_t offset, std::span<char> buffer) {
      upload.read_at(offset, buffer);
      seen = mailbox_.highest_seen();
    };
    auto version = mailbox_.append(path, {upload.size, read_at});
    auto versions = versions_of(path);
    if (version.empty() && !versions.empty() && Mailbox::uid_of(versions.back()) > seen) {
      version = versions.back();
    }
    const auto own = std::ranges::find(versions, version);
    // Another writer has replaced it already, and a retry would replace theirs.
    if (own == versions.end() && up_to(seen, versions) != versions) throw changed_error();
    if (own == versions.end())
      throw store_error(EAGAIN, "the server does not show the new message");
    versions.erase(own, versions.end());
    mailbox_.expunge(up_to(seen, versions));
    return version;
  }

  void get(const std::string& path, const std::string& version, std::uint64_t offset,
           std::uint64_t length, const Sink& sink) override {
    const auto info = stat(path);
    if (!info || info->is_directory) throw missing_error();
    if (!version.empty() && version != info->version) {
      throw changed_error();
    }
    if (offset >= *info->size) return;
    length = std::min(length, *info->size - offset);
    auto skip = offset % Mailbox::line_bytes;
    const auto lines = (skip + length - 1) / Mailbox::line_bytes + 1;
    mailbox_.fetch(info->version, offset / Mailbox::line_bytes, lines, [&](std::string_view bytes) {
      const auto skipped = std::min<std::uint64_t>(skip, bytes.size());
      bytes = bytes.substr(skipped, length);
      skip -= skipped;
      length -= bytes.size();
      sink(bytes);
    });
    if (length > 0) throw store_error(EAGAIN, "the server sent only a part of its message");
  }

  void remove(const std::string& path, const Expected& /*expected*/) override {
    // A message that has come since the caller looked is a newer version, and stays.
    const auto seen = mailbox_.highest_seen();
    const auto versions = versions_of(path);
    const auto known = up_to(seen, versions);
    mailbox_.expunge(seen == 0 ? versions : known);
    if (seen > 0 && known != versions) throw changed_error();
  }

  std::vector<ObjectInfo> query(const std::string& directory, const std::string& prefix) override {
    const auto base = directory.empty() ? "" : directory + "/";
    std::map<std::string, ObjectInfo> newest;
    mailbox_.for_each([&, wanted = base + prefix](const auto& version, const auto& message) {
      if (!message.path.starts_with(wanted)) return;
      const auto slash = message.path.find('/', base.size());
      const auto name = message.path.substr(base.size(), slash - base.size());
      newest[name] = {name, slash != std::string::npos, message.size, message.received, version};
    });
    std::vector<ObjectInfo> found;
    found.reserve(newest.size());
    for (auto& [name, info] : newest) found.push_back(std::move(info));
    return found;
  }

  void check_path(const std::string& path) override {
    if (path.size() > longest_path) throw store_error(ENAMETOOLONG, "IMAP takes no path so long");
  }

 private:
  static std::vector<std::string> up_to(std::uint64_t uid, std::vector<std::string> versions) {
    std::erase_if(versions, [&](const auto& each) { return Mailbox::uid_of(each) > uid; });
    return versions;
  }

  /// There are several after a put that was cut short. The last counts.
  std::vector<std::string> versions_of(const std::string& path) {
    std::vector<std::string> versions;
    mailbox_.for_each([&](const std::string& version, const Mailbox::Message& message) {
      if (message.path == path) versions.push_back(version);
    });
    return versions;
  }

  Mailbox mailbox_;
};
FERRY_STORE(ImapStore, "imap");
using SecureImapStore = ImapStore;
FERRY_STORE(SecureImapStore, "imaps");

}  // namespace
}  // namespace ferry::detail
