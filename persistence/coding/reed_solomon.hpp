#pragma once

#include <cstdint>
#include <span>
#include <vector>

namespace ferry::detail {

/// Which of a file's chunks. Those below k are its own bytes, and the others are parity.
using ChunkIndex = std::uint8_t;
using ChunkIndices = std::vector<ChunkIndex>;

/// Makes some chunks' frames from those of any k others. The code is Cauchy's, whose rows do not
/// depend on how many there are, so a file can be given more chunks later.
class ReedSolomon {
 public:
  /// k is the size of `given`, whose indices must all differ.
  ReedSolomon(const ChunkIndices& given, const ChunkIndices& wanted);

  /// Each buffer has `bytes`, and they are in the order of the indices.
  void run(std::size_t bytes, std::span<const char* const> given,
           std::span<char* const> wanted) const;

 private:
  std::vector<unsigned char> tables_;
};

/// The indices of the chunks that hold the file's own bytes: 0 to k - 1.
ChunkIndices data_indices(std::size_t k);

}  // namespace ferry::detail
