#include <fmt/core.h>

#include <CLI/CLI.hpp>
#include <iostream>

#include "actors/identity/roster.hpp"
#include "actors/net/endpoint.hpp"
#include "fsapi/backends/locker/limits.hpp"
#include "fsapi/device/user_activity.hpp"
#include "offload/cli/client.hpp"
#include "offload/cli/completion.hpp"
#include "offload/cli/examples.hpp"
#include "offload/cli/exec.hpp"
#include "offload/cli/forwards.hpp"
#include "offload/cli/output.hpp"
#include "offload/cli/programs.hpp"
#include "offload/cli/serve.hpp"
#include "offload/config/settings.hpp"
#include "offload/config/units.hpp"
#include "offload/config/url.hpp"
#include "offload/jobs/device/own_jobs.hpp"
#include "persistence/state/known_mounts.hpp"

namespace ferry::cli {
namespace {

/// Makes a failure of `parse` a mistake in usage.
template <class Parse>
CLI::Validator accepted_by(Parse parse) {
  const auto check = [parse](const std::string& text) -> std::string {
    const auto parsed = parse(text);
    return parsed ? "" : parsed.error().what();
  };
  return {check, ""};
}

detail::Result<Share> parse_share(const std::string& text) {
  const auto equals = text.find('=');
  if (equals == std::string::npos || equals + 1 == text.size()) {
    return detail::fail(Errc::invalid_argument,
                        fmt::format("\"{}\" is not NAME=DIR, such as photos=/srv/photos", text));
  }
  Share share{text.substr(0, equals), detail::expand_home(text.substr(equals + 1))};
  return detail::check_volume_name(share.name).map([&] { return std::move(share); });
}

detail::Result<> check_map(const std::string& text) {
  const auto equals = text.rfind('=', text.find("://"));
  if (equals != std::string::npos && equals > 0 && equals + 1 < text.size()) return {};
  return detail::fail(
      Errc::invalid_argument,
      fmt::format("\"{}\" is not DIR=VOLUME, such as /photos=ferry://nas/photos", text));
}

Grammar grammar_of(const CLI::App& app) {
  Grammar grammar{app.get_name()};
  for (const auto* command : app.get_subcommands(nullptr))
    grammar.commands.push_back(grammar_of(*command));
  for (const auto* option : app.get_options()) {
    if (option->get_group().empty()) continue;
    const Grammar::Value value{option->get_single_name(), option->get_type_name()};
    if (option->get_positional()) grammar.arguments.push_back(value);
    for (const auto& name : option->get_lnames())
      grammar.options["--" + name] =
          option->get_items_expected_max() > 0 ? std::optional(value) : std::nullopt;
  }
  return grammar;
}

detail::Result<PublishedService> parse_service(const std::string& text) {
  const auto sign = text.find('=');
  if (sign == std::string::npos || sign + 1 == text.size())
    return detail::fail(Errc::invalid_argument, "write NAME=TYPE, such as index=app.index");
  return detail::check_service_name(text.substr(0, sign)).map([&] {
    return PublishedService{text.substr(0, sign), text.substr(sign + 1)};
  });
}

class CommandLine {
 public:
  CommandLine() {
    app_.set_version_flag("--version", "ferry " FERRY_VERSION);
    app_.footer(examples_of("ferry"));
    app_.require_subcommand(0, 1);
    add_serve();
    add_workers();
    add_pool();
    add_pairing();
    add_rights();
    add_file_commands();
    add_remote_commands();
    add_program_commands();
    add_exec();
    add_job_commands();
    add_locker_setup();
    add_locker_use();
    add_device_commands();
    add_report("reload", "Make ferry serve read the shares in ferry.toml again");
    add_report("peers", "List the paired nodes");
    add_report("status", "Show this node");
    add_report("ps", "List this device's apps, mounts, actors and workers");
    auto* move = add_report("move", "Move an actor to another node");
    const std::string actor = "Its name, its id from ferry ps or the start of that, or its type";
    add_argument(move, "actor", actor)->required();
    add_argument(move, "node",
                 "A peer's or a pool's name, local, auto, or home for the actor's own")
        ->required();
    auto* stop = add_report("stop", "End a job or an actor, or discard an actor that is saved");
    add_argument(stop, "actor", actor + "; or a job's id from ferry jobs")->required();
    add_switch(stop, "--force", "force", "Do not wait for its messages, or for a stuck handler");
  }

