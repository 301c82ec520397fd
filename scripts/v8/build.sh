#!/bin/sh
# Builds the static library that the `v8` crate would download, from the sources in that crate, into the user's cache.
# x86-64 Linux only. Run it again to resume.
set -eu
root=$(cd "$(dirname "$0")/../.." && pwd)
. "$root/scripts/v8/archive.sh"
[ ! -f "$v8_cache" ] || { echo "$v8_cache is there already." >&2; exit 0; }
for program in clang-22 llvm-ar-22 ld.lld-22 ninja; do
    command -v $program >/dev/null || { echo "$program is missing: apt-get install clang-22 llvm-22 lld-22 libclang-rt-22-dev ninja-build" >&2; exit 1; }
done
sh "$root/scripts/tools.sh" gn
work=$(dirname "$v8_cache")/build
crate=$(cargo metadata --locked --format-version 1 --manifest-path "$root/Cargo.toml" |
    python3 -c 'import json, sys; print(*(p["manifest_path"] for p in json.load(sys.stdin)["packages"] if p["name"] == "v8"))')
python3 "$root/scripts/v8/prepare.py" "$(dirname "$crate")" "$work"
cd "$work/source"
"$root/target/tools/gn/bin/gn" gen out
# More jobs, or larger unity files, have taken machines down for lack of memory.
ninja -C out -j "${JOBS:-2}" rusty_v8
gzip --no-name <out/obj/librusty_v8.a >"$v8_cache.part"
mv "$v8_cache.part" "$v8_cache"
rm -rf "$work"
