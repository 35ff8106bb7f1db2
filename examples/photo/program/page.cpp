#include "photo/program/page.hpp"

#include <fmt/core.h>
#include <sodium/utils.h>
#include <unistd.h>

#include <ferry/printable.hpp>
#include <fstream>

#include "photo/imaging/bytes.hpp"
#include "photo/imaging/codec.hpp"
#include "photo/program/batch.hpp"
#include "photo/program/interruption.hpp"

namespace photo {
namespace {

namespace fs = std::filesystem;

constexpr std::size_t most_previews = 200;
constexpr int preview_pixels = 720;

constexpr std::string_view signature = "<!doctype html><!-- ferry-photo -->\n";
constexpr std::string_view head = R"(<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<title>Enhanced photos</title>
<style>
:root { color-scheme: light dark }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 70rem; margin: 0 auto; padding: 1rem }
h1 { font-size: 1.5rem; margin: 0 } h2 { font-size: 1.1rem; margin: 1.8rem 0 .4rem }
h2, p { white-space: pre-wrap; overflow-wrap: anywhere } p { margin: .3rem 0 }
.quiet, figcaption, .axis { color: #767676 } .problem { color: #d33 }
.timeline { display: grid; grid-template-columns: fit-content(25%) 1fr; gap: .3rem .8rem; margin-top: .6rem }
.timeline > a, .step { white-space: pre; overflow: hidden; text-overflow: ellipsis }
.lane { position: relative; height: 1.5rem; background: #8882 }
.step { position: absolute; height: 100%; min-width: 2px; box-shadow: inset -1px 0 Canvas;
  font-size: .75rem; line-height: 1.5rem; text-indent: .25rem; text-overflow: clip }
.key { padding: .1rem .6rem } .step, .key { color: #fff; background: var(--colour, #777) }
.axis { display: flex; justify-content: space-between; grid-column: 2; font-size: .85rem }
.pair { display: grid; grid-template-columns: 1fr 1fr; gap: .6rem } figure { margin: 0 }
img { max-width: 100%; max-height: 30rem; display: block }
</style>
<h1>Enhanced photos</h1>
)";

std::string text(const std::string& name) {
  std::string escaped;
  for (const char each : ferry::printable(name)) {
    const bool is_markup = std::string_view("<>&\"'").find(each) != std::string_view::npos;
    escaped += is_markup ? fmt::format("&#{};", static_cast<int>(each)) : std::string(1, each);
  }
  return escaped;
}

/// A step that is a move has no node.
std::string colour_of(const std::string& node, std::vector<std::string>& nodes) {
  constexpr std::array colours{"#b45309", "#1d64c8", "#15803d", "#9333ea", "#be185d"};
  if (node.empty()) return "";
  const auto index = static_cast<std::size_t>(std::ranges::find(nodes, node) - nodes.begin());
  if (index == nodes.size()) nodes.push_back(node);
  return fmt::format("--colour:{};", colours.at(index % colours.size()));
}

std::string timeline(const std::vector<Outcome>& outcomes, Seconds elapsed) {
  std::vector<std::string> nodes{local};
  std::string lanes;
  for (std::size_t index = 0; index < outcomes.size(); ++index) {
    lanes += fmt::format(R"(<a href="#photo-{}">{}</a><div class="lane">)", index,
                         text(outcomes[index].photo.filename()));
    for (const auto& [name, node, begin, end] : outcomes[index].steps) {
      lanes += fmt::format(
          R"(<div class="step" style="{}left:{:.2f}%;width:{:.2f}%" title="{}{}, {:.3f} s">{}</div>)",
          colour_of(node, nodes), 100 * begin / elapsed, 100 * (end - begin) / elapsed, text(name),
          node.empty() ? "" : " on " + text(node), (end - begin).count(), text(name));
    }
    lanes += "</div>\n";
  }
  std::string keys;
  for (const auto& node : std::vector(nodes)) {
    keys += fmt::format(R"(<span class="key" style="{}">{}</span> )", colour_of(node, nodes),
                        text(node));
  }
  return fmt::format(
      R"(<h2>Where each step ran</h2><p>{}<span class="key">moving</span></p>
<div class="timeline">{}<div class="axis"><span>0 s</span><span>{:.2f} s</span><span>{:.2f} s</span></div></div>)",
      keys, lanes, elapsed.count() / 2, elapsed.count());
}

/// Takes from `permissions` what the photo does not have.
std::string figure(ferry::Node& node, const fs::path& path, const char* caption,
                   std::uint32_t& permissions) try {
  const auto file = open_photo(node, path);
  permissions &= file.stat().permissions | 0600;
  const auto jpeg = preview(decode(file.read_at(0, file.size())).pixels, preview_pixels);
  std::string base64(sodium_base64_encoded_len(jpeg.size(), sodium_base64_VARIANT_ORIGINAL), '\0');
  sodium_bin2base64(base64.data(), base64.size(), unsigned_bytes(jpeg), jpeg.size(),
                    sodium_base64_VARIANT_ORIGINAL);
  return fmt::format(
      R"(<figure><img alt="{0}" src="data:image/jpeg;base64,{1}"><figcaption>{0}</figcaption></figure>)",
      caption, base64.c_str());
} catch (const std::exception& error) {
  return fmt::format(R"(<p class="problem">{}: {}</p>)", caption, text(error.what()));
}

std::runtime_error failure(const fs::path& path, const std::string& why) {
  return std::runtime_error("cannot write the report " + path.string() + ": " + why);
}

fs::path folder_of(const fs::path& path) { return fs::absolute(path).parent_path(); }

}  // namespace

void check_page_path(const fs::path& path) {
  if (::access(folder_of(path).c_str(), W_OK | X_OK) != 0)
    throw failure(path, std::generic_category().message(errno));
  if (!fs::exists(fs::symlink_status(path))) return;
  std::string start(signature.size(), '\0');
  if (fs::is_regular_file(fs::symlink_status(path))) {
    std::ifstream(path).read(start.data(), static_cast<std::streamsize>(start.size()));
    if (start == signature || fs::is_empty(path)) return;
  }
  throw failure(path, "it exists, and is not an earlier report (choose another name)");
}

void write_page(const fs::path& path, ferry::Node& node, const std::vector<Outcome>& outcomes,
                Seconds elapsed) {
  auto page = fmt::format("{}{}<p class=\"quiet\">{}</p>\n{}\n", signature, head,
                          summary_of(outcomes, elapsed), timeline(outcomes, elapsed));
  std::uint32_t permissions = 0666;
  for (std::size_t index = 0; index < outcomes.size(); ++index) {
    const auto& outcome = outcomes[index];
    page += fmt::format("<h2 id=\"photo-{}\">{}</h2>", index, text(outcome.photo));
    if (outcome.result.empty()) {
      page += fmt::format("<p class=\"problem\">{}</p>\n", text(outcome.error));
      continue;
    }
    page += fmt::format("<p class=\"quiet\">Saved as <bdi>{}</bdi> after {:.2f} s. {}</p>\n",
                        text(outcome.result), outcome.time.count(), text(outcome.reason));
    for (const auto& warning : outcome.warnings)
      page += fmt::format("<p class=\"quiet\">Warning: {}</p>\n", text(warning));
    if (index >= most_previews || interrupted) continue;
    page += "<div class=\"pair\">" + figure(node, outcome.photo, "Before", permissions);
    page += figure(node, outcome.result, "After", permissions) + "</div>\n";
  }

  check_page_path(path);
  const auto folder = node.open_directory(folder_of(path));
  const auto part = fmt::format(".ferry-report-{}.part", ::getpid());
  try {
    auto file = folder.open(part, O_WRONLY | O_CREAT | O_EXCL, permissions);
    file.write(page);
    file.sync();
    folder.rename(part, path.filename());
  } catch (const ferry::Error& error) {
    ::unlink((folder_of(path) / part).c_str());
    throw failure(path, error.what());
  }
}

}  // namespace photo
