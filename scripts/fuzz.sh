#!/bin/sh
# Fuzzes each parser, starting from the inputs in fuzz/seeds. usage: fuzz.sh SECONDS
set -eu
cd "$(dirname "$0")/.."
command -v cargo-fuzz >/dev/null || cargo install --locked cargo-fuzz
cp Cargo.lock fuzz/
for target in frames stubs help configs commands; do
    mkdir -p fuzz/corpus/$target
    # The parsers are safe Rust: what can be found is a panic, a hang or a huge allocation, and none needs a sanitizer.
    cargo +nightly fuzz run --dev --sanitizer none $target fuzz/corpus/$target fuzz/seeds/$target -- -max_total_time="$1" -timeout=10 -dict=fuzz/words.dict
done
