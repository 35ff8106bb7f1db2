#pragma once

#include "fsapi/content/queries.hpp"
#include "fsapi/ranges/messages.hpp"

namespace ferry::detail {

namespace content {
class ContentCache;
class ContentReader;
}  // namespace content

/// Joins the range leases on one file to the content cache. Before an Acquire is sent, the bytes
/// that it asks for are looked up there, and the Acquire says which were found. The home leaves
/// those out of its Grant if the file still has that version. Its owner's lock guards it.
class AcquireLoader {
 public:
  using Send = std::function<void(Request)>;
  /// Must call loaded() under the owner's lock. It runs in the background.
  using OnFound = std::function<void(Ticket, content::FoundBytes)>;

  /// With a null `reader` it passes everything on as it is.
  void open(std::shared_ptr<content::ContentReader> reader, std::string name,
            std::optional<ContentVersion> version, OnFound on_found);

  /// Requests come out in the order in which they have gone in.
  void add(Request request, const Send& send);
  void loaded(Ticket ticket, content::FoundBytes found, const Send& send);
  /// Sends all requests now, without their lookups.
  void flush(const Send& send);
  /// Adds the bytes that the home has left out, and keeps those that it has sent.
  void complete(Grant& grant);
  /// The File actor has been lost, and with it all requests so far.
  void forget_requests() {
    queue_.clear();
    found_.clear();
  }

 private:
  struct Queued {
    Request request;
    ContentHash loading;  ///< The version that is being looked up, if any.
  };

  std::shared_ptr<content::ContentReader> reader_;
  std::string name_;
  std::optional<ContentVersion> version_;  ///< The last that the home has named.
  OnFound on_found_;
  std::list<Queued> queue_;
  std::map<Ticket, std::vector<Extent>> found_;
};

}  // namespace ferry::detail