  int run(int argc, char** argv) {
    if (argc > 2 && std::string_view(argv[1]) == "__complete") {
      print_completions(grammar_of(app_), {argv + 2, argv + argc});
      return 0;
    }
    try {
      app_.parse(take_program(argc, argv), argv);
      if (programs_.program.empty() &&
          (app_.got_subcommand("run") || app_.got_subcommand("exec"))) {
        throw CLI::RequiredError("a program, after --,");
      }
    } catch (const CLI::ParseError& error) {
      if (error.get_exit_code() == 0) return app_.exit(error);
      complain(explain(error, argc > 1 ? argv[1] : ""));
      return 2;
    }
    if (app_.get_subcommands().empty()) {
      std::cerr << app_.help();
      return 2;
    }
    request_.command = app_.get_subcommands().front()->get_name();
    options_.data = detail::find_data_directory(options_.data);
    if (request_.command == "mount") return mount(options_.data, programs_);
    if (request_.command == "run") return cli::run(options_.data, programs_);
    if (request_.command == "active") {
      detail::note_user_action(options_.data);
      return 0;
    }
    if (const auto status = run_job_command()) return *status;
    // The data directory may be below the accepted directory. No node starts until it is accepted.
    if (request_.command == "accept")
      std::ignore =
          detail::KnownMounts().forget(std::get<std::string>(request_.arguments.at("dir")));
    if (is_on_demand_) return serve_on_demand(options_.data);
    if (request_.command == "serve") {
      serve(options_);
      return 0;
    }
    const int status = run_and_print(options_.data, request_, as_json_);
    if (std::fflush(stdout) != 0 || std::ferror(stdout) != 0)
      throw Error::from_errno(errno, "cannot write the output");
    return status;
  }

 private:
  /// Returns nothing if the command is not about a job.
  std::optional<int> run_job_command() try {
    using Role = detail::Following::Role;
    const auto& command = request_.command;
    const auto& data = options_.data;
    exec_.program = programs_.program;
    if (command == "exec") return exec(data, exec_);
    if (command == "approve") return approve(data, project_directory_);
    if (command == "attach") return follow(data, job_, Role::attach, exec_.forwards);
    if (command == "wait") return follow(data, job_, Role::wait);
    if (command == "logs") return follow(data, job_, follows_ ? Role::tail : Role::logs);
    if (command != "stop") return std::nullopt;
    // An actor may have any name, so only a whole id is taken for a job's.
    const auto& wanted = std::get<std::string>(request_.arguments.at("actor"));
    if (detail::OwnJobs(data).complete(wanted) != wanted) return std::nullopt;
    return follow(data, wanted, Role::stop, {}, request_.arguments.contains("force"));
  } catch (const BadUsage& mistake) {
    complain(mistake.what());
    return 2;
  }

  /// Takes the program's words of run or exec off the command line, because CLI11 would split or
  /// unquote some. Returns how many words are left.
  int take_program(int argc, char** argv) {
    const std::vector<std::string> words(argv, argv + argc);
    if (argc < 2 || (words[1] != "run" && words[1] != "exec")) return argc;
    const std::set<std::string> with_values{"--data", "--env", "--forward",
                                            "--map",  "--on",  "--share"};
    auto word = words.begin() + 2;
    for (; word != words.end() && word->starts_with('-') && *word != "--"; ++word) {
      if (with_values.contains(*word) && word + 1 != words.end()) ++word;
    }
    programs_.program.assign(word != words.end() && *word == "--" ? word + 1 : word, words.end());
    return static_cast<int>(word - words.begin());
  }

  [[nodiscard]] std::string explain(const CLI::ParseError& error, const std::string& first) const {
    if (first.starts_with('-')) return "write the command before its options (see ferry --help)";
    const auto chosen = app_.get_subcommands();
    if (chosen.empty() || chosen.front()->get_name() != first) {
      return fmt::format("there is no command \"{}\" (see ferry --help)", first);
    }
    return fmt::format("{} (see ferry {} --help)", error.what(), first);
  }

