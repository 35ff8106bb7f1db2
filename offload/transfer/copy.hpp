#pragma once

#include "offload/transfer/copy_options.hpp"

namespace ferry::detail {

struct Sources {
  std::vector<VolumePath> paths;
  bool may_be_trees = false;
  LastSymlink symlinks = LastSymlink::follow;
};

/// Gives each source its target: `to`, or its own name in `to` if that is a directory. A source
/// that cannot be copied there adds to `failures`, and one that is its own target is left out.
/// `verb` is for the messages.
std::vector<CopyRoot> place_sources(const Sources& sources, const VolumePath& to,
                                    std::string_view verb, std::vector<std::string>& failures);

/// Each file appears whole or not at all. The copy goes on past a source that it cannot read, and
/// waits out an outage. Any other failure ends it and is thrown; the finished files stay.
CopyResult copy(std::vector<CopyRoot> roots, const CopyOptions& options);

}  // namespace ferry::detail
