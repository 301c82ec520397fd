# Sourced: exports RUSTY_V8_ARCHIVE if a V8 library is to be had, and sets engine_flags for cargo.
. "$root/scripts/v8/archive.sh"
engine_flags=
download_v8() {
    mkdir -p "$(dirname "$v8_cache")" &&
        curl --fail --silent --location --connect-timeout 10 --output "$v8_cache.part" \
            "https://github.com/denoland/rusty_v8/releases/download/v$v8_version/$v8_name" &&
        gzip --test <"$v8_cache.part" && mv "$v8_cache.part" "$v8_cache"
}
if [ "${TOOLPLANE_ENGINE:-}" = deno ]; then
    engine_flags=--no-default-features
elif [ -z "${RUSTY_V8_ARCHIVE:-}" ]; then
    if [ -f "$v8_cache" ] || download_v8 2>/dev/null; then
        export RUSTY_V8_ARCHIVE="$v8_cache"
    else
        echo "No V8 library could be downloaded, so workers will run under deno; \`make v8\` builds one." >&2
        engine_flags=--no-default-features
    fi
fi
