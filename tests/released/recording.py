"""What record.py's scenarios are made of: processes, servers, and the archive that they leave."""
import json
import os
import shutil
import socket
import socketserver
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path

# Stored records name their files by absolute paths. The tests replace this start of them.
ROOT = Path("/tmp/ferry-released")
SERVE_STORE = Path(__file__).resolve().parent.parent / "support/servers/serve-store"
Word = str | Path


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"record.py: gave up waiting for {what}")
        time.sleep(0.05)


def is_listening(address: str) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port_of(address))) == 0


def port_of(address: str) -> int:
    return int(address.split(":")[1])


def write(path: Word, text: str) -> None:
    (ROOT / path).parent.mkdir(parents=True, exist_ok=True)
    (ROOT / path).write_text(text, encoding="utf-8")


class Recording:
    """One fixture in the making. Relative paths are below ROOT, and ROOT/scratch is not kept."""

    def __init__(self, ferry: Path, app: Path) -> None:
        self.program, self.app = ferry, app
        self.addresses: dict[str, str] = {}
        self.notes: dict[str, object] = {}
        self.processes: list[subprocess.Popen[str]] = []
        (ROOT / "scratch").mkdir(parents=True)

    def address(self, name: str) -> str:
        """A free port on loopback, which the tests replace with one of their own."""
        if name not in self.addresses:
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", 0))
                self.addresses[name] = f"127.0.0.1:{probe.getsockname()[1]}"
        return self.addresses[name]

    def run(self, *words: Word, status: int = 0) -> str:
        finished = subprocess.run(words, cwd=ROOT, stdout=subprocess.PIPE, text=True, timeout=120)
        if finished.returncode != status:
            sys.exit(f"record.py: {words} ended with {finished.returncode}")
        return finished.stdout

    def words(self, node: str, command: str, *rest: Word) -> list[Word]:
        return [self.program, *command.split(), "--data", ROOT / node, *rest]

    def ferry(self, node: str, command: str, *rest: Word) -> str:
        return self.run(*self.words(node, command, *rest))

    def shell(self, node: str, volume: str, script: str) -> list[Word]:
        """The command that runs `script` in the top directory of `volume`."""
        top = ROOT / "scratch/volume"
        return self.words(node, "run", "--map", f"{top}={volume}", "--",
                          "sh", "-ec", f"cd {top}\n{script}")

    def start(self, *words: Word, is_ready_at_first_line: bool = True) -> subprocess.Popen[str]:
        process = subprocess.Popen(words, cwd=ROOT, stdout=subprocess.PIPE, text=True)
        self.processes.append(process)
        if is_ready_at_first_line and not (process.stdout and process.stdout.readline()):
            sys.exit(f"record.py: {words} did not start")
        return process

    def serve(self, node: str) -> subprocess.Popen[str]:
        return self.start(*self.words(node, "serve"))

    def serve_store(self, kind: str, name: str = "store") -> str:
        """Returns its address. Its files are in scratch/server/data."""
        address = self.address(name)
        self.start(SERVE_STORE, kind, ROOT / "scratch/server", str(port_of(address)),
                   is_ready_at_first_line=False)
        wait_until(lambda: is_listening(address), kind)
        return address

    def join(self, node: str, inviter: str, name: str) -> str:
        token = self.ferry(inviter, "invite").strip()
        self.ferry(node, "join", token, "--as", name)
        return token

    @staticmethod
    def kill(*processes: subprocess.Popen[str]) -> None:
        for process in processes:
            process.kill()
        for process in processes:
            process.wait()

    def stop_all(self) -> None:
        for process in reversed(self.processes):
            process.terminate()
            process.wait()

    def archive(self, target: Path) -> None:
        """Packs ROOT with the files' exact times, which are their versions in most stores."""
        self.stop_all()
        shutil.rmtree(ROOT / "scratch")
        for pattern in "*/store/LOG*", "*/control.sock":
            for path in ROOT.glob(pattern):
                path.unlink()
        files = []
        for path in sorted(ROOT.rglob("*")):
            inode, born = self.run("stat", "-c", "%i %.9W", path).replace(".", "").split()
            files.append({"path": str(path.relative_to(ROOT)), "inode": int(inode),
                          "born": int(born)})
        write("fixture.json", json.dumps({"root": str(ROOT), "addresses": self.addresses,
                                          "files": files, "notes": self.notes}))
        self.run("tar", "--create", "--zstd", "--sparse", "--format=pax", "--sort=name",
                 "--owner=0", "--group=0", "--numeric-owner",
                 "--pax-option=exthdr.name=pax,delete=atime,delete=ctime",
                 "--file", target, *sorted(os.listdir(ROOT)))


class Interrupter(socketserver.ThreadingTCPServer):
    """An HTTP proxy that never answers the requests that start with a key of `plan`.

    The server gets such a request only if the key's value is true.
    """
    daemon_threads = True

    def __init__(self, address: str, server: str) -> None:
        super().__init__(("127.0.0.1", port_of(address)), socketserver.BaseRequestHandler)
        self.upstream = ("127.0.0.1", port_of(server))
        self.plan: dict[str, bool] = {}
        self.held: set[str] = set()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def finish_request(self, request: object, client_address: object) -> None:
        assert isinstance(request, socket.socket)
        client = request
        holding: list[str] = []

        def answer(server: socket.socket) -> None:
            while data := server.recv(65536):
                if holding and not data.startswith(b"HTTP/1.1 100"):
                    self.held.add(holding[0])
                else:
                    client.sendall(data)

        with socket.create_connection(self.upstream) as server:
            threading.Thread(target=answer, args=(server,), daemon=True).start()
            while data := client.recv(65536):
                holding += [start for start in self.plan if data.startswith(start.encode())]
                if holding and not self.plan[holding[0]]:
                    self.held.add(holding[0])
                else:
                    server.sendall(data)
