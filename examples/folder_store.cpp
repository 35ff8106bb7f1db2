// The least that a storage plug-in needs: folder://NAME/PATH is PATH in the directory NAME.
//
//   load = "libferry_folder_store.so"
//   [volumes.usb]
//   url = "folder://usb"
//   options.parent = "/media"
#include <cerrno>
#include <ferry/object_store.hpp>
#include <filesystem>
#include <fstream>

namespace {

namespace fs = std::filesystem;

constexpr std::uint64_t piece_bytes = 65536;

class FolderStore final : public ferry::ObjectStore {
 public:
  explicit FolderStore(const ferry::StoreSettings& settings)
      : top_(fs::path(settings.option("parent")) / settings.host) {}

  std::string put(const std::string& path, const ferry::Upload& upload,
                  const ferry::Expected& /*expected*/) override {
    if (path.ends_with('/')) {
      std::error_code error;
      fs::create_directory(top_ / path, error);
      return error ? throw failure(error.value()) : "";
    }
    std::ofstream file(top_ / path, std::ios::binary);
    std::string piece;
    for (std::uint64_t at = 0; file && at < upload.size; at += piece.size()) {
      piece.resize(std::min(piece_bytes, upload.size - at));
      upload.read_at(at, piece);
      file << piece;
    }
    return file.flush() ? "" : throw failure(errno);
  }

  void get(const std::string& path, const std::string& /*version*/, std::uint64_t offset,
           std::uint64_t length, const ferry::Sink& sink) override {
    std::ifstream file(top_ / path, std::ios::binary);
    if (!file.seekg(static_cast<std::streamoff>(offset))) throw failure(errno);
    for (std::string piece(piece_bytes, '\0'); file && length > 0; length -= file.gcount()) {
      file.read(piece.data(), static_cast<std::streamsize>(std::min(piece_bytes, length)));
      sink({piece.data(), static_cast<std::size_t>(file.gcount())});
    }
  }

  void remove(const std::string& path, const ferry::Expected& /*expected*/) override {
    if (std::remove((top_ / path).c_str()) != 0) throw failure(errno);
  }

  std::vector<ferry::ObjectInfo> query(const std::string& directory,
                                       const std::string& /*prefix*/) override {
    std::vector<ferry::ObjectInfo> found;
    std::error_code error;
    for (const auto& entry : fs::directory_iterator(top_ / directory, error)) {
      std::error_code gone;
      const bool is_directory = entry.is_directory(gone);
      const auto size = is_directory ? 0 : entry.file_size(gone);
      const auto time = std::chrono::file_clock::to_sys(entry.last_write_time(gone));
      const auto version =
          std::to_string(time.time_since_epoch().count()) + "-" + std::to_string(size);
      if (!gone) found.push_back({entry.path().filename(), is_directory, size, time, version});
    }
    return error ? throw failure(error.value()) : found;
  }

 private:
  static ferry::Error failure(int cause) {
    return ferry::store_error(cause, std::generic_category().message(cause));
  }

  fs::path top_;
};
FERRY_STORE(FolderStore, "folder");

}  // namespace
