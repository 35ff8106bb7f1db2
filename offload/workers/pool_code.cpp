#include "offload/workers/pool_code.hpp"

#include <fcntl.h>

#include "actors/identity/keys.hpp"
#include "actors/identity/node_ids.hpp"
#include "offload/workers/elf_file.hpp"
#include "offload/workers/limits.hpp"
#include "persistence/base/file_io.hpp"
#include "persistence/filters/layers.hpp"

namespace ferry::detail {
namespace {

/// With the version of the objects' format.
const std::string prefix = "code1-";

}  // namespace

std::string PoolCode::name_of(const std::string& content) const {
  return prefix + to_hex(node_id_of(to_hex(device_key(device_)) + content));
}

std::string PoolCode::manifest_name(const std::string& architecture) const {
  return name_of(encode(program_).bytes + architecture);
}

Manifest PoolCode::describe(const std::string& architecture,
                            const std::vector<std::string>& /*lacking*/) {
  return value_or_throw(decode<Manifest>(
      get_bytes(volume_, manifest_name(architecture), {}, 0, ObjectStore::to_end)));
}

void PoolCode::read(const std::vector<CodeFile>& files, const Sink& sink) {
  for (const auto& file : files) volume_.get(name_of(file.hash), {}, 0, file.size, sink);
}

void PoolCode::store(const StoredBuild& build) {
  const auto now = std::chrono::system_clock::now();
  std::map<std::string, ObjectInfo> stored;
  for (auto& object : volume_.query("", prefix)) {
    if (object.name.starts_with(prefix))
      stored.emplace(std::string(object.name), std::move(object));
  }
  // What is in use is stored again halfway through its lifetime.
  const auto put_unless_fresh = [&](const std::string& name, const Upload& upload) {
    const auto old = stored.extract(name);
    if (!old || old.mapped().size.value_or(upload.size) != upload.size ||
        now - old.mapped().modified > limits::pool_code_lifetime / 2) {
      volume_.put(name, upload, {});
    }
  };
  for (const auto& file : build.manifest.files) {
    const Descriptor source(::open(build.path_of(file).c_str(), O_RDONLY | O_CLOEXEC));
    if (!source) throw Error::from_errno(errno, "cannot read " + file.name);
    put_unless_fresh(name_of(file.hash),
                     {file.size, [&](std::uint64_t offset, std::span<char> buffer) {
                        read_fully(source, offset, buffer);
                      }});
  }
  const auto manifest = encode(build.manifest).bytes;
  put_unless_fresh(manifest_name(own_architecture()), upload_of(manifest));

  for (const auto& [name, object] : stored) {
    // Some stores give no times in a listing.
    const bool has_time = object.modified != std::chrono::system_clock::time_point();
    if (has_time && now - object.modified > limits::pool_code_lifetime)
      std::ignore = as_result([&, &old = name] { volume_.remove(old, {}); });
  }
}

}  // namespace ferry::detail