  CLI::App* add_command(const std::string& name, const std::string& description,
                        CLI::App* parent = nullptr) {
    auto* command = (parent != nullptr ? parent : &app_)->add_subcommand(name, description);
    command->footer(examples_of(parent != nullptr ? parent->get_name() + " " + name : name));
    const auto set = [this](const std::string& path) { options_.data = path; };
    command
        ->add_option_function<std::string>(
            "--data", set, "The node's directory (else $FERRY_DATA, else ~/.local/state/ferry)")
        ->type_name("DIR");
    return command;
  }

  CLI::App* add_report(const std::string& name, const std::string& description,
                       CLI::App* parent = nullptr) {
    auto* command = add_command(name, description, parent);
    command->add_flag("--json", as_json_, "Print the result as JSON");
    return command;
  }

  CLI::Option* add_argument(CLI::App* command, const std::string& spelling,
                            const std::string& description, const std::string& key = {}) {
    const auto set = [this, key = key.empty() ? spelling : key](std::string value) {
      if (key == "token" && value == "-") std::getline(std::cin, value, '\0');
      request_.arguments[key] = value;
    };
    return command->add_option_function<std::string>(spelling, set, description);
  }

  void add_serve() {
    auto* serve = add_command("serve", "Run a node until SIGINT or SIGTERM");
    serve->add_option("--listen", options_.listen, "Accept peers here (else it only dials out)")
        ->type_name("HOST:PORT")
        ->check(accepted_by(detail::Endpoint::parse));
    serve
        ->add_option("--http", options_.http,
                     "Serve a status page and metrics, on loopback if no HOST")
        ->type_name("[HOST:]PORT")
        ->check(accepted_by(detail::parse_http_address));
    serve->add_option("--name", options_.name, "What it calls itself when it joins another node");
    const auto load = [this](const std::vector<std::string>& paths) {
      options_.load.assign(paths.begin(), paths.end());
    };
    serve->add_option_function<std::vector<std::string>>("--load", load, "Take actor types from it")
        ->type_name("ACTORS.so");
    add_share(serve, "--share", Access::read_write, "Let peers read and write a directory");
    add_share(serve, "--share-read-only", Access::read_only, "Let peers read a directory");
    add_service(serve);
    serve->add_flag("--allow-exec", options_.allow_exec, "Let peers run any program as this user");
    serve->add_flag("--confine-exec", options_.confine_exec,
                    "Confine those programs as workers are");
    serve->add_flag("--on-demand", is_on_demand_)->group("");
  }

  void add_workers() {
    auto* serve = app_.get_subcommand("serve");
    auto& workers = options_.workers;
    serve->add_flag("--allow-code", options_.allow_code,
                    "Let peers send their actors' code, and run it in confined workers");
    serve->add_flag("--isolate", workers.isolate, "Run the types from --load in workers too");
    serve->add_flag("--allow-network", workers.allow_network, "Let confined code use the network");
    serve->add_flag("--allow-unconfined", workers.allow_unconfined,
                    "Where the kernel cannot confine a worker, run it as this user");
    const auto set_memory = [&](const std::string& text) {
      workers.memory_bytes = *detail::parse_size(text);
    };
    serve
        ->add_option_function<std::string>("--worker-memory", set_memory,
                                           "End a worker that takes more (half the machine's)")
        ->type_name("SIZE")
        ->check(accepted_by(detail::parse_size));
  }

  void add_pool() {
    auto* serve = app_.get_subcommand("serve");
    auto& pool = options_.pool;
    serve->add_option("--pool", pool.name, "Be a member of this pool, and serve all its devices")
        ->type_name("NAME")
        ->check(accepted_by(detail::check_node_name));
    serve->add_option("--etcd", pool.etcd, "The pool's etcd; several are separated by commas")
        ->type_name("URL")
        ->delimiter(',')
        ->check(accepted_by(detail::check_etcd_url));
    serve
        ->add_option("--checkpoints", pool.checkpoints,
                     "Keep the pool's tasks here, so that they outlive a member")
        ->type_name("VOLUME");
    serve->add_option("--advertise", pool.advertise, "Where devices and members reach this member")
        ->type_name("HOST:PORT")
        ->check(accepted_by(detail::Endpoint::parse));
    add_switch(add_report("drain", "Move all work off this member of a pool, and take no more"),
               "--undo", "undo", "Take work again");
  }

