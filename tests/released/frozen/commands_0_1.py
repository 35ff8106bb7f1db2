"""usage: commands_0_1.py BIN-DIR DIR PART [ETCD-URL | PHOTO]

Uses the commands, flags, settings, JSON fields and HTTP routes of Ferry 0.1.0, as a script of that
time would. It must pass with every later release, so it is NEVER EDITED: the lint checks its hash.
Later releases may add fields and metrics. A PART is a function below whose name starts with use_.
"""
import http.client
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

BIN = Path(sys.argv[1]).resolve()
os.chdir(sys.argv[2])
HERE = Path.cwd()
processes = []


def run(*words, status=0, given=None, **variables):
    done = subprocess.run(words, input=given, capture_output=True, text=True, timeout=100,
                          env={**os.environ, **variables})
    assert done.returncode == status, (words, done)
    return done.stdout


def words_of(node, command, rest):
    return [BIN / "ferry", *command.split(), "--data", HERE / node, *rest]


def ferry(node, command, *rest, **options):
    return run(*words_of(node, command, rest), **options)


def report(node, command, *rest):
    return json.loads(ferry(node, command, "--json", *rest))


def has(record, fields):
    assert set(fields.split()) <= set(record), (fields, record)
    return record


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


def eventually(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


def start(node, command, *rest):
    """Returns the process, and what follows "ready " in its first line."""
    with open(f"{node}.log", "a") as log:
        process = subprocess.Popen(words_of(node, command, rest), stdout=subprocess.PIPE,
                                   stderr=log, text=True)
    processes.append(process)
    line = process.stdout.readline()
    assert line.startswith("ready "), (line, Path(f"{node}.log").read_text())
    return process, line[6:-1]


def pair(*flags):
    write("docs/file", "shared")
    write("music/song", "la")
    process, address = start("cloud", "serve", "--listen", "127.0.0.1:0", "--name", "cloud",
                             "--share", "docs=docs", "--share-read-only", "music=music", *flags)
    token = ferry("cloud", "invite", "--expires", "5min")
    ferry("phone", "join", "-", "--as", "cloud", "--address", address, given=token)
    return process, address


def use_nodes():
    assert re.fullmatch(r"ferry \d+\.\d+\.\d+\n", run(BIN / "ferry", "--version"))
    run(BIN / "ferry", "--help")
    run(BIN / "ferry", "ls", "-h")
    run(BIN / "ferry", "no-such-command", status=2)
    ferry("phone", "ls", "--no-such-flag", status=2)
    write("phone/ferry.toml", """
        name = "phone"
        peer_timeout = "30s"
        favour = "battery"
        cache_size = "32MiB"
        remote_cache_size = "1GB"
        policy = "write-update"
        relaxation = 0
        mirrors = ["../music"]
        allow_exec = false
        load = []
        listen = "127.0.0.1:0"
        http = "127.0.0.1:0"
        locker = { reclaim = "fifo", acquire_ahead = false, delegate = false, discovery_port = 0, \
slow_open = "9s" }
        memory = { stale_size = "4MiB", stale_time = "5s", size = "64MiB" }
        [shares]
        plain = "../docs"
        table = { path = "../music", read_only = true, policy = "delayed-update", relaxation = 1 }
        [volumes]
        work = "ferry://cloud/docs"
        sensors = { url = "ferry://cloud/docs", policy = "write-invalidate", relaxation = "2s" }
        """)
    cloud, address = pair("--load", BIN.parent / "lib/libferry_photo.so")
    assert ferry("phone", "ls", "work") == ferry("phone", "ls", "sensors") == "file\n"
    peer = has(report("phone", "peers")["peers"][0], "name id address pool connected problem "
               "bytes_sent bytes_received round_trip_ms rate_out rate_in")
    assert (peer["name"], peer["address"]) == ("cloud", address)
    assert "cloud" in ferry("phone", "peers")
    status = has(report("cloud", "status"), "name id data version running peers shares remote "
                 "memory pid listen allow_exec tasks actors types cache_bytes cache_limit "
                 "cache_hits cache_misses messages moves recoveries")
    assert (status["id"], status["pid"], status["listen"]) == (peer["id"], cloud.pid, address)
    assert [has(each, "name path")["read_only"] for each in status["shares"]] == [False, True]
    has(status["types"][0], "name version")
    assert "phone" in run(BIN / "ferry", "status", FERRY_DATA=str(HERE / "phone"), FERRY_LOG="off")
    has(report("cloud", "ps"), "running actors moves")

    token = has(report("cloud", "invite"), "addresses")["token"]
    assert report("other", "join", token, "--as", "far")["name"] == "far"
    assert report("other", "forget", "far")["name"] == "far"
    ferry("other", "forget", "far", status=1)
    cloud.terminate()
    assert cloud.wait() == 0
    assert start("other", "serve")[1] == "(not listening)"


def use_files():
    pair()
    assert ferry("phone", "ls", "ferry://cloud/") == "docs\nmusic\n"
    write("tree/a b/é%", "12345")
    for flag in "-r", "-R", "--recursive":
        ferry("phone", "cp", flag, "tree", f"ferry://cloud/docs/{flag}")
        assert Path(f"docs/{flag}/a b/é%").read_text() == "12345"
    copied = report("phone", "cp", "ferry://cloud/docs/file", f"file://{HERE}/copy")
    assert has(copied, "directories skipped warnings")["files"] == 1 and copied["bytes"] == 6
    ferry("phone", "cp", "copy", "ferry://cloud/music/", status=1)
    has(report("phone", "sync", "ferry://cloud/docs"), "synced warnings")

    os.chmod("tree/a b/é%", 0o640)
    for flag in "-1", "--names":
        assert ferry("phone", "ls", flag, "tree/a b") == "é%\n"
    for flag in "-l", "--long":
        assert re.fullmatch(r"-rw-r----- +5 [-\d]{10} \d\d:\d\d é%\n",
                            ferry("phone", "ls", flag, "tree/a b"))
    entry, = report("phone", "ls", "tree/a b")["entries"]
    assert {"name": "é%", "escaped_name": "%C3%A9%25", "type": "file", "size": 5,
            "permissions": "0640"}.items() <= has(entry, "modified").items()


def use_programs():
    pair("--allow-exec")
    assert ferry("phone", "run", "--map", f"{HERE}/a=ferry://cloud/docs",
                 "--map", f"{HERE}/b=memory://{HERE}/music",
                 "--", "sh", "-c", "cat a/file b/song; exit 3", status=3) == "sharedla"
    ferry("phone", "run", "--map", f"{HERE}/a=ferry://cloud/docs", "--", "no-such", status=127)
    os.chdir("docs")
    for way in [], ["--preload"]:
        assert ferry("phone", "exec", "--on", "cloud", *way, "--share", "../music", "--env", "A=1",
                     "--env", "B", "--", "sh", "-c", "cat file ../music/song -; echo $A$B; exit 4",
                     status=4, given="-", B="2") == "sharedla-12\n"


def use_mounts():
    pair()
    os.mkdir("point")
    mount, point = start("phone", "mount", "ferry://cloud/docs", "point")
    assert point == str(HERE / "point") and Path("point/file").read_text() == "shared"
    mount.terminate()
    assert mount.wait() == 0 and not os.listdir("point")


def add_remote_volume():
    write("store/file", "first")
    write("key", "a key\n")
    os.mkdir("vault")
    write("phone/ferry.toml", f"""
        [volumes.v]
        url = "file://{HERE}/store"
        locks = true
        read_only = false
        file_freshness = 0
        directory_freshness = "0s"
        prefetch = false
        thresholds = {{ image = "1MiB", "*" = "64KiB" }}
        conflict_policy = "server"
        for_peers = false
        [volumes.vault]
        url = "file://{HERE}/vault"
        compress = true
        encryption_key_file = "../key"
        encryption_salt = "salt"
        [volumes.all]
        folders = {{ secret = "vault" }}
        types = {{ "*" = "v" }}
        [volumes.unused]
        url = "s3://bucket/prefix"
        endpoint = "http://127.0.0.1:1"
        region = "nowhere"
        ca_file = "../key"
        user = "me"
        password_file = "../key"
        conflict_policy = "last-writer"
        """)


def use_remote_volumes():
    add_remote_volume()
    assert ferry("phone", "ls", "v") == "remote   file\n"
    has(report("phone", "pin", "v/file"), "pinned")
    assert report("phone", "ls", "v")["entries"][0]["state"] == "pinned"
    has(report("phone", "unpin", "v/file"), "unpinned")
    for mode in "strong", "weak", "disconnected":
        assert report("phone", "mode", "v", mode)["set_mode"] == mode
    write("ours", "ours")
    ferry("phone", "cp", "ours", "v/file")
    ferry("phone", "cp", "ours", "v/unwanted")
    assert report("phone", "discard", "v/unwanted")["discarded"] == 1
    write("store/file", "theirs")
    ferry("phone", "sync", "v", status=1)
    state = has(report("phone", "mode", "v"), "name mode set_mode unsent_bytes bytes_to_fetch "
                "conflicts problem cache_hits cache_misses")
    assert state["unsent_changes"] > 0
    ferry("phone", "mode", "v", "auto")
    ferry("phone", "sync", "v")
    conflict, = report("phone", "conflicts", "--clear", "v")["conflicts"]
    assert has(conflict, "path client server time")["winner"] == "server"
    assert Path("store", conflict["copy"]).read_text() == "ours"
    assert ferry("phone", "conflicts", "v") == ""
    ferry("phone", "cp", "ours", "all/secret/")
    assert ferry("phone", "ls", "-1", "vault") == "ours\n" and "ours" not in os.listdir("vault")


def use_a_locker():
    write("hub/ferry.toml", "name = 'hub'\nlocker.discovery_port = 0\n")
    write("nas/ferry.toml", "name = 'nas'\nlocker.discovery_port = 0\n")
    start("hub", "serve", "--listen", "127.0.0.1:0")
    start("nas", "serve")
    ferry("hub", "locker init", "--survive", "0", "--k", "1", "--window", "1h",
          "--give-up-after", "2d")
    ferry("nas", "join", ferry("hub", "invite").strip(), "--as", "hub")
    ferry("nas", "locker attach", "hub", "--capacity", "50MB", "--profile", "laptop",
          "--no-backup", "--no-available", "--interactive", "--battery")
    ferry("hub", "locker attach", "local", "--capacity", "50MB", "--backup", "--available",
          "--no-interactive", "--wall")
    for flags, state in ("--no-charger --metered", False), ("--charger --unmetered", True):
        power = report("nas", "locker power", *flags.split())
        assert power["charger"] == state != power["metered"]
    for text in "first", "second":
        write("file", text)
        ferry("hub", "cp", "file", "locker://file")
        ferry("hub", "sync", "locker://")
    status = has(report("hub", "locker status", "file"), "survive k n used capacity limited_by "
                 "orchestrator here")
    has(status["here"], "problem chunk_bytes unsent_changes charger metered")
    has(status["files"][0], "path size state survives survives_with_offline")
    traits = {each["name"]: [each[trait] for trait in ("backup", "available", "interactive",
                                                       "battery")]
              for each in status["devices"] if has(each, "id state pinned capacity problem")}
    assert traits == {"hub": [True, True, False, False], "nas": [False, False, True, True]}
    versions = report("hub", "locker versions", "locker://file")["versions"]
    old, = (each for each in versions if has(each, "path created state has_chunks")["size"] == 5)
    has(report("hub", "locker restore", "file", old["version"]), "path version")
    eventually(lambda: report("hub", "ls", "locker://file")["entries"][0]["size"] == 5)
    assert has(report("hub", "locker check"), "chunks")["damaged"] == 0
    assert report("hub", "locker fail", "nas")["failed"] == "nas"


def get(address, path, method="GET", **headers):
    connection = http.client.HTTPConnection(address, timeout=60)
    connection.request(method, path, headers=headers)
    answer = connection.getresponse()
    return answer.status, answer.getheader("Content-Type"), answer.read().decode()


def status_page_of(node):
    return re.search(r"http://(127\.0\.0\.1:\d+)/", Path(f"{node}.log").read_text())[1]


def metrics_at(address):
    status, kind, text = get(address, "/metrics")
    assert status == 200 and kind.startswith("text/plain; version=0.0.4")
    return re.findall(r"^ferry_(\w+(?:\{\w+)?)", text, re.MULTILINE)


def use_http():
    add_remote_volume()
    pair()
    start("phone", "serve", "--http", "0")
    start("phone", "run", "--map", f"{HERE}/m=memory://{HERE}/music",
          "--", "sh", "-c", "echo ready now; exec sleep 100")
    for place in "v", "ferry://cloud/docs":
        ferry("phone", "ls", place)
    address = status_page_of("phone")
    for path in "/", "/?live=1":
        status, kind, page = get(address, path)
        assert (status, kind) == (200, "text/html; charset=utf-8") and "cloud" in page
    assert "song" in get(address, "/?volume=ferry://cloud&path=music")[2]
    assert get(address, "/", "HEAD")[0] == 200
    assert get(address, "/", "POST")[0] == 405
    assert get(address, "/no-such-page")[0] == 404
    assert get(address, "/", Host="elsewhere.example")[0] == 403
    eventually(lambda: "link_round_trip_seconds{peer" in metrics_at(address))
    has(metrics_at(address), """node_info{name actors tasks messages_total moves_total
        recoveries_total cache_bytes cache_limit_bytes cache_hits_total cache_misses_total
        disk_cache_bytes disk_cache_limit_bytes link_up{peer link_sent_bytes_total{peer
        link_received_bytes_total{peer volume_hits_total{volume volume_misses_total{volume
        volume_unsent_changes{volume volume_unsent_bytes{volume volume_conflicts{volume
        memory_stale_bytes{directory memory_stale_seconds{directory""")


def use_a_pool(etcd):
    os.mkdir("vault")
    write("m0/ferry.toml", f"""
        pool = {{ lease = "5s", absence = "1h", device_actors = 100, device_cache = "16MiB", \
device_queue = "32MiB" }}
        volumes.vault = {{ url = "file://{HERE}/vault", locks = true }}
        """)
    start("m0", "serve", "--listen", "127.0.0.1:0", "--name", "m0", "--http", "127.0.0.1:0",
          "--pool", "farm", "--etcd", f"{etcd},{etcd}", "--checkpoints", "vault",
          "--advertise", "127.0.0.1:1")
    member, = eventually(lambda: report("m0", "status")["pool"]["members"])
    assert has(member, "name id load cores draining types")["address"] == "127.0.0.1:1"
    has(report("m0", "status")["pool"], "name registered problem checkpoints checkpoint_problem")
    has(metrics_at(status_page_of("m0")),
        "pool_registered{pool pool_member_load{member pool_member_draining{member")
    assert has(report("m0", "drain"), "tasks")["draining"]
    assert not report("m0", "drain", "--undo")["draining"]


def use_tasks():
    """A node runs on "phone". It has a task called "local-diary", and a peer called "cloud"."""
    actors = [has(each, "id type name node home state epoch queued detail")
              for each in report("phone", "ps")["actors"]]
    diary, = (each for each in actors if each["name"] == "local-diary")
    assert diary["id"] in ferry("phone", "ps")
    assert report("phone", "move", "local-diary", "cloud")["node"] == "cloud"
    has(report("phone", "ps")["moves"][-1], "id type from to recovery time")
    has(report("phone", "move", diary["id"][:6], "auto"), "id node reason")
    for place in "home", "local":
        ferry("phone", "move", "local-diary", place)
    ferry("phone", "move", "no-such-task", "home", status=1)
    assert report("phone", "stop", diary["id"])["id"] == diary["id"]
    ferry("phone", "stop", "local-diary", status=1)


def use_photos(photo):
    program = BIN / "ferry-photo"
    assert run(program, "--version").startswith("ferry-photo ")
    run(program, photo, status=2)
    pair("--load", BIN.parent / "lib/libferry_photo.so")
    operations = "colour,color,reduce,noise,salt,sharpen,watermark,contrast,auto-contrast,denoise"
    for flags in ([], ["--on", "local", "-j", "1", "--ops", operations, "--report", "page.html"],
                  ["--on", "cloud", "--hop", "--data", "phone", "--jobs", "2", "--seed", "2"],
                  ["--on", "auto", "--favour", "data", "--explain", "--data", "phone"],
                  ["--on", "auto", "--favor", "time", "--watermark", "me", "--quality", "50"]):
        done = json.loads(run(program, *flags, "--out", "out", "--json", "--", photo,
                              FERRY_DATA=str(HERE / "phone")))
        entry = has(has(done, "seconds")["photos"][0], "photo ran_on route seconds bytes_moved")
        assert Path(entry["result"]).stat().st_size > 0
    assert Path("page.html").read_text().startswith("<!doctype html>")


try:
    globals()["use_" + sys.argv[3]](*sys.argv[4:])
finally:
    for each in reversed(processes):
        each.terminate()
        each.wait()
print("it works")
