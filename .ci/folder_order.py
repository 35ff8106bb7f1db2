"""usage: folder_order.py FILE...

Checks that each source file of a layer includes only its own folder and the folders before it.
Run it in the top directory, with relative paths. Files outside the layers are skipped.
"""
import re
import sys
from collections.abc import Iterator
from pathlib import Path

# The folders of each layer, first to last. A subfolder belongs to the folder above it, unless that
# folder is in GROUPS. The first folder, include, has the public headers.
ORDER = {
    "persistence": "include base state objects filters coding write_log",
    "actors": "include base wire identity link hosting net protocol recovery runtime",
    "fsapi": """
        include vfs device disk content ranges cache delegations undo session
        backends/export backends/disk backends/peer backends/store backends/memory backends/locker
        service
        frontends frontends/api frontends/fuse frontends/paths frontends/preload""",
    "offload": """
        include config placement launcher workers pool services volumes transfer control device jobs
        commands status node testing cli packaging""",
}
GROUPS = {"backends", "frontends"}

INCLUDE = re.compile(r'\s*#\s*include\s*(?:"(?P<quoted>[^"]+)"|<(?P<angled>[^>]+)>)')


def folder_of(path: Path) -> str:
    """The folder of `path` as ORDER spells it. Empty for a file at the top of its layer."""
    folders = path.parts[1:-1]
    return "/".join(folders[:2] if folders and folders[0] in GROUPS else folders[:1])


def findings(path: Path) -> Iterator[str]:
    layer, own = path.parts[0], folder_of(path)
    order = ORDER[layer].split()
    if own not in order:
        yield f"{path}: {Path(layer, own)}/ is not in the order (see .ci/folder_order.py)"
        return
    for number, line in enumerate(path.read_text().splitlines(), 1):
        match = INCLUDE.match(line)
        if not match:
            continue
        included = Path(match["quoted"] or match["angled"])
        if ".." in included.parts or (match["quoted"] and (path.parent / included).exists()):
            yield f"{path}:{number}: write the path of {included} from the top directory"
        elif included.parts[0] == layer and folder_of(included) not in order[:order.index(own) + 1]:
            yield f"{path}:{number}: {own}/ may include only the folders before it, not {included}"


def main() -> int:
    paths = [Path(each) for each in sys.argv[1:]]
    found = [each for path in paths if path.parts[0] in ORDER for each in findings(path)]
    for each in found:
        print(each, file=sys.stderr)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
