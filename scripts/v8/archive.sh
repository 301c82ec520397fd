# Sourced: sets v8_version, and v8_cache, where the user's copy of the V8 library is kept.
v8_version=$(sed -n '/^name = "v8"$/{n;s/version = "\(.*\)"/\1/p;}' "$root/Cargo.lock")
v8_name=librusty_v8_simdutf_release_$(rustc -vV | sed -n 's/^host: //p').a.gz
case $v8_name in *windows*) v8_name=$(echo "$v8_name" | sed 's/^lib//; s/\.a\.gz$/.lib.gz/') ;; esac
v8_cache=${XDG_CACHE_HOME:-$HOME/.cache}/toolplane/v8/$v8_version/$v8_name
