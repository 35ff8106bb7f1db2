#include "offload/device/app_table.hpp"

#include <fmt/core.h>

namespace ferry::detail {
namespace {

const std::string app_prefix = "app/";
const std::string main_app_key = "main-app";

std::string key_of(std::uint32_t number) { return app_prefix + std::to_string(number); }

}  // namespace

std::map<std::uint32_t, AppRecord> AppTable::read() const {
  std::map<std::uint32_t, AppRecord> apps;
  for (const auto& [key, bytes] : value_or_throw(store_.scan(app_prefix))) {
    const auto number =
        static_cast<std::uint32_t>(std::strtoul(&key[app_prefix.size()], nullptr, 10));
    apps[number] = value_or_throw(decode<AppRecord>(bytes));
  }
  return apps;
}

void AppTable::write(const std::string& key, const std::string& bytes) {
  if (value_or_throw(store_.get(key)) != bytes) value_or_throw(store_.commit({{key, bytes}}));
}

std::map<std::uint32_t, AppRecord> AppTable::all() const {
  const SharedStore::Lock lock(store_);
  return read();
}

std::uint32_t AppTable::reserve(const NodeLocks& locks, const AppRecord& app, bool may_be_renamed) {
  const SharedStore::Lock lock(store_);
  const auto apps = read();
  const auto has_name = [&](const auto& entry) { return entry.second.name == app.name; };
  // Such an app may be a new version under another file name, which must find its tasks.
  const auto may_be_predecessor = [&](const auto& entry) {
    const auto& types = entry.second.types;
    return may_be_renamed && !types.empty() && std::ranges::includes(app.types, types);
  };
  const bool is_known = std::ranges::any_of(apps, has_name);
  for (const auto& entry : apps) {
    const auto& [number, known] = entry;
    if (!(is_known ? has_name(entry) : may_be_predecessor(entry)) ||
        !locks.try_set(NodeFlag::reserved, number)) {
      continue;
    }
    const AppRecord updated{known.name, app.types, known.has_gathered && known.types == app.types};
    write(key_of(number), encode(updated).bytes);
    return number;
  }
  const auto number = apps.empty() ? 1 : apps.rbegin()->first + 1;
  if (number >= first_command_number || !locks.try_set(NodeFlag::reserved, number))
    throw Error(Errc::limit,
                fmt::format("a data directory has at most {} apps", first_command_number - 1));
  write(key_of(number), encode(app).bytes);
  return number;
}

void AppTable::set_gathered(std::uint32_t number, bool has_gathered) {
  const SharedStore::Lock lock(store_);
  auto app = read().at(number);
  app.has_gathered = has_gathered;
  write(key_of(number), encode(app).bytes);
}

std::optional<std::uint32_t> AppTable::main_app() const {
  const SharedStore::Lock lock(store_);
  const auto bytes = value_or_throw(store_.get(main_app_key));
  return bytes ? std::optional(value_or_throw(decode<std::uint32_t>(*bytes))) : std::nullopt;
}

void AppTable::set_main_app(std::uint32_t number) {
  const SharedStore::Lock lock(store_);
  write(main_app_key, encode(number).bytes);
}

}  // namespace ferry::detail
