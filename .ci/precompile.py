"""usage: precompile.py CLANG BUILD-DIR

Precompiles CMake's shared headers for clang-tidy, which cannot read GCC's form of them. Clang takes
a .pch file beside a header before it looks for a .gch.
"""
import json
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def precompile(entry: dict[str, str]) -> None:
    header = entry["file"].removesuffix(".cxx")
    words = shlex.split(entry["command"])
    options = words[1:words.index("-include")]
    subprocess.run(
        [sys.argv[1], *options, "-w", "-fpch-instantiate-templates", header, "-o", header + ".pch"],
        cwd=entry["directory"], check=True)


entries = json.loads(Path(sys.argv[2], "compile_commands.json").read_text())
with ThreadPoolExecutor(2) as pool:
    list(pool.map(precompile, [each for each in entries if each["file"].endswith("pch.hxx.cxx")]))
