#include "photo/program/options.hpp"

#include <CLI/CLI.hpp>
#include <map>

#include "photo/imaging/operations.hpp"
#include "photo/program/report.hpp"

namespace photo {
namespace {

constexpr const char* preset = "denoise,contrast,brighten,vibrance,sharpen";

constexpr const char* epilogue = R"(Operations, run in the order given:
  colour      redraw in the 64 colours that suit the photo best
  noise       sprinkle white salt, where --seed says
  sharpen     make edges crisper
  watermark   write the --watermark text in the bottom right corner
  contrast    stretch the tones to the full range
  denoise     remove specks and grain
  brighten    lift the middle tones of a dark photo
  vibrance    strengthen dull colours

Examples:
  ferry-photo --out done *.jpg                    on a second node that it starts
  ferry-photo --on cloud --out done *.jpg         on a paired node
  ferry-photo --preset --watch --out done DCIM    improve a folder, and each photo that is added
  ferry-photo --on auto --out done *.jpg          wherever is quickest, or on both
  ferry-photo --on cloud --hop --out done a.jpg   back and forth between operations
  ferry-photo --on cloud --detach --out done *.jpg   and switch this device off
  ferry-photo --collect                           later, for the results of that
  ferry-photo --out locker://done locker://a.jpg  in any volume
  ferry-photo --on local --ops denoise,contrast,sharpen --out done scan.tif

JPEG, PNG, TIFF, WebP and BMP keep their format. HEIC, AVIF and camera RAW become JPEG, or PNG if
they have alpha. It never replaces a file, and skips the photos of a folder that have their result.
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
      {"denoise", denoise},       {"brighten", brighten},    {"vibrance", vibrance}};
  auto key = name;
  std::erase_if(key, [](char c) { return c == '-' || c == '_' || c == ' '; });
  for (auto& c : key) c = static_cast<char>(std::tolower(static_cast<unsigned char>(c)));
  const auto found = spellings.find(key);
  if (found == spellings.end()) {
    throw CLI::ValidationError("--ops", "there is no operation \"" + name +
                                            "\"; choose from colour, noise, sharpen, watermark, "
                                            "contrast, denoise, brighten and vibrance");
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

void check_mode(const Options& options, const CLI::App& app) {
  if (options.collect) {
    for (const auto* given : app.parse_order()) {
      if (!given->check_lname("collect") && !given->check_lname("data") &&
          !given->check_lname("json"))
        throw CLI::ValidationError("--collect", "it takes no " + given->get_name());
    }
    return;
  }
  for (const std::string name : {"PHOTO", "--out"}) {
    if (app.count(name) == 0) throw CLI::RequiredError(name);
  }
  if (app.count("--preset") != 0 && app.count("--ops") != 0)
    throw CLI::ValidationError("--preset", "it does not go with --ops");
  for (const std::string name : {"--detach", "--report"}) {
    if (options.watch && app.count(name) != 0)
      throw CLI::ValidationError("--watch", "it does not go with " + name);
  }
  if (!options.detach) return;
  if (options.on.empty() || options.on == local || options.on == automatic)
    throw CLI::ValidationError("--detach", "it needs --on and a paired node");
  for (const std::string name : {"--hop", "--report", "--json"}) {
    if (app.count(name) != 0) throw CLI::ValidationError("--detach", "it does not go with " + name);
  }
}

void check(const Options& options, const CLI::App& app) {
  check_mode(options, app);
  for (const std::string name : {"--on", "--out", "--data", "--report"}) {
    if (app.count(name) != 0 && app.get_option(name)->results().front().empty()) {
      throw CLI::ValidationError(name, "the value is empty");
    }
  }
  if (app.count("--favour") != 0 && options.on != automatic) {
    throw CLI::ValidationError("--favour", "it needs --on auto");
  }
  if (options.hop && (options.on == local || options.on == automatic)) {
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
  const std::map<std::string, ferry::Favour> favours{{"battery", ferry::Favour::battery},
                                                     {"data", ferry::Favour::data},
                                                     {"time", ferry::Favour::time}};
  std::string out, data, report, favour, operations = "colour,noise,sharpen,watermark";
  CLI::App app("Enhances photos on another Ferry node, while their files stay here.",
               "ferry-photo");
  app.footer(epilogue);
  const auto add = [&](const char* name, const char* value, auto& target, const char* help) {
    return app.add_option(name, target, help)->option_text(value);
  };
  add("PHOTO", "...", photos,
      "Photos or folders, as paths or URLs; put -- before a name that starts with a dash");
  add("--out", "DIR", out, "Where the results go; created if missing (required)");
  add("--on", "NODE|local|auto", options.on,
      "Where to run (default: a second node that it starts)");
  add("--favour,--favor", "WHAT", favour, "What --on auto saves: time (default), battery or data")
      ->check(CLI::IsMember(favours));
  app.add_flag("--explain", options.explain, "Say why --on auto put each photo where it did");
  app.add_flag("--hop", options.hop, "Move between that node and this one between operations");
  app.add_flag("--detach", options.detach, "Hand the photos to that node, and end");
  app.add_flag("--collect", options.collect, "Wait for the photos that were handed over");
  app.add_flag("--watch", options.watch, "Go on with each photo that arrives in the folders");
  app.add_flag_callback(
      "--preset", [&] { operations = preset; },
      std::string("Simply improve the photos: ") + preset);
  add("--ops", "LIST", operations, "Operations (default: colour,noise,sharpen,watermark)");
  add("--watermark", "TEXT", options.watermark, "The text of the watermark (default: Ferry)");
  add("--seed", "N", options.seed, "The seed of the noise (default: 1)");
  add("--quality", "1..100", options.quality, "Of JPEG and lossy WebP results (default: 92)")
      ->check(CLI::Range(1, 100));
  add("-j,--jobs", "1..64", options.jobs, "Photos in flight at once (default: 8)")
      ->check(CLI::Range(1, 64));
  add("--data", "DIR", data, "This node's data directory, which holds its pairings");
  add("--report", "FILE", report, "Write a web page with before, after and where each step ran");
  app.set_version_flag("--version", "ferry-photo " FERRY_VERSION);
  app.add_flag("--json", options.json, "Report in JSON instead of a table");
  try {
    app.parse(count, arguments);
    options.photos.assign(photos.begin(), photos.end());
    options.out = out;
    options.data = data;
    options.report = report;
    if (!favour.empty()) options.favour = favours.at(favour);
    options.operations = operations_in(operations);
    if (options.on == "home") options.on = local;
    check(options, app);
  } catch (const CLI::Success& help) {
    return app.exit(help);
  } catch (const CLI::ParseError& error) {
    complain(std::string(error.what()) + " (see ferry-photo --help)");
    return exit_bad_usage;
  }
  return options;
}

}  // namespace photo
