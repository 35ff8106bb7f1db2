#pragma once

#include <istream>
#include <memory>
#include <streambuf>

#include "ferry/file.hpp"

namespace ferry {

/// An iostream on a File, from its offset. Make one inside a handler: it buffers, and it does not
/// move. When it is flushed or destroyed, the file's offset is just past what it read or wrote.
///
/// A failure of the file throws its ferry::Error; the end of the file sets eofbit as usual.
class FileStream : public std::iostream {
 public:
  /// `file` must outlive the stream.
  explicit FileStream(File& file);

  /// Flushes. A failure here is only logged: call flush() to be told.
  ~FileStream() override;

 private:
  std::unique_ptr<std::streambuf> buffer_;
};

}  // namespace ferry
