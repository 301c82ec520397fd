#!/bin/sh
# cargo, with the embedded engine where a V8 library is to be had, and otherwise with deno beside the binary.
# usage: cargo.sh SUBCOMMAND [ARGUMENT...]
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
. "$root/scripts/engine.sh"
subcommand=$1
shift
case " $* " in *" --release "*) folder=$root/target/release ;; *) folder=$root/target/debug ;; esac
if [ -n "$engine_flags" ]; then
    sh "$root/scripts/tools.sh" deno
    mkdir -p "$folder/examples"
    for place in "$folder" "$folder/examples"; do
        ln -f "$root/target/tools/deno/node_modules/deno/deno" "$place/toolplane-deno"
    done
    # For doctests, whose executables lie elsewhere.
    export TOOLPLANE_DENO="$folder/toolplane-deno"
else
    rm -f "$folder/toolplane-deno"
fi
exec cargo "$subcommand" $engine_flags "$@"
