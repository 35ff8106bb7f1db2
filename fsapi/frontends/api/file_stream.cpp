#include "ferry/file_stream.hpp"

#include <array>

#include "persistence/base/log.hpp"

namespace ferry {
namespace {

/// The buffer holds bytes read ahead or bytes to write, never both.
class FileBuffer final : public std::streambuf {
 public:
  explicit FileBuffer(File& file) : file_(file) {}

 protected:
  int_type underflow() override {
    sync();
    const auto count = file_.read(std::as_writable_bytes(std::span(bytes_)));
    setg(bytes_.data(), bytes_.data(), bytes_.data() + count);
    return count == 0 ? traits_type::eof() : traits_type::to_int_type(bytes_[0]);
  }

  int_type overflow(int_type next) override {
    sync();
    setp(bytes_.data(), bytes_.data() + bytes_.size());
    if (traits_type::eq_int_type(next, traits_type::eof())) return traits_type::not_eof(next);
    return sputc(traits_type::to_char_type(next));
  }

  int sync() override {
    const std::string_view unwritten(pbase(), static_cast<std::size_t>(pptr() - pbase()));
    const auto unread = egptr() - gptr();
    setp(nullptr, nullptr);
    setg(nullptr, nullptr, nullptr);
    if (!unwritten.empty()) file_.write(unwritten);
    if (unread > 0) file_.seek(-unread, Seek::current);
    return 0;
  }

  pos_type seekoff(off_type distance, std::ios::seekdir from, std::ios::openmode) override {
    sync();
    const auto base = from == std::ios::beg   ? 0
                      : from == std::ios::cur ? file_.offset()
                                              : file_.size();
    const auto target = static_cast<off_type>(base + static_cast<std::uint64_t>(distance));
    return target < 0 ? -1 : static_cast<off_type>(file_.seek(target));
  }

  pos_type seekpos(pos_type position, std::ios::openmode mode) override {
    return seekoff(position, std::ios::beg, mode);
  }

 private:
  File& file_;
  std::array<char, std::size_t{64} * 1024> bytes_;
};

}  // namespace

FileStream::FileStream(File& file)
    : std::iostream(nullptr), buffer_(std::make_unique<FileBuffer>(file)) {
  rdbuf(buffer_.get());
  exceptions(badbit);
}

FileStream::~FileStream() {
  try {
    buffer_->pubsync();
  } catch (const Error& error) {
    detail::log(detail::Severity::error, error.what());
  }
}

}  // namespace ferry