  void add_program_commands() {
    const std::string volume =
        "ferry://NODE/SHARE, file:///DIR, memory:///DIR, locker://, a store's URL, or a name from "
        "ferry.toml";
    auto* mount =
        add_command("mount", "Mount a volume through FUSE, until it is unmounted or SIGTERM");
    mount->add_option("volume", programs_.volume, volume)->required();
    mount->add_option("dir", programs_.directory, "Where")->required();
    mount->add_flag("--allow-other", programs_.allows_others,
                    "Let other users and containers in, as far as each file's permissions allow");

    auto* run =
        add_command("run", "Run a program that finds volumes at paths, with no FUSE or root");
    run->add_option("--map", programs_.maps, "Serve DIR from " + volume)
        ->type_name("DIR=VOLUME")
        ->check(accepted_by(check_map))
        ->allow_extra_args(false)
        ->required();
  }

  void add_forward(CLI::App* command) {
    command
        ->add_option("--forward", exec_.forwards,
                     "Reach the job's port at this machine's, on loopback")
        ->type_name("[HERE:]PORT")
        ->check(accepted_by(parse_forward))
        ->allow_extra_args(false);
  }

  void add_exec() {
    auto* exec = add_command("exec", "Run a program on another node, in this directory");
    exec->add_option("--on", exec_.node,
                     "A peer or a pool that was started with --allow-exec, or auto")
        ->type_name("NODE");
    exec->add_option("--share", exec_.shares, "Let it use this directory too")
        ->type_name("DIR")
        ->allow_extra_args(false);
    exec->add_option("--env", exec_.environment, "Pass this variable on, or set it")
        ->type_name("NAME[=VALUE]")
        ->allow_extra_args(false);
    add_forward(exec);
    exec->add_flag("--detach", exec_.detaches, "Print the job's id, and leave it running")
        ->excludes("--forward");
    exec->add_flag("--prefetch", exec_.prefetches,
                   "Send all its files first, so that this device may leave");
    exec->add_flag_function(
        "--terminal,!--no-terminal", [this](std::int64_t count) { exec_.has_terminal = count > 0; },
        "Whether it gets a terminal (if this command has one, and does not detach)");
    exec->add_flag("--preload", exec_.wants_preload,
                   "Serve it as ferry run does, even if FUSE works");
    exec->add_flag("--confine", exec_.is_confined,
                   "Let it see only its shares and the system's programs");
    add_command("approve",
                "Let a project's .ferry.toml pass variables, and share what is outside it")
        ->add_option("dir", project_directory_, "A directory of the project (.)");
  }

  void add_job_commands() {
    add_report("jobs", "List this device's jobs on other nodes");
    const auto add = [&](const std::string& name, const std::string& description) {
      auto* command = add_command(name, description);
      command->add_option("job", job_, "Its id from ferry jobs, or the start of that")->required();
      return command;
    };
    add("logs", "Print a job's output")
        ->add_flag("-f,--follow", follows_, "Go on until the job ends");
    add_forward(add("attach", "Join a job's input, output and terminal"));
    add("wait", "Wait until a job has ended and its files are home, and return its status");
  }

  void add_share(CLI::App* serve, const std::string& flag, Access access,
                 const std::string& description) {
    const auto add = [this, access](const std::vector<std::string>& texts) {
      for (const auto& text : texts) {
        options_.shares.emplace_back(*parse_share(text)).access = access;
      }
    };
    serve->add_option_function<std::vector<std::string>>(flag, add, description)
        ->type_name("NAME=DIR")
        ->check(accepted_by(parse_share));
  }

  void add_service(CLI::App* serve) {
    const auto add = [this](const std::vector<std::string>& texts) {
      for (const auto& text : texts) options_.services.push_back(*parse_service(text));
    };
    serve
        ->add_option_function<std::vector<std::string>>(
            "--service", add, "Let peers find an actor of a loaded type by this name")
        ->type_name("NAME=TYPE")
        ->check(accepted_by(parse_service));
  }

  void add_switch(CLI::App* command, const std::string& spellings, const std::string& key,
                  const std::string& description) {
    command->add_flag_callback(
        spellings, [this, key] { request_.arguments[key] = 1; }, description);
  }

