#pragma once

#include "offload/workers/code_store.hpp"

namespace ferry::detail {

/// One program in a pool's checkpoint volume, where a member finds it when it takes over a task
/// whose device is offline. Its calls can be cancelled.
class PoolCode final : public CodeSource {
 public:
  PoolCode(ObjectStore& volume, const NodeId& device, const Secret& program)
      : volume_(volume), device_(device), program_(program) {}

  Manifest describe(const std::string& architecture,
                    const std::vector<std::string>& lacking) override;
  void read(const std::vector<CodeFile>& files, const Sink& sink) override;

  /// Stores what the volume lacks of `build`, and removes the code that no member has stored for
  /// limits::pool_code_lifetime.
  void store(const StoredBuild& build);

 private:
  [[nodiscard]] std::string manifest_name(const std::string& architecture) const;
  [[nodiscard]] std::string name_of(const std::string& content) const;

  ObjectStore& volume_;
  NodeId device_;
  Secret program_;
};

}  // namespace ferry::detail
