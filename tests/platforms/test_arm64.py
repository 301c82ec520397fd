"""The arm64 Linux build under qemu-user. `make test-arm64` builds it and runs this."""

import shlex

import support
from support import ROOT, faulty, need

BUILT = ROOT / "target/cross/aarch64-unknown-linux-gnu/debug"
#: The start of an arm64 executable, and which of its bits count.
MAGIC = r"\x7fELF\x02\x01\x01" + r"\x00" * 9 + r"\x02\x00\xb7\x00"
MASK = r"\xff" * 7 + r"\x00" + r"\xff" * 8 + r"\xfe\xff\xff\xff"
#: qemu's default processor has pointer authentication, whose emulation makes a start so slow that it can time out.
#: A worker gets no environment variables, so this script names a simpler processor.
START = '#!/usr/lib/emulator/sh\nexec /usr/lib/emulator/qemu-aarch64 -cpu cortex-a72 "$@"\n'


def test_a_snippet_calls_a_tool(project, monkeypatch):
    # A worker is a new process, so the kernel must know the emulator. From Linux 6.7 on a namespace can be told alone.
    # Both the emulator and the libraries go where the worker's confinement lets deno's loader read.
    entry = f":arm64:M::{MAGIC}:{MASK}:/usr/lib/emulator/start:"
    inside = f"""set -e
mkdir -p libraries/emulator && cp /bin/sh {need("qemu-aarch64")} libraries/emulator
printf %s {shlex.quote(START)} >libraries/emulator/start && chmod +x libraries/emulator/start
cp -r /usr/aarch64-linux-gnu/lib libraries/aarch64-linux-gnu && cp /usr/aarch64-linux-gnu/lib/ld-linux* libraries
mount -t overlay none -o lowerdir=libraries:/usr/lib /usr/lib
mount -t binfmt_misc none /proc/sys/fs/binfmt_misc && printf %s {shlex.quote(entry)} >/proc/sys/fs/binfmt_misc/register
exec {BUILT}/toolplane "$@" """
    launcher = project.root / "toolplane"
    launcher.write_text(f'#!/bin/sh\nexec unshare --user --map-root-user --mount sh -c {shlex.quote(inside)} sh "$@"\n')
    launcher.chmod(0o755)
    monkeypatch.setattr(support, "BINARY", launcher)
    project.env["XDG_CACHE_HOME"] = str(project.root / "cache")
    code = "sys.platform, (await s.echo(n=6 * 7))['arguments']"
    assert project.configure({"s": faulty()}).json("run", "-e", code)["value"] == ["emscripten", {"n": 42}]
