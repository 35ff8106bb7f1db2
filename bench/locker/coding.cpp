// The locker's coding beside bare ISA-L, and its reclamation policies beside each other.
#include <fmt/core.h>
#include <isa-l/erasure_code.h>
#include <sodium.h>

#include <cmath>

#include "bench/benchmarks.hpp"
#include "bench/commands.hpp"
#include "bench/noise.hpp"
#include "fsapi/backends/locker/chunk_store.hpp"
#include "tests/simulation/dice.hpp"

namespace ferry::bench {
namespace {

using namespace detail;

constexpr std::size_t frame = Striping::full_frame;
constexpr int rounds = 15;

double gigabytes_per_second(std::size_t stripes, const std::function<void()>& code) {
  const auto seconds = seconds_of([&] {
    for (std::size_t each = 0; each < stripes; ++each) code();
  });
  return static_cast<double>(stripes * 2 * frame) / seconds / 1e9;
}

/// Opens of 400 files: most are of new ones, and the rest favour a few old ones.
std::vector<std::uint64_t> browsing() {
  constexpr std::uint64_t files = 400;
  constexpr std::uint64_t opens_per_file = 10;
  test::Dice dice(1);
  const auto skewed_below = [&](std::uint64_t bound) {
    return static_cast<std::uint64_t>(
               std::pow(bound + 1, static_cast<double>(dice.below(1000)) / 1000)) -
           1;
  };
  std::vector<std::uint64_t> opens;
  for (std::uint64_t each = 0; each < files * opens_per_file; ++each) {
    const auto made = 1 + each / opens_per_file;
    opens.push_back(dice.percent(60) ? made - 1 - skewed_below(made) : skewed_below(made));
  }
  return opens;
}

}  // namespace

void measure_coding(Report& report) {
  constexpr std::size_t stripes = 10'000;
  auto bytes = Noise(1).take(4 * frame);
  const std::array<const char*, 2> given{bytes.data(), &bytes[frame]};
  const std::array<char*, 2> wanted{&bytes[2 * frame], &bytes[3 * frame]};
  std::array<unsigned char*, 4> buffers{};
  for (std::size_t each = 0; each < buffers.size(); ++each) {
    buffers.at(each) = reinterpret_cast<unsigned char*>(&bytes[each * frame]);
  }
  std::array<unsigned char, 8> matrix{};
  std::array<unsigned char, 128> tables{};
  ::gf_gen_cauchy1_matrix(matrix.data(), 4, 2);
  ::ec_init_tables(2, 2, &matrix[4], tables.data());
  const auto bare = [&] {
    ::ec_encode_data(frame, 2, 2, tables.data(), buffers.data(), &buffers[2]);
  };
  const ReedSolomon code({0, 1}, {2, 3});
  const auto ours = [&] { code.run(frame, given, wanted); };
  ours();
  const auto coded = bytes;
  bare();
  if (bytes != coded) throw std::runtime_error("the two codes differ");

  ChunkCodec codec(std::string(32, 'k'), {2 * frame, 2});
  // A stripe of two frames becomes four, and each of them is encrypted.
  const auto bare_cipher =
      [&, sealed = std::vector<unsigned char>(frame + Cipher::tag_bytes)]() mutable {
        const std::array<unsigned char, 32> key_and_nonce{};
        for (const auto* plain : buffers) {
          ::crypto_aead_xchacha20poly1305_ietf_encrypt(sealed.data(), nullptr, plain, frame,
                                                       nullptr, 0, nullptr, key_and_nonce.data(),
                                                       key_and_nonce.data());
        }
      };
  std::array<std::vector<double>, 4> rates;
  for (int round = 0; round < rounds; ++round) {
    rates[0].push_back(gigabytes_per_second(stripes, bare));
    rates[1].push_back(gigabytes_per_second(stripes, ours));
    rates[2].push_back(gigabytes_per_second(stripes / 50, [&] {
      codec.split(0, std::string_view(bytes).substr(0, 2 * frame), {0, 1, 2, 3});
    }));
    rates[3].push_back(gigabytes_per_second(stripes / 50, bare_cipher));
  }
  report.add("locker.coding.isal_gb_per_s", median_of(rates[0]));
  report.add("locker.coding.ferry_gb_per_s", median_of(rates[1]));
  report.add("locker.coding.ferry_over_isal", median_of(rates[1]) / median_of(rates[0]),
             at_least(0.8));
  report.add("locker.coding.with_encryption_gb_per_s", median_of(rates[2]));
  report.add("locker.coding.bare_cipher_gb_per_s", median_of(rates[3]));
  report.add("locker.coding.with_encryption_over_bare_cipher",
             median_of(rates[2]) / median_of(rates[3]), at_least(0.8));
}

void measure_reclamation(Report& report) {
  const auto opens = browsing();
  for (const auto& [name, policy] : {std::pair("lru", Reclaim::lru),
                                     {"fifo", Reclaim::fifo},
                                     {"access_count", Reclaim::access_count},
                                     {"random", Reclaim::random}}) {
    const test::Scratch scratch;
    locker::ChunkStore store(scratch / "chunks", policy);
    const Striping striping{100, 1};
    store.set_limit(40 * striping.chunk_bytes());
    double hits = 0;
    for (const auto file : opens) {
      const locker::Version version{.id = {1, test::Dice(file).any()}, .size = striping.size};
      store.note_use(version.id);
      if (!store.inventory(version.id).sound.empty()) {
        ++hits;
        continue;
      }
      locker::ChunkStore::Draft draft(store, version, 0, false);
      draft.write(0, std::string(striping.chunk_bytes() - chunk_mark.size(), 'x'));
      draft.commit();
    }
    report.add(fmt::format("locker.reclamation.{}.local_opens_percent", name),
               100 * hits / static_cast<double>(opens.size()));
  }
}

}  // namespace ferry::bench
