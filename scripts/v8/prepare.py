"""Copies the v8 crate's sources, and fits them to Debian's clang. usage: prepare.py CRATE WORK"""

import json
import re
import shutil
import sys
from pathlib import Path

CLANG = "22"
HERE = Path(__file__).resolve().parent
#: Pyodide needs no Intl, Temporal or Maglev, and the crate lacks the data for the first.
SWITCHED_OFF = (
    "is_debug line_tables_only dcheck_always_on treat_warnings_as_errors use_glib enable_rust enable_rust_cxx "
    "v8_enable_temporal_support v8_enable_i18n_support v8_enable_sandbox v8_enable_pointer_compression v8_enable_maglev"
)
SWITCHED_ON = "use_custom_libcxx v8_enable_cluster_build rusty_v8_enable_simdutf v8_monolithic_for_shared_library"


def imitate_chromiums_toolchain(folder: Path) -> None:
    llvm = Path(shutil.which(f"clang-{CLANG}") or "").resolve().parent.parent
    shutil.rmtree(folder, ignore_errors=True)
    (folder / "bin").mkdir(parents=True)
    for program in (llvm / "bin").iterdir():
        stand_in = folder / "bin" / program.name
        if program.name in ("clang", "clang++"):
            stand_in.write_text(f'#!/bin/sh\nexec "{sys.executable}" -IS "{HERE / "compile.py"}" "{program}" "$@"\n')
            stand_in.chmod(0o755)
        else:
            stand_in.symlink_to(program)
    builtins = folder / f"lib/clang/{CLANG}/lib/x86_64-unknown-linux-gnu/libclang_rt.builtins.a"
    builtins.parent.mkdir(parents=True)
    builtins.symlink_to(llvm / f"lib/clang/{CLANG}/lib/linux/libclang_rt.builtins-x86_64.a")


def rewrite(path: Path, pattern: str, replacement: str) -> None:
    text, count = re.subn(pattern, replacement, path.read_text(), flags=re.MULTILINE | re.DOTALL)
    if not count:
        sys.exit(f"{path} has changed: it lacks {pattern}")
    path.write_text(text)


def copy_sources(crate: Path, source: Path) -> None:
    staged = source.with_suffix(".part")
    shutil.rmtree(staged, ignore_errors=True)
    shutil.copytree(crate, staged)
    # The crate leaves out the script that unity builds need.
    shutil.copy(HERE / "unity.py", staged / "v8/tools")
    rewrite(
        staged / "v8/gni/cluster_build.gni", r'v8_path_prefix \+ "/tools/cluster_files.py"', '"//v8/tools/unity.py"'
    )
    rewrite(staged / "src/binding.cc", r'^#include "unicode/locid.h"$|^\w+ icu_[gs]et_default_locale\b.*?^}$', "")
    staged.rename(source)


def main(crate: Path, work: Path) -> None:
    imitate_chromiums_toolchain(work / "clang")
    if not (source := work / "source").exists():
        copy_sources(crate, source)
    settings: dict[str, object] = {"target_cpu": "x64", "symbol_level": 0, "cluster_size": 40}
    settings |= {"clang_base_path": str(work / "clang"), "clang_version": CLANG}
    settings |= dict.fromkeys(SWITCHED_OFF.split(), False) | dict.fromkeys(SWITCHED_ON.split(), True)
    (source / "out").mkdir(exist_ok=True)
    (source / "out/args.gn").write_text("".join(f"{name} = {json.dumps(value)}\n" for name, value in settings.items()))


main(*map(Path, sys.argv[1:]))
