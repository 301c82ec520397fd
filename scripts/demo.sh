#!/bin/sh
# Starts two real MCP servers, searches them, shows a stub, and runs one snippet that composes both.
# usage: demo.sh BINARY
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
binary=$root/$1
servers=$root/target/tools/demo/node_modules/.bin
folder=$(mktemp -d)
trap 'rm -r "$folder"' EXIT
cd "$folder"
export XDG_STATE_HOME="$folder/state"
unset TOOLPLANE_CONFIG

mkdir team
printf 'Wrote the first program\nWorks on engines\n' >team/ada.txt
printf 'Wrote the first compiler\n' >team/grace.txt
: >toolplane.toml
"$binary" mcp add files -- "$servers/mcp-server-filesystem" team 2>/dev/null
"$binary" mcp add memory --env "MEMORY_FILE_PATH=$folder/memory.jsonl" -- "$servers/mcp-server-memory" 2>/dev/null
cp "$root/scripts/demo.snippet" compose.py

show() {
    printf '\n$ toolplane %s\n' "$*"
    "$binary" "$@"
}
show search
show search read a text file --limit 3
show schema memory.create_entities
printf '\n$ cat compose.py\n'
cat compose.py
show run compose.py