  void add_file_commands() {
    const std::string path_help =
        "ferry://NODE/SHARE/PATH, file:///PATH, locker://PATH, a store's URL, VOLUME/PATH or a "
        "local path";
    auto* list = add_report("ls", "List a directory, or with ferry://NODE/ a node's shares");
    add_argument(list, "url", path_help)->required();
    add_switch(list, "-l,--long", "long", "Show permissions, sizes and times too");
    add_switch(list, "-1,--names", "names", "Do not mark files as remote, cached and so on");

    add_transfer_commands(path_help);

    auto* sync = add_report("sync", "Wait until all written to a volume is on its source's disk");
    add_argument(sync, "volume", path_help)->required();

    add_argument(add_report("accept", "Use a directory as it is now, though its disk has changed"),
                 "dir", "A directory that Ferry has refused")
        ->required();
  }

  /// The last of its paths is the target.
  CLI::App* add_transfer(const std::string& name, const std::string& description,
                         const std::string& path_help) {
    auto* command = add_report(name, description);
    const auto set_paths = [this](std::vector<std::string> paths) {
      if (paths.size() < 2) throw CLI::RequiredError("a target, after the sources,");
      request_.arguments["to"] = paths.back();
      paths.pop_back();
      request_.arguments["paths"] = std::move(paths);
      if (::isatty(STDERR_FILENO) != 0) request_.arguments["progress"] = 1;
    };
    command
        ->add_option_function<std::vector<std::string>>(
            "path", set_paths,
            "The sources, and last the new name or a directory to go into. Each is " + path_help)
        ->required();
    add_switch(command, "--verify", "verify", "Compare hashes of what both disks have");
    add_switch(command, "--progress", "progress", "Show progress, even if there is no terminal");
    const auto set_rate = [this](const std::string& text) {
      request_.arguments["rate"] = static_cast<std::int64_t>(*detail::parse_size(text));
    };
    command
        ->add_option_function<std::string>("--limit-rate", set_rate,
                                           "At most this many bytes a second, such as 2MB")
        ->type_name("SIZE")
        ->check(accepted_by(detail::parse_size));
    return command;
  }

  void add_transfer_commands(const std::string& path_help) {
    auto* copy = add_transfer("cp", "Copy files or trees, to or from any node", path_help);
    add_switch(copy, "-r,-R,--recursive", "recursive", "Copy trees, without the symlinks in them");
    add_switch(
        copy, "-a,--archive", "archive",
        "Copy trees with times, symlinks and holes, and skip files of the same size and time");
    add_list(copy, "--exclude", "exclude",
             "Neither copy nor delete such names, or paths below a source")
        ->type_name("PATTERN")
        ->allow_extra_args(false);
    add_switch(copy, "--delete", "delete",
               "Delete what a target directory has and its source lacks");
    add_switch(copy, "-n,--dry-run", "dry_run", "Print what would change, and change nothing");
    copy->callback([this] {
      const auto& given = request_.arguments;
      if (given.contains("delete") && !given.contains("recursive") && !given.contains("archive"))
        throw CLI::RequiredError("with --delete, -r or --archive");
    });
    add_transfer("mv", "Move or rename files or trees, to or from any node", path_help);

    auto* remove = add_report("rm", "Remove files or trees");
    add_switch(remove, "-r,-R,--recursive", "recursive", "Remove directories, with all in them");
    add_switch(remove, "-f,--force", "force", "A path that is not there is no failure");
    auto* make = add_report("mkdir", "Make directories");
    add_switch(make, "-p,--parents", "parents", "Make those above too, and accept any that exists");
    for (auto* command : {remove, make, add_command("cat", "Write files to standard output")})
      add_list(command, "path", "paths", path_help)->required();
  }

  void add_remote_commands() {
    const std::string path_help =
        "VOLUME/PATH, or a URL such as ferry://NODE/SHARE/PATH or s3://BUCKET/PATH";
    add_argument(add_report("pin", "Fetch a remote file or tree, and keep it for use offline"),
                 "url", path_help)
        ->required();
    add_argument(add_report("unpin", "Let the cache evict it again"), "url", path_help)->required();
    add_argument(add_report("discard", "Give up the changes that a store has not taken, for good"),
                 "url", path_help)
        ->required();

    auto* conflicts =
        add_report("conflicts", "List what was changed both here and in a store or share");
    add_argument(conflicts, "volume", path_help)->required();
    add_switch(conflicts, "--clear", "clear", "Then empty the list; no file is touched");

    auto* mode = add_report("mode", "Show or set how a remote volume uses its link");
    add_argument(mode, "volume", path_help)->required();
    add_argument(mode, "mode", "Weak holds changes back, and disconnected uses only the cache")
        ->check(CLI::IsMember({"auto", "strong", "weak", "disconnected"}));
  }

