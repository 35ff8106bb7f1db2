#include "persistence/coding/reed_solomon.hpp"

#include <isa-l/erasure_code.h>

#include <numeric>

#include "ferry/error.hpp"

namespace ferry::detail {
namespace {

constexpr std::size_t table_bytes = 32;

unsigned char coefficient(ChunkIndex row, std::size_t column, std::size_t k) {
  if (row < k) return row == column ? 1 : 0;
  return ::gf_inv(static_cast<unsigned char>(row ^ column));
}

}  // namespace

ReedSolomon::ReedSolomon(const ChunkIndices& given, const ChunkIndices& wanted)
    : tables_(table_bytes * given.size() * wanted.size()) {
  const auto k = given.size();
  std::vector<unsigned char> rows(k * k);
  std::vector<unsigned char> inverse(k * k);
  for (std::size_t at = 0; at < rows.size(); ++at) rows[at] = coefficient(given[at / k], at % k, k);
  if (::gf_invert_matrix(rows.data(), inverse.data(), static_cast<int>(k)) != 0) {
    throw Error(Errc::invalid_argument, "a chunk was given twice");
  }
  std::vector<unsigned char> matrix(wanted.size() * k);
  for (std::size_t at = 0; at < matrix.size(); ++at) {
    for (std::size_t via = 0; via < k; ++via) {
      matrix[at] ^= ::gf_mul(coefficient(wanted[at / k], via, k), inverse[via * k + at % k]);
    }
  }
  ::ec_init_tables(static_cast<int>(k), static_cast<int>(wanted.size()), matrix.data(),
                   tables_.data());
}

void ReedSolomon::run(std::size_t bytes, std::span<const char* const> given,
                      std::span<char* const> wanted) const {
  if (wanted.empty()) return;
  // ISA-L changes none of these but the wanted bytes, and declares no const.
  // NOLINTBEGIN(cppcoreguidelines-pro-type-const-cast)
  ::ec_encode_data(static_cast<int>(bytes), static_cast<int>(given.size()),
                   static_cast<int>(wanted.size()), const_cast<unsigned char*>(tables_.data()),
                   reinterpret_cast<unsigned char**>(const_cast<char**>(given.data())),
                   reinterpret_cast<unsigned char**>(const_cast<char**>(wanted.data())));
  // NOLINTEND(cppcoreguidelines-pro-type-const-cast)
}

ChunkIndices data_indices(std::size_t k) {
  ChunkIndices indices(k);
  std::iota(indices.begin(), indices.end(), ChunkIndex{0});
  return indices;
}

}  // namespace ferry::detail
