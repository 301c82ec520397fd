"""Prints the licence notices of all that the binary holds. usage: notices.py SPDX_FOLDER"""

import json
import re
import subprocess
import sys
from pathlib import Path

#: What is inside the binary and is no crate: its name, its licence, and its holders or source.
EMBEDDED = [
    ("V8", "BSD-3-Clause", "Copyright the V8 project authors"),
    ("libc++ and libc++abi", "Apache-2.0 WITH LLVM-exception", "The LLVM Project, https://llvm.org"),
    ("Abseil, Highway, simdutf and fast_float, within V8", "Apache-2.0", "Their authors"),
    ("Pyodide", "MPL-2.0", "The Pyodide contributors; its source is at https://github.com/pyodide/pyodide"),
    ("CPython and its standard library", "Python-2.0", "Copyright 2001 Python Software Foundation"),
    ("Emscripten and musl, within Pyodide", "MIT", "Copyright the Emscripten authors, Rich Felker and others"),
]


def main(spdx: Path) -> None:
    tree = ["cargo", "tree", "--locked", "--edges=normal", "--prefix=none", "--format={p}"]
    linked = {tuple(line.split()[:2]) for line in subprocess.check_output(tree, text=True).splitlines()}
    metadata = subprocess.check_output(["cargo", "metadata", "--locked", "--format-version=1"])
    texts: dict[str, list[str]] = {}
    without_text = list(EMBEDDED)
    for package in json.loads(metadata)["packages"]:
        if (package["name"], f"v{package['version']}") not in linked:
            continue
        name, folder = f"{package['name']} {package['version']}", Path(package["manifest_path"]).parent
        files = [
            path
            for path in folder.iterdir()
            if path.is_file() and re.match("LICEN[CS]E|COPYING|NOTICE", path.name.upper())
        ]
        for path in sorted(files):
            texts.setdefault(path.read_text("utf-8", "replace").strip(), []).append(name)
        if not files:
            without_text.append((name, package["license"], ", ".join(package["authors"]) or "Its authors"))
    for name, expression, holders in without_text:
        for identifier in re.findall(r"[\w.-]+", expression):
            if (path := spdx / f"licenses/{identifier}.json").exists():
                text = json.loads(path.read_text("utf-8"))["licenseText"].strip()
                texts.setdefault(text, []).append(f"{name}, under {expression} ({holders})")
    for text, names in texts.items():
        sys.stdout.buffer.write("\n".join(["=" * 80, *names, "", text, "\n"]).encode())


main(Path(sys.argv[1]))
