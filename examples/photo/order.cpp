#include "photo/order.hpp"

#include "photo/enhancer.hpp"
#include "photo/imaging/source.hpp"

namespace photo {
namespace {

std::string apply(Enhancer& enhancer, Operation operation, const Order::Recipe& recipe) {
  switch (operation) {
    case Operation::reduce:
      return enhancer.reduce_colours();
    case Operation::salt:
      return enhancer.add_salt(recipe.seed);
    case Operation::sharpen:
      return enhancer.sharpen();
    case Operation::watermark:
      return enhancer.add_watermark(recipe.watermark);
    case Operation::contrast:
      return enhancer.auto_contrast();
    case Operation::denoise:
      return enhancer.denoise();
    case Operation::brighten:
      return enhancer.brighten();
    case Operation::vibrance:
      return enhancer.add_vibrance();
  }
  throw std::logic_error("an operation has no handler");
}

}  // namespace

void Order::enhance() {
  if (is_done) return;
  const auto began = std::chrono::steady_clock::now();
  receipt.route.clear();
  receipt.photo_bytes = photo.size();
  try {
    // No checkpoint falls inside a handler, so the pixels need no scratch file.
    Enhancer enhancer(photo.duplicate(), {});
    for (const auto operation : recipe.operations)
      receipt.route.push_back(apply(enhancer, operation, recipe));
    receipt.warnings = enhancer.warnings();
    enhancer.save(result.duplicate(), recipe.quality);
  } catch (const BadPhoto& bad) {
    receipt.error = bad.what();
  }
  receipt.seconds = std::chrono::duration<double>(std::chrono::steady_clock::now() - began).count();
  is_done = true;
  photo.close();
  ferry::this_actor::checkpoint();
}

std::pair<Order::Receipt, ferry::File> Order::collect() {
  enhance();
  return {receipt, result.duplicate()};
}

}  // namespace photo
