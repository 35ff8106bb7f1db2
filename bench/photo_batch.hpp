// The steps that ferry-photo takes for one photo, with and without Ferry. Both ways call the one
// copy of the imaging code in libferry_photo.so.
#pragma once

#include <cerrno>

#include "persistence/base/descriptor.hpp"
#include "photo/enhancer.hpp"
#include "photo/imaging/codec.hpp"
#include "photo/imaging/operations.hpp"

namespace ferry::bench {

class PhotoBatch {
 public:
  explicit PhotoBatch(const std::filesystem::path& out)
      : out_(out), folder_(node_.open_directory(out)) {}

  void enhance_through_ferry(const std::filesystem::path& path) {
    using photo::Enhancer;
    auto scratch = folder_.open("scratch", new_file);
    folder_.remove("scratch");
    const auto task = node_.spawn<Enhancer>(node_.open(path), std::move(scratch));
    task.call<&Enhancer::reduce_colours>().get();
    task.call<&Enhancer::add_salt>(seed).get();
    task.call<&Enhancer::sharpen>().get();
    task.call<&Enhancer::add_watermark>(std::string(watermark)).get();

    auto part = folder_.open("part", new_file);
    task.call<&Enhancer::save>(part.duplicate(), quality).get();
    part.sync();
    task.stop();
    folder_.rename("part", "ferry");
    folder_.sync();
  }

  void enhance_plainly(const std::filesystem::path& path) const {
    const auto source = open(path, O_RDONLY);
    std::string original(std::filesystem::file_size(path), '\0');
    check(::read(source.get(), original.data(), original.size()) == std::ssize(original), path);
    auto [pixels, metadata] = photo::decode(original);
    photo::reduce_colours(pixels);
    photo::add_salt(pixels, seed);
    photo::sharpen(pixels);
    photo::add_watermark(pixels, watermark);

    const auto part = open(out_ / "part", new_file);
    const auto result = photo::encode(pixels, metadata, quality);
    check(::write(part.get(), result.data(), result.size()) == std::ssize(result), out_);
    sync(part);
    std::filesystem::rename(out_ / "part", out_ / "plain");
    sync(open(out_, O_RDONLY));
  }

 private:
  static constexpr int new_file = O_RDWR | O_CREAT | O_EXCL;
  static constexpr std::uint32_t seed = 1;
  static constexpr int quality = 92;
  static constexpr const char* watermark = "Ferry";

  static void check(bool worked, const std::filesystem::path& path) {
    if (!worked) throw Error::from_errno(errno, "cannot use " + path.string());
  }

  static detail::Descriptor open(const std::filesystem::path& path, int flags) {
    detail::Descriptor file(::open(path.c_str(), flags | O_CLOEXEC, 0666));
    check(static_cast<bool>(file), path);
    return file;
  }

  void sync(const detail::Descriptor& file) const { check(file && ::fsync(file.get()) == 0, out_); }

  std::filesystem::path out_;
  Node node_{{.temporary = true}};
  Directory folder_;
};

}  // namespace ferry::bench
