#pragma once

#include <map>
#include <string>

namespace ferry::cli {

/// What ends the help of `command`, such as "cp" or "locker init".
inline std::string examples_of(const std::string& command) {
  static const std::map<std::string, std::string> examples{
      {"ferry", R"(
  server$ ferry serve --listen :7420 --share photos=~/Pictures --allow-code --allow-exec &
  server$ ferry invite
  device$ ferry join TOKEN --as cloud
  device$ ferry ls ferry://cloud/photos
  device$ ferry mount ferry://cloud/photos ~/photos
  device$ ferry exec --on cloud -- make

Run ferry COMMAND --help for a command's options.)"},
      {"serve", R"(
  ferry serve --listen :7420 --share photos=~/Pictures --allow-code
  ferry serve --http 7480          then open http://localhost:7480/
  ferry serve --listen :7420 --pool cloud --etcd https://etcd:2379 --checkpoints s3://bucket)"},
      {"drain", "\n  ferry drain && systemctl --user restart ferry"},
      {"invite", R"(
  ferry invite --expires 1h                       gives all rights
  ferry invite --share-read-only photos --allow code          gives only these)"},
      {"allow", "\n  ferry allow phone code,exec\n  ferry allow phone --share photos"},
      {"deny", "\n  ferry deny phone exec\n  ferry deny phone --share photos"},
      {"join", R"(
  ferry join TOKEN --as cloud
  ssh server ferry invite | ferry join - --as cloud --address server:7420)"},
      {"forget", "\n  ferry forget cloud"},
      {"address", "\n  ferry address cloud 192.168.1.20:7420"},
      {"doctor", "\n  ferry doctor\n  ferry doctor cloud --json"},
      {"reload", "\n  $EDITOR ~/.local/state/ferry/ferry.toml && ferry reload"},
      {"peers", "\n  ferry peers --json"},
      {"status", "\n  ferry status --data /var/lib/ferry"},
      {"ps", "\n  ferry ps --json          also has the recent moves"},
      {"move", "\n  ferry move photo.enhancer cloud\n  ferry move 3fa9 home"},
      {"stop", "\n  ferry stop 3fa9\n  ferry stop --force 3fa9"},
      {"ls", "\n  ferry ls ferry://cloud/\n  ferry ls -l s3://bucket/photos"},
      {"cp", R"(
  ferry cp *.jpg ferry://cloud/photos
  ferry cp -r s3://bucket/photos/2026 .
  ferry cp --archive --delete --exclude '*.tmp' ~/Pictures ferry://nas/backup)"},
      {"mv", "\n  ferry mv beach.jpg ferry://cloud/photos/2026"},
      {"rm", "\n  ferry rm -r ferry://cloud/photos/drafts"},
      {"mkdir", "\n  ferry mkdir -p ferry://cloud/photos/2026/june"},
      {"cat", "\n  ferry cat ferry://cloud/logs/today.log | grep error"},
      {"sync", "\n  ferry sync s3://bucket/photos"},
      {"accept", "\n  ferry accept /media/usb          a new disk has taken the old one's place"},
      {"pin", "\n  ferry pin s3://bucket/photos/2026"},
      {"unpin", "\n  ferry unpin s3://bucket/photos/2026"},
      {"discard", "\n  ferry discard s3://bucket/photos/draft.jpg"},
      {"conflicts", "\n  ferry conflicts s3://bucket/photos"},
      {"mode", "\n  ferry mode s3://bucket/photos disconnected"},
      {"power", "\n  ferry power\n  ferry power --metered\n  ferry power --auto"},
      {"active", "\n  ferry active"},
      {"mount", "\n  ferry mount ferry://cloud/photos ~/photos"},
      {"run", R"(
  ferry run --map /photos=ferry://nas/photos -- ls -l /photos
  ferry run --map ~/notes=memory://$HOME/notes -- sqlite3 ~/notes/db)"},
      {"exec",
       "\n  ferry exec --on cloud -- make -j8\n  ferry exec --on cloud --share ~/music -- "
       "./encode\n  ferry exec --on cloud --detach --prefetch -- ./render"},
      {"approve", "\n  cat .ferry.toml && ferry approve"},
      {"jobs", "\n  ferry exec --on cloud --detach -- make\n  ferry jobs"},
      {"logs", "\n  ferry logs --follow 5c1e"},
      {"attach", "\n  ferry attach 5c1e --forward 8888"},
      {"wait", "\n  ferry wait 5c1e && ls out"},
      {"locker", R"(
  cloud$ ferry locker init --survive 1          the others have each joined this node
  nas$   ferry locker attach cloud --profile nas --capacity 2TB
  pc$    ferry locker attach cloud --profile desktop --capacity 500GB
  phone$ ferry locker attach cloud --profile phone --capacity 2GB
  phone$ ferry cp -r DCIM locker://photos && ferry sync locker://)"},
      {"locker init", "\n  ferry locker init --survive 2"},
      {"locker attach", "\n  ferry locker attach cloud --profile laptop --capacity 50GB"},
      {"locker status", "\n  ferry locker status photos/2026"},
      {"locker versions", "\n  ferry locker versions photos/beach.jpg"},
      {"locker restore", "\n  ferry locker restore photos/beach.jpg"},
      {"locker fail", "\n  ferry locker fail old-nas"},
      {"locker check", "\n  ferry locker check"},
      {"locker power", "\n  ferry locker power --charger --metered"}};
  return "Examples:" + examples.at(command);
}

}  // namespace ferry::cli
