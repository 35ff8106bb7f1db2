// Both ends of the transfer of a program from an app to a host.
#pragma once

#include "fsapi/content/content_cache.hpp"
#include "offload/workers/own_program.hpp"

namespace ferry::detail {

/// Lets the hosts that are offered this node's tasks fetch `program`. Call it before the runtime
/// restores its tasks.
void serve_code(Runtime& runtime, content::ContentCache& content,
                const std::shared_ptr<OwnProgram>& program);

/// The program of the app on `home`. Only the chunks that the content cache lacks are fetched. Its
/// calls can be cancelled.
class HomeCode final : public CodeSource {
 public:
  HomeCode(Runtime& runtime, content::ContentCache& content, const NodeId& home,
           const Secret& program)
      : runtime_(runtime), content_(content), home_(home), program_(program) {}

  Manifest describe(const std::string& architecture,
                    const std::vector<std::string>& lacking) override;
  void read(const std::vector<CodeFile>& files, const Sink& sink) override;

 private:
  Runtime& runtime_;
  content::ContentCache& content_;
  NodeId home_;
  Secret program_;
};

}  // namespace ferry::detail
