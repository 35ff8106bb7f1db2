#pragma once

#include "tests/support/needs.hpp"

namespace ferry::test {

/// What headless Chromium makes of a page. It can look up no name but localhost.
struct Rendered {
  /// The screenshot is kept in build/tests/screenshots, for people to look at.
  Rendered(const std::string& url, const std::string& name, const std::string& size = "1200,1400")
      : screenshot(std::filesystem::path(FERRY_SCREENSHOTS) / (name + ".png")) {
    if (::geteuid() != 0) need(Need::user_namespace);  // For its sandbox.
    const Scratch profile;
    std::filesystem::create_directories(screenshot.parent_path());
    std::filesystem::remove(screenshot);
    std::vector<std::string> command{"chromium", "--headless", "--disable-gpu", "--disable-quic"};
    command.insert(command.end(), {"--no-first-run", "--disable-background-networking",
                                   "--disable-component-update", "--disable-sync", "--dump-dom"});
    command.insert(command.end(),
                   {"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
                    "--user-data-dir=" + profile.path().string(), "--window-size=" + size,
                    "--screenshot=" + screenshot.string(), url});
    if (::geteuid() == 0) command.emplace_back("--no-sandbox");
    const auto finished = run(command);
    if (finished.status != 0 || !exists(screenshot))
      throw std::runtime_error("chromium failed: " + finished.err);
    dom = finished.out;
  }

  std::filesystem::path screenshot;
  std::string dom;  ///< As it parsed the page: text has &lt;, &gt; and &amp;, and no other escape.
};

}  // namespace ferry::test
