#include "photo/program/detached_batch.hpp"

#include <fmt/format.h>

#include "photo/imaging/survey.hpp"
#include "photo/order.hpp"
#include "photo/program/interruption.hpp"
#include "photo/program/output_folder.hpp"

namespace photo {
namespace {

namespace fs = std::filesystem;

/// The server holds each photo and its result in memory until they are collected.
constexpr std::size_t most_orders = 256;

std::string name_of_order(std::size_t number) { return fmt::format("order {}", number); }

/// By their numbers, which have gaps after a collection that was cut short.
std::map<std::size_t, ferry::Ref<Order>> waiting_orders(ferry::Node& node) {
  std::map<std::size_t, ferry::Ref<Order>> orders;
  for (std::size_t number = 0; number < most_orders; ++number) {
    if (auto order = node.find<Order>(name_of_order(number)))
      orders.emplace(number, std::move(order));
  }
  return orders;
}

ferry::Ref<Order> make_order(ferry::Node& node, const std::string& name, const Photo& wanted,
                             OutputFolder::Part& part, const Options& options) {
  if (!wanted.error.empty()) throw std::runtime_error(wanted.error);
  auto photo = open_photo(node, wanted.path);
  const Order::Recipe recipe{options.operations, options.seed, options.watermark, options.quality};
  const Order::Receipt receipt{.photo = wanted.path,
                               .out = is_url(options.out) ? options.out : fs::absolute(options.out),
                               .part = part.name(),
                               .permissions = (photo.stat().permissions & 0666) | 0600,
                               .name = OutputFolder::name_for(wanted, survey(photo)),
                               .key = wanted.key};
  return node.spawn_with<Order>({.name = name, .checkpoint_interval = {}, .is_detached = true},
                                std::move(photo), part.file().duplicate(), recipe, receipt);
}

fs::path publish(ferry::Node& node, const Order::Receipt& receipt, const ferry::File& result) {
  constexpr std::size_t piece = 1 << 20;
  const fs::path name =
      receipt.name.empty() ? fs::path(receipt.photo).filename() : fs::path(receipt.name);
  OutputFolder folder(open_output(node, receipt.out), {{receipt.photo, name, receipt.key}});
  OutputFolder::Part part(folder, receipt.permissions);
  for (std::uint64_t at = 0; at < result.size(); at += piece)
    part.file().write(result.read_at(at, piece));
  part.file().sync();
  return fs::path(receipt.out) / folder.publish(0, name, part);
}

void collect_one(ferry::Node& node, const ferry::Ref<Order>& order, Outcome& outcome) {
  const auto answer = order.call<&Order::collect>();
  while (!answer.wait_for(std::chrono::milliseconds(100))) {
    if (interrupted) throw Interrupted();
  }
  const auto [receipt, result] = answer.get();
  outcome = {.photo = receipt.photo,
             .error = receipt.error,
             .time = Seconds(receipt.seconds),
             .warnings = receipt.warnings};
  for (const auto& place : receipt.route) outcome.route.push_back(place == "home" ? local : place);
  if (!outcome.route.empty() && outcome.route.front() != local)
    outcome.bytes_moved = receipt.photo_bytes + result.size();
  if (receipt.error.empty()) outcome.result = publish(node, receipt, result);
  // A kill just before this makes the next run publish the same bytes, which adds no file.
  order.stop();
  open_output(node, receipt.out).remove(receipt.part);
}

}  // namespace

std::size_t hand_over(ferry::Node& node, const std::string& peer, const Options& options,
                      const std::vector<Photo>& photos) {
  const auto waiting = waiting_orders(node);
  auto number = waiting.empty() ? 0 : waiting.rbegin()->first + 1;
  if (number + photos.size() > most_orders) {
    throw std::runtime_error(
        fmt::format("at most {} photos can wait to be collected (name fewer, or run ferry-photo "
                    "--collect first)",
                    most_orders));
  }
  OutputFolder folder(open_output(node, options.out), {});
  std::vector<ferry::Ref<Order>> orders;
  for (const auto& photo : photos) {
    if (interrupted) break;
    OutputFolder::Part part(folder, 0600);
    ferry::Ref<Order> order;
    try {
      order = make_order(node, name_of_order(number), photo, part, options);
      order.move_to(peer);
      orders.push_back(order);
      part.keep();
      ++number;
    } catch (const std::exception& error) {
      if (order) order.stop();
      complain(photo.path.string() + ": " + error.what());
    }
  }
  // Only now, so that the work does not slow the sending down.
  for (const auto& order : orders) order.tell<&Order::enhance>();
  return orders.size();
}

BatchResult collect(ferry::Node& node) {
  const auto orders = waiting_orders(node);
  if (orders.empty()) throw std::runtime_error("no photos wait to be collected (see --detach)");
  BatchResult batch;
  Progress progress(orders.size());
  for (const auto& [number, order] : orders) {
    Outcome outcome{.photo = name_of_order(number)};
    try {
      collect_one(node, order, outcome);
    } catch (const Interrupted& signal) {
      batch.stopped_by = signal.what();
      break;
    } catch (const std::exception& error) {
      outcome.error = error.what();
    }
    progress.add(batch.outcomes.emplace_back(std::move(outcome)));
  }
  return batch;
}

}  // namespace photo
