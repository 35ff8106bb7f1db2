"""usage: record.py SOURCE-DIR BUILD-DIR [FIXTURE...]

Has the Ferry that was built from SOURCE-DIR write small fixtures of all that it stores, into
stored/VERSION/. Run it once for each release, as root, with the tests' packages and faketime. A
fixture that exists is never replaced. The stored_*_test.cpp files say what each must hold.
"""
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from recording import ROOT, Interrupter, Recording, Word, is_listening, wait_until, write

HERE = Path(__file__).resolve().parent
LOGIN = "user = 'tester'\npassword = 'secret-pw'\n"
COMPRESSED = "compress = true\n"
ENCRYPTED = "encryption_key = 'a key for tests'\nencryption_salt = 'a salt for tests'\n"
S3_CURL = ["curl", "-sSf", "-u", "tester:secret-pw", "--aws-sigv4", "aws:amz:us-east-1:s3",
           "-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]
# For what would otherwise have expired by the time that a test opens it.
IN_A_CENTURY = ["faketime", "--exclude-monotonic", "+100 years"]
# Times in stores are as coarse as two seconds, and Ferry doubts a version until they have passed.
SETTLING_SECONDS = 2.5

SEEDED = ["keep", "edit", "append", "move", "edit-and-move", "remove", "torn", "clash", "rival",
          "left", "right", "dir/a", "dir/.hidden", "dir/sub/b", "old/x", "pinned/p", "odd é%41 #"]
CHANGES = """
    printf 'edited' >edit
    printf ' and more' >>append
    mv move moved
    printf 'edited and moved' >edit-and-move; mv edit-and-move edited-and-moved
    rm remove
    mv left spare; mv right left; mv spare right
    mv dir renamed; printf 'created in renamed' >renamed/c
    rm -r old
    mkdir -p new/empty; printf 'created' >new/file; : >new/blank
    printf 'ours' >rival
"""


def long_text(size: int) -> str:
    return "".join(f"line {number % 100}\n" for number in range(size))[:size]


def configure(node: str, text: str = "") -> None:
    write(f"{node}/ferry.toml", f"name = '{Path(node).name}'\n{text}")


def volume_on(recording: Recording, kind: str) -> str:
    """Starts that kind of store, and returns the settings of a volume in it."""
    files = ROOT / "scratch/server/data"
    if kind in ("disk", "mash-up", "rclone"):
        (files / "v").mkdir(parents=True)
    if kind == "disk":
        return f"url = 'file://{files}/v'\nlocks = true\n"
    if kind == "mash-up":
        (files / "w").mkdir()
        return (f"folders = {{ pinned = 'file://{files}/w' }}\n"
                f"types = {{ '*' = 'file://{files}/v' }}\n")
    if kind == "rclone":
        write("scratch/rclone.conf", f"[far]\ntype = alias\nremote = {files}\n")
        os.environ["RCLONE_CONFIG"] = str(ROOT / "scratch/rclone.conf")
        return "url = 'rclone://far/v'\n"
    address = recording.serve_store(kind)
    if kind == "s3":
        recording.run(*S3_CURL, "-X", "PUT", f"http://{address}/bucket")
        return f"url = 's3://bucket/v'\nendpoint = 'http://{address}'\n{LOGIN}"
    scheme = {"webdav": "dav", "vsftpd": "ftp"}.get(kind, kind)
    return f"url = '{scheme}://{address}/{'Files/' if kind == 'imap' else ''}v'\n{LOGIN}"


def keep_server_files(recording: Recording, kind: str) -> None:
    """Moves what the store has to server/: its files, its mail folders or its objects."""
    if kind == "s3":
        configure("scratch/plain", (ROOT / "node/ferry.toml").read_text().split("\n", 1)[1])
        (ROOT / "server").mkdir()
        recording.ferry("scratch/plain", "cp", "-r", "v/.", "server/v")
    recording.stop_all()
    if kind != "s3":
        (ROOT / "scratch/server/data").rename(ROOT / "server")
    # Dovecot's indexes belong to one version of it, and it rebuilds them.
    for index in (ROOT / "server").rglob("dovecot*index*"):
        index.unlink()


def unsent(kind: str, filters: str, recording: Recording) -> None:
    """A volume with every kind of unsent change, whose node was killed while it was offline."""
    settings = "[volumes.v]\n" + volume_on(recording, kind) + filters
    configure("node", settings)
    configure("scratch/other", settings)
    for name in SEEDED:
        write(f"scratch/seed/{name}", f"first {name}")
    # More than one frame of the outermost filter.
    write("scratch/seed/long", long_text(300_000 if COMPRESSED in filters else 66_000))
    recording.ferry("scratch/other", "cp", "-r", "scratch/seed/.", "v/")
    time.sleep(SETTLING_SECONDS)

    def other_writes(name: str) -> None:
        recording.run(*recording.shell("scratch/other", "v", f"printf 'theirs' >{name}"))

    node = recording.serve("node")
    recording.ferry("node", "pin", "v/pinned")
    recording.run(*recording.shell("node", "v", "ls -R; cat keep edit* append torn clash rival"))
    recording.ferry("node", "mode", "v", "disconnected")
    recording.run(*recording.shell("node", "v", "printf 'ours' >clash"))
    other_writes("clash")
    recording.ferry("node", "mode", "v", "auto")
    recording.ferry("node", "sync", "v")
    recording.ferry("node", "mode", "v", "disconnected")
    recording.run(*recording.shell("node", "v", CHANGES))
    other_writes("rival")
    rewriter = recording.start(
        *recording.shell("node", "v", "exec 3>torn; printf 'half' >&3; echo; exec sleep 100"))
    time.sleep(1)
    recording.kill(node, rewriter)
    keep_server_files(recording, kind)


def interrupted(recording: Recording) -> None:
    """A volume for each request that was under way at a kill, and had or had not reached Apache."""
    scripts = {"PUT": "printf 'edited' >file", "MOVE": "mv file moved", "DELETE": "rm file",
               "MKCOL": "mkdir made"}
    proxy = Interrupter(recording.address("store"), recording.serve_store("webdav", "apache"))
    volumes = {f"{method.lower()}-{'done' if is_done else 'lost'}": (method, is_done)
               for method in scripts for is_done in (True, False)}
    configure("node", "".join(
        f"[volumes.{name}]\nurl = 'dav://{recording.address('store')}/{name}'\n{LOGIN}"
        for name in volumes))
    write("scratch/file", "first file")
    for name in volumes:
        recording.ferry("node", "cp", "scratch/file", f"{name}/file")
    time.sleep(SETTLING_SECONDS)
    node = recording.serve("node")
    for name, (method, is_done) in volumes.items():
        recording.run(*recording.shell("node", name, "ls; cat file"))
        recording.ferry("node", "mode", name, "disconnected")
        recording.run(*recording.shell("node", name, scripts[method]))
        proxy.plan[f"{method} /{name}/{'made' if method == 'MKCOL' else 'file'}"] = is_done
        recording.ferry("node", "mode", name, "auto")
    wait_until(lambda: len(proxy.held) == len(volumes), "the requests")
    recording.kill(node)
    proxy.shutdown()
    keep_server_files(recording, "webdav")


def unnamed(recording: Recording) -> None:
    """An unsent change in a store that only its URL names, made during an outage."""
    url = f"dav://tester@{recording.serve_store('webdav')}/v"
    configure("node")
    write("scratch/seed/file", "first file")
    login: list[Word] = ["env", "FERRY_USER=tester", "FERRY_PASSWORD=secret-pw"]
    recording.run(*login, *recording.words("node", "cp", "-r", "scratch/seed/.", url))
    recording.stop_all()
    recording.run(*login, *recording.shell("node", url, "printf 'created' >new"))
    keep_server_files(recording, "webdav")


def pairings(recording: Recording) -> None:
    """Two paired nodes, a used and an open invite, and what placement has learnt."""
    configure("cloud", f"listen = '{recording.address('cloud')}'\n[shares]\ndocs = '../docs'\n")
    configure("phone")
    write("docs/file", "shared")
    cloud = recording.serve("cloud")
    recording.notes["used token"] = recording.join("phone", "cloud", "cloud")
    recording.ferry("phone", "cp", "ferry://cloud/docs/file", "scratch/")
    recording.kill(cloud)
    recording.notes["open token"] = recording.run(
        *IN_A_CENTURY, *recording.words("cloud", "invite")).strip()
    recording.run(*IN_A_CENTURY, recording.app, "place", "phone")
    for node in "cloud", "phone":
        recording.notes[node] = json.loads(recording.ferry(node, "status", "--json"))["id"]


def tasks(ending: str, recording: Recording) -> None:
    """Named tasks with files on a disk, a remote volume and a memory volume. One is away."""
    configure("cloud", f"listen = '{recording.address('cloud')}'\n")
    configure("phone", f"[volumes.v]\nurl = 'file://{ROOT}/remote'\nlocks = true\n")
    plans = {"local": (f"file://{ROOT}/local", "home"), "away": (f"file://{ROOT}/away", "cloud"),
             "remote": ("v", "home"), "memory": (f"memory://{ROOT}/memory", "home")}
    for name in plans:
        write(f"{name}/table", "0-table-tail")
        write(f"{name}/input", "aabbccddee")
    cloud = recording.start(recording.app, "serve", "cloud")
    recording.join("phone", "cloud", "cloud")
    words = [word for name, plan in plans.items() for word in (name, *plan)]
    recording.run(recording.app, "begin", "phone", ending, *words,
                  status=-signal.SIGKILL if ending == "kill" else 0)
    recording.kill(cloud)


def memory(recording: Recording) -> None:
    """Two memory volumes, whose checkpoints were cut short in their first and second halves."""
    configure("node", "[memory]\nstale_time = '1h'\n")
    node = recording.serve("node")
    programs = []
    for half in "first", "second":
        for name in "edit", "left", "right", "remove", "dir/a":
            write(f"{half}/{name}", f"first {name}")
        programs.append(recording.start(*recording.shell("node", f"memory://{ROOT}/{half}", """
            printf 'edited' >edit; mv left spare; mv right left; mv spare right; rm remove
            mv dir renamed; mkdir new; printf 'created' >new/file; chmod 600 new/file
            ln -s edit link; echo; exec sleep 100""")))
    # Each obstacle makes the disk refuse one step, so the plan stays under way until the kill.
    write("first/.ferry~moving", "")
    (ROOT / "second/edit").rename(ROOT / "scratch/edit")
    (ROOT / "second/edit").mkdir()
    for half in "first", "second":
        recording.run(*recording.words("node", "sync", f"memory://{ROOT}/{half}"), status=1)
    recording.kill(node, *programs)
    (ROOT / "first/.ferry~moving").unlink()
    (ROOT / "second/edit").rmdir()
    (ROOT / "scratch/edit").rename(ROOT / "second/edit")


def locker(recording: Recording) -> None:
    """An orchestrator, three backup devices and a phone, with a replaced and an unsent file."""
    for name in "hub", "nas1", "nas2", "nas3", "phone":
        listen = "" if name == "phone" else f"listen = '{recording.address(name)}'\n"
        configure(name, f"{listen}peer_timeout = 3\n[locker]\ndiscovery_port = 0\n"
                        "acquire_ahead = false\n")
        node = recording.serve(name)
        if name == "hub":
            recording.ferry(name, "locker init", "--survive", "1", "--give-up-after", "10000d")
            continue
        recording.join(name, "hub", "hub")
        traits = ["phone"] if name == "phone" else ["nas", "--no-available"]
        recording.ferry(name, "locker attach", "hub", "--capacity", "50MB", "--profile", *traits)
    for path, text in [("replaced", "first"), ("replaced", "second"), ("removed", "removed"),
                       ("photos/long", long_text(5000))]:
        write("scratch/file", text)
        if "/" in path:
            recording.run(*recording.shell("nas1", "locker://", "mkdir photos; rm removed"))
        recording.ferry("nas1", "cp", "scratch/file", f"locker://{path}")
        recording.ferry("nas1", "sync", "locker://")
    recording.ferry("nas2", "locker check")
    wait_until(lambda: "photos" in recording.ferry("phone", "ls", "locker://"), "the names")
    recording.ferry("phone", "mode", "locker://", "disconnected")
    recording.run(*recording.shell("phone", "locker://", "printf 'unsent' >unsent"))
    recording.kill(node)


def pool(recording: Recording) -> None:
    """Two killed members, their keys in etcd, and a task that got ahead of its offline device."""
    etcd, peers = (f"http://{recording.address(name)}" for name in ("etcd", "etcd-peers"))
    recording.start("etcd", "--data-dir=scratch/etcd", "--log-level=error", "--logger=zap",
                    f"--listen-client-urls={etcd}", f"--advertise-client-urls={etcd}",
                    f"--listen-peer-urls={peers}", f"--initial-advertise-peer-urls={peers}",
                    f"--initial-cluster=default={peers}", is_ready_at_first_line=False)
    wait_until(lambda: is_listening(recording.address("etcd")), "etcd")
    (ROOT / "vault").mkdir()
    members = []
    for name in "m0", "m1":
        configure(name, f"listen = '{recording.address(name)}'\npeer_timeout = 3\n[pool]\n"
                        f"name = 'farm'\netcd = ['{etcd}']\nlease = 2\ncheckpoints = 'vault'\n"
                        f"[volumes.vault]\nurl = 'file://{ROOT}/vault'\nlocks = true\n")
        members.append(recording.start(recording.app, "serve", name))
    wait_until(lambda: "m1 at" in recording.ferry("m0", "status"), "the members")
    for name in "phone", "revoked":
        configure(name)
        recording.join(name, "m0", "cloud")
    recording.ferry("m0", "forget", "revoked")
    recording.run(recording.app, "leave", "phone", "cloud.m0")
    wait_until(lambda: any(b"stamped-then" in path.read_bytes()
                           for path in ROOT.glob("vault/farm/[0-9a-f]*")), "the task's checkpoint")
    recording.kill(*members)
    listing = recording.run("etcdctl", "--endpoints", etcd, "get", "--prefix", "/", "-w", "json")
    recording.notes["etcd"] = json.loads(listing)["kvs"]


SCENARIOS: dict[str, Callable[[Recording], None]] = {
    **{f"unsent-{kind}": partial(unsent, kind, "")
       for kind in ("disk", "webdav", "ftp", "vsftpd", "imap", "s3", "rclone", "mash-up")},
    "unsent-compressed": partial(unsent, "disk", COMPRESSED),
    "unsent-encrypted": partial(unsent, "disk", ENCRYPTED),
    "unsent-both": partial(unsent, "disk", COMPRESSED + ENCRYPTED),
    "interrupted": interrupted,
    "unnamed": unnamed,
    "pairings": pairings,
    "tasks-stopped": partial(tasks, "stop"),
    "tasks-killed": partial(tasks, "kill"),
    "memory": memory,
    "locker": locker,
    "pool": pool,
}


def main(source: Path, build: Path, names: list[str]) -> None:
    ferry = build / "bin/ferry"
    stored = HERE / "stored" / subprocess.check_output([ferry, "--version"], text=True).split()[1]
    stored.mkdir(parents=True, exist_ok=True)
    os.environ.update(FERRY_RECORDING="1", FERRY_LOG="warning")
    with tempfile.TemporaryDirectory() as folder:
        app = Path(folder, "app")
        subprocess.run(["g++", "-std=c++20", "-DMSGPACK_NO_BOOST", HERE / "app.cpp", "-o", app,
                        *(f"-I{headers}" for headers in source.glob("*/include")),
                        f"-L{build}/lib", f"-Wl,-rpath,{build}/lib", "-lferry"], check=True)
        for name in names:
            target = stored / f"{name}.tar.zst"
            if target.exists():
                continue
            print(name, flush=True)
            recording = Recording(ferry, app)
            try:
                SCENARIOS[name](recording)
                recording.archive(target)
            finally:
                recording.stop_all()
                shutil.rmtree(ROOT)


if __name__ == "__main__":
    if len(sys.argv) < 3 or not set(sys.argv[3:]) <= set(SCENARIOS):
        sys.exit(f"{__doc__}\nThe fixtures are: {' '.join(SCENARIOS)}")
    main(Path(sys.argv[1]).resolve(), Path(sys.argv[2]).resolve(), sys.argv[3:] or list(SCENARIOS))