  CLI::App* add_locker_verb(const std::string& verb, const std::string& description) {
    return add_report(verb, description, app_.get_subcommand("locker"))->callback([this, verb] {
      request_.arguments["verb"] = verb;
    });
  }

  /// The argument `name` is above 0 after --`name`, and not after --`opposite`.
  void add_either(CLI::App* command, const std::string& name, const std::string& opposite,
                  const std::string& description) {
    command->add_flag_function(
        "--" + name + ",!--" + opposite,
        [this, name](std::int64_t count) { request_.arguments[name] = count; }, description);
  }

  void add_locker_setup() {
    add_report("locker", "Make a storage cloud of your own devices: the volume locker://")
        ->require_subcommand(1);
    auto* init =
        add_locker_verb("init", "Make this node a locker's orchestrator, or change its rules");
    const auto add_number = [&](const std::string& name, int least, int most, const char* help) {
      init->add_option_function<int>(
              "--" + name, [this, name](int value) { request_.arguments[name] = value; }, help)
          ->check(CLI::Range(least, most));
    };
    add_number("survive", 0, detail::locker::most_losses,
               "How many backup devices may be lost at once (1)");
    add_number("k", 1, detail::locker::most_k, "How many chunks make a new file (2)");
    add_argument(init, "--window", "A new file is backed up within this long (24h)", "window")
        ->type_name("TIME")
        ->check(accepted_by(detail::parse_duration));
    add_argument(init, "--give-up-after", "A device that is offline so long counts as lost (14d)",
                 "give_up_after")
        ->type_name("TIME")
        ->check(accepted_by(detail::parse_duration));

    auto* attach = add_locker_verb("attach", "Give this device to a locker, or change its traits");
    add_argument(attach, "orchestrator", "A peer's name, or local")->required();
    add_argument(attach, "--capacity", "How much of this disk it may use", "capacity")
        ->type_name("SIZE")
        ->check(accepted_by(detail::parse_size))
        ->required();
    add_argument(attach, "--profile", "Sets the four traits below", "profile")
        ->check(CLI::IsMember({"phone", "laptop", "desktop", "nas"}));
    add_either(attach, "backup", "no-backup", "It keeps backups (laptop, desktop, nas)");
    add_either(attach, "available", "no-available", "It is always on (nas)");
    add_either(attach, "interactive", "no-interactive", "Files are used on it (all but nas)");
    add_either(attach, "battery", "wall", "How it is powered (phone and laptop: battery)");
  }

  void add_locker_use() {
    const std::string path = "A file or directory, with or without locker://";
    add_argument(
        add_locker_verb("status", "Show devices, space, and the losses each file survives"), "path",
        path);
    add_argument(add_locker_verb("versions", "List current, replaced and removed files"), "path",
                 path);
    auto* restore = add_locker_verb("restore", "Bring back a removed or replaced file");
    add_argument(restore, "path", "With or without locker://")->required();
    add_argument(restore, "id", "From ferry locker versions (else the last before this one)");
    add_argument(add_locker_verb("fail", "Give up on a device, and repair what it held"), "device",
                 "Its name or id in ferry locker status")
        ->required();
    add_locker_verb("check", "Read every chunk on this device, and have damaged ones replaced");
    add_power_switches(add_locker_verb("power", "As ferry power, but only until the node stops"));
  }

  void add_device_commands() {
    auto* power = add_report("power", "Show the charger and the link's cost, or say what they are");
    add_power_switches(power);
    add_switch(power, "--auto", "auto", "Forget what was said, and go by the system again");
    add_command("active", "Say that the user has just acted, so memory volumes wait for a pause");
  }

  void add_power_switches(CLI::App* power) {
    add_either(power, "charger", "no-charger", "Whether it is plugged in");
    add_either(power, "metered", "unmetered", "Whether its link costs money");
  }

