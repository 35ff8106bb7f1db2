#include "photo/program/options.hpp"

#include <CLI/CLI.hpp>
#include <iostream>
#include <map>

#include "photo/imaging/operations.hpp"

namespace photo {
namespace {

constexpr const char* epilogue = R"(Operations, run in the order given:
  colour      redraw in the 64 colours that suit the photo best
  noise       sprinkle white salt, where --seed says
  sharpen     make edges crisper
  watermark   write the --watermark text in the bottom right corner
  contrast    stretch the tones to the full range
  denoise     remove specks and grain

Examples:
  ferry-photo --out done *.jpg                    on a second node that it starts
  ferry-photo --on cloud --out done *.jpg         on a paired node
  ferry-photo --on cloud --hop --out done a.jpg   back and forth between operations
  ferry-photo --on local --ops denoise,contrast,sharpen --out done scan.tif

It takes JPEG, PNG, TIFF, WebP and BMP, and never replaces a file.
Exit status: 0, 1 if any photo failed, 2 for bad usage.)";

Operation operation_named(const std::string& name) {
  using enum Operation;
  static const std::map<std::string, Operation> spellings{
      {"colour", reduce},         {"color", reduce},         {"colours", reduce},
      {"colors", reduce},         {"reduce", reduce},        {"colourreduction", reduce},
      {"colorreduction", reduce}, {"reducecolours", reduce}, {"reducecolors", reduce},
      {"reducecolour", reduce},   {"reducecolor", reduce},   {"colourreduce", reduce},
      {"colorreduce", reduce},    {"noise", salt},           {"salt", salt},
      {"saltnoise", salt},        {"sharpen", sharpen},      {"sharpening", sharpen},
      {"watermark", watermark},   {"contrast", contrast},    {"autocontrast", contrast},
      {"denoise", denoise}};
  auto key = name;
  std::erase_if(key, [](char c) { return c == '-' || c == '_' || c == ' '; });
  for (auto& c : key) c = static_cast<char>(std::tolower(static_cast<unsigned char>(c)));
  const auto found = spellings.find(key);
  if (found == spellings.end()) {
    throw CLI::ValidationError("--ops", "there is no operation \"" + name +
                                            "\"; choose from colour, noise, sharpen, watermark, "
                                            "contrast and denoise");
  }
  return found->second;
}

std::vector<Operation> operations_in(const std::string& list) {
  std::vector<Operation> operations;
  std::istringstream names(list + ',');
  for (std::string name; std::getline(names, name, ',');) {
    operations.push_back(operation_named(name));
  }
  return operations;
}

void check(const Options& options, const CLI::App& app) {
  if (options.on == "auto") {
    throw CLI::ValidationError("--on auto",
                               "automatic placement is not available; name a paired "
                               "node, or use --on local");
  }
  for (const std::string name : {"--on", "--out", "--data"}) {
    if (app.count(name) != 0 && app.get_option(name)->results().front().empty()) {
      throw CLI::ValidationError(name, "the value is empty");
    }
  }
  if (options.hop && options.on == local) {
    throw CLI::ValidationError("--hop", "it needs a second node; name one, or leave out --on");
  }
  try {
    check_watermark(options.watermark);
  } catch (const std::invalid_argument& error) {
    throw CLI::ValidationError("--watermark", error.what());
  }
}

}  // namespace

std::variant<Options, int> parse_options(int count, char** arguments) {
  Options options;
  std::vector<std::string> photos;
  std::string out, data, operations = "colour,noise,sharpen,watermark";
  CLI::App app("Enhances photos on another Ferry node, while their files stay here.",
               "ferry-photo");
  app.footer(epilogue);
  const auto add = [&](const char* name, const char* value, auto& target, const char* help) {
    return app.add_option(name, target, help)->option_text(value);
  };
  add("PHOTO", "...", photos, "Photos; put -- before a name that starts with a dash")->required();
  add("--out", "DIR", out, "Where the results go; created if missing (required)")->required();
  add("--on", "NODE|local", options.on, "Where to run (default: a second node that it starts)");
  app.add_flag("--hop", options.hop, "Move between that node and this one between operations");
  add("--ops", "LIST", operations, "Operations (default: colour,noise,sharpen,watermark)");
  add("--watermark", "TEXT", options.watermark, "The text of the watermark (default: Ferry)");
  add("--seed", "N", options.seed, "The seed of the noise (default: 1)");
  add("--quality", "1..100", options.quality, "Of JPEG and lossy WebP results (default: 92)")
      ->check(CLI::Range(1, 100));
  add("-j,--jobs", "1..64", options.jobs, "Photos in flight at once (default: 4)")
      ->check(CLI::Range(1, 64));
  add("--data", "DIR", data, "This node's data directory, which holds its pairings");
  app.add_flag("--json", options.json, "Report in JSON instead of a table");
  try {
    app.parse(count, arguments);
    options.photos.assign(photos.begin(), photos.end());
    options.out = out;
    options.data = data;
    options.operations = operations_in(operations);
    if (options.on == "home") options.on = local;
    check(options, app);
  } catch (const CLI::Success& help) {
    return app.exit(help);
  } catch (const CLI::ParseError& error) {
    std::cerr << "ferry-photo: " << error.what() << " (see ferry-photo --help)\n";
    return exit_bad_usage;
  }
  return options;
}

}  // namespace photo
