#include "actors/identity/rights.hpp"

#include <fmt/format.h>

#include <algorithm>

namespace ferry::detail {

Result<PeerRight> parse_right(std::string_view name) {
  const auto* found = std::ranges::find(right_names, name);
  if (found != right_names.end()) return static_cast<PeerRight>(found - right_names.begin());
  return fail(Errc::invalid_argument, fmt::format("there is no right \"{}\" (there are: {})", name,
                                                  fmt::join(right_names, ", ")));
}

PeerRights PeerRights::all() {
  PeerRights rights;
  rights.granted_ = (1U << right_names.size()) - 1;
  rights.other_shares_ = ShareAccess::read_write;
  rights.services_ = {Services{true}};
  return rights;
}

ShareAccess PeerRights::access_to(const std::string& share) const {
  const auto found = shares_.find(share);
  return found != shares_.end() ? found->second : other_shares_;
}

bool PeerRights::may_use(const std::string& service) const {
  return services_ && services_->has_others != services_->named.contains(service);
}

bool PeerRights::includes(const PeerRights& other) const {
  const auto own = services_.value_or(Services());
  const auto others = other.services_.value_or(Services());
  const auto covers_service = [&](const auto& entry) {
    return may_use(entry.first) || !other.may_use(entry.first);
  };
  if ((others.has_others && !own.has_others) || !std::ranges::all_of(own.named, covers_service) ||
      !std::ranges::all_of(others.named, covers_service)) {
    return false;
  }
  const auto covers = [&](const auto& entry) {
    return access_to(entry.first) >= other.access_to(entry.first);
  };
  return (other.granted_ & ~granted_) == 0 && other_shares_ >= other.other_shares_ &&
         std::ranges::all_of(shares_, covers) && std::ranges::all_of(other.shares_, covers);
}

void PeerRights::set(PeerRight right, bool is_granted) {
  granted_ = is_granted ? granted_ | bit_of(right) : granted_ & ~bit_of(right);
}

void PeerRights::set(const std::string& share, ShareAccess access) {
  shares_.erase(share);
  if (access != other_shares_) shares_[share] = access;
}

void PeerRights::set_service(const std::string& service, bool is_granted) {
  auto services = services_.value_or(Services());
  services.named.erase(service);
  if (is_granted != services.has_others) services.named[service] = is_granted;
  services_ = services == Services() ? Later<Services>() : Later<Services>{services};
}

std::string PeerRights::text() const {
  if (is_all()) return "all";
  std::vector<std::string> parts;
  for (const auto& name : right_names) {
    if (has(*parse_right(name))) parts.emplace_back(name);
  }
  if (other_shares_ != ShareAccess::none)
    parts.emplace_back(shares_.empty() ? "all shares" : "other shares");
  for (const auto& [name, access] : shares_) {
    parts.push_back(fmt::format("{}share {}{}", access == ShareAccess::none ? "not " : "", name,
                                access == ShareAccess::read_only ? " (read-only)" : ""));
  }
  if (services_ && services_->has_others)
    parts.emplace_back(services_->named.empty() ? "all services" : "other services");
  for (const auto& [name, is_granted] : services_.value_or(Services()).named)
    parts.push_back(fmt::format("{}service {}", is_granted ? "" : "not ", name));
  return parts.empty() ? "none" : fmt::format("{}", fmt::join(parts, ", "));
}

PeerRights RightsChange::added_to(PeerRights old) const {
  if (is_everything) return PeerRights::all();
  const bool had_all = old.is_all();
  for (const auto right : rights) old.set(right, true);
  for (const auto& [name, access] : shares) old.set(name, access);
  for (const auto& name : services) old.set_service(name, true);
  if (had_all && !old.is_all()) old.set(PeerRight::unconfined, false);
  return old;
}

PeerRights RightsChange::taken_from(PeerRights old) const {
  if (is_everything) return {};
  if (old.is_all()) old.set(PeerRight::unconfined, false);
  for (const auto right : rights) old.set(right, false);
  for (const auto& [name, access] : shares) old.set(name, ShareAccess::none);
  for (const auto& name : services) old.set_service(name, false);
  return old;
}

}  // namespace ferry::detail