  void add_pairing() {
    request_.arguments = {{"seconds", 600}, {"address", ""}};
    const auto set_lifetime = [this](const std::string& text) {
      request_.arguments["seconds"] =
          std::chrono::ceil<std::chrono::seconds>(*detail::parse_duration(text)).count();
    };
    add_report("invite", "Print a token with which one other node can join this one")
        ->add_option_function<std::string>("--expires", set_lifetime, "After this long (10min)")
        ->type_name("TIME")
        ->check(accepted_by(detail::parse_duration));

    auto* join = add_report("join", "Pair with the node that made a token");
    add_argument(join, "token", "From ferry invite, or - to read it from standard input")
        ->required();
    add_argument(join, "--as", "What to call that node here", "name")
        ->type_name("NAME")
        ->required();
    add_argument(join, "--address", "Where it is, if not where the token says", "address")
        ->type_name("HOST:PORT")
        ->check(accepted_by(detail::Endpoint::parse));

    add_argument(add_report("forget", "End a pairing"), "name", "The peer")->required();
    auto* address = add_report("address", "Dial a peer at another address from now on");
    add_argument(address, "name", "The peer")->required();
    add_argument(address, "address", "HOST:PORT")
        ->check(accepted_by(detail::Endpoint::parse))
        ->required();
    add_argument(add_report("doctor", "Check this machine and its peers, and say what to do next"),
                 "name", "Only this peer");
  }

  /// Each use of the option adds to the list `key`.
  CLI::Option* add_list(CLI::App* command, const std::string& spelling, const std::string& key,
                        const std::string& description) {
    const auto add = [this, key](const std::vector<std::string>& more) {
      auto& known = request_.arguments.try_emplace(key, std::vector<std::string>()).first->second;
      std::ranges::copy(more, std::back_inserter(std::get<std::vector<std::string>>(known)));
    };
    return command->add_option_function<std::vector<std::string>>(spelling, add, description);
  }

  void add_rights() {
    const auto check_right = accepted_by([](const std::string& name) {
      return name == "all" ? detail::PeerRight{} : detail::parse_right(name);
    });
    const std::string rights =
        "code, exec, locker, network, unconfined or all, with commas between";
    auto* allow = add_report("allow", "Give a peer more rights on this device");
    auto* deny = add_report("deny", "Take rights from a peer, at once");
    for (auto* command : {allow, deny}) {
      add_argument(command, "name", "The peer")->required();
      add_list(command, "right", "rights", rights)->delimiter(',')->check(check_right);
      command->callback([this] {
        const auto is_named = [&](const char* key) { return request_.arguments.contains(key); };
        if (std::ranges::none_of(std::array{"rights", "shares", "read_only_shares", "services"},
                                 is_named))
          throw CLI::RequiredError("a right or a --share or --service");
      });
    }
    for (auto* command : {app_.get_subcommand("invite"), allow, deny}) {
      const auto add_shares = [&](const char* flag, const char* key, const char* description) {
        add_list(command, flag, key, command == deny ? "Close this share to it" : description)
            ->type_name("NAME")
            ->allow_extra_args(false)
            ->check(accepted_by(detail::check_volume_name));
      };
      add_shares("--share", "shares", "Let it read and write this share");
      add_shares("--share-read-only", "read_only_shares", "Let it only read this share");
      add_list(command, "--service", "services",
               command == deny ? "Close this service to it" : "Let it find and call this service")
          ->type_name("NAME")
          ->allow_extra_args(false)
          ->check(accepted_by(detail::check_service_name));
      add_list(command, "--allow", "rights", rights)
          ->type_name("RIGHTS")
          ->allow_extra_args(false)
          ->delimiter(',')
          ->check(check_right);
    }
  }

  CLI::App app_{"Ferry moves running tasks between machines, with their open files.", "ferry"};
  NodeOptions options_;
  Request request_;
  ProgramOptions programs_;
  ExecOptions exec_;
  std::string job_;  ///< An id, or the start of one.
  std::string project_directory_ = ".";
  bool follows_ = false;
  bool as_json_ = false;
  bool is_on_demand_ = false;
};

}  // namespace
}  // namespace ferry::cli

int main(int argc, char** argv) try {
  // Fills any standard stream that is closed, or one of Ferry's descriptors would get its number.
  for (int spare = 0; spare >= 0 && spare <= STDERR_FILENO;) {
    spare = ::open("/dev/null", O_RDONLY);
    if (spare > STDERR_FILENO) ::close(spare);
  }
  return ferry::cli::CommandLine().run(argc, argv);
} catch (const std::exception& error) {
  ferry::cli::complain(error.what());
  return 1;
}
