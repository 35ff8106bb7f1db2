#include "persistence/coding/delta.hpp"

#include <zstd.h>

#include <algorithm>
#include <bit>
#include <memory>

namespace ferry::detail {
namespace {

constexpr int least_window_log = 10;
constexpr int most_window_log = 28;

}  // namespace

Result<std::string> make_delta(std::string_view before, std::string_view after) {
  const std::unique_ptr<ZSTD_CCtx, decltype(&ZSTD_freeCCtx)> owner(ZSTD_createCCtx(),
                                                                   &ZSTD_freeCCtx);
  auto* context = owner.get();
  if (context == nullptr) return fail(Errc::limit, "there is no memory for a delta");
  // Each byte must be able to refer to its old self.
  const auto window_log = static_cast<int>(std::bit_width(before.size() + after.size()));
  ZSTD_CCtx_setParameter(context, ZSTD_c_compressionLevel, 1);
  ZSTD_CCtx_setParameter(context, ZSTD_c_windowLog,
                         std::clamp(window_log, least_window_log, most_window_log));
  ZSTD_CCtx_setParameter(context, ZSTD_c_enableLongDistanceMatching, 1);
  ZSTD_CCtx_setParameter(context, ZSTD_c_checksumFlag, 1);
  ZSTD_CCtx_refPrefix(context, before.data(), before.size());

  std::string delta(ZSTD_compressBound(after.size()), '\0');
  const auto size = ZSTD_compress2(context, delta.data(), delta.size(), after.data(), after.size());
  if (ZSTD_isError(size) != 0) return fail(Errc::io, ZSTD_getErrorName(size));
  return delta.substr(0, size);
}

Result<std::string> apply_delta(std::string_view before, std::string_view delta,
                                std::size_t most_bytes) {
  const auto claimed = ZSTD_getFrameContentSize(delta.data(), delta.size());
  if (claimed > most_bytes) return fail(Errc::corrupt, "a delta is damaged, or too large");
  const std::unique_ptr<ZSTD_DCtx, decltype(&ZSTD_freeDCtx)> context(ZSTD_createDCtx(),
                                                                     &ZSTD_freeDCtx);
  if (!context) return fail(Errc::limit, "there is no memory for a delta");
  ZSTD_DCtx_refPrefix(context.get(), before.data(), before.size());

  std::string after(static_cast<std::size_t>(claimed), '\0');
  const auto size =
      ZSTD_decompressDCtx(context.get(), after.data(), after.size(), delta.data(), delta.size());
  if (size != after.size()) return fail(Errc::corrupt, "a delta is damaged");
  return after;
}

}  // namespace ferry::detail
