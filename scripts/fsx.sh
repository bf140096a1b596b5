#!/usr/bin/env bash
# Usage: scripts/fsx.sh [OPERATIONS [SEED]]
#
# Runs fsx, by default for a million operations, on a scratch volume of nine nodes. Each round of
# 20,000 takes the next seed. Meanwhile the scheme changes every few seconds, and nodes are deleted
# and replaced. It ends with a scrub and a check. RECODEFS names the binary to use instead of
# building one. The volume goes in $TMPDIR; in /dev/shm the run takes minutes, and on a disk hours.
set -euo pipefail
# shellcheck source=scripts/lib/common.sh
source "$(dirname -- "$0")/lib/common.sh"
# shellcheck source=scripts/lib/tools.sh
source "$ROOT/scripts/lib/tools.sh"

[[ ${1:-} == -h || ${1:-} == --help ]] && print_help && exit
ROUND_OPERATIONS=20000
operations=${1:-1000000} seed=${2:-1}
(($# <= 2)) || wrong_call "it takes at most two arguments"
[[ $operations =~ ^[1-9][0-9]{0,17}$ && $seed =~ ^[0-9]{1,18}$ ]] ||
    wrong_call "OPERATIONS and SEED must be whole numbers, and OPERATIONS above 0"

require_rust
require_fuse
install_packages fuse3 attr
install_crate fsx 0.3.2
require_recodefs

work=$(mktemp -d -t recodefs-fsx.XXXXXX)
daemon='' fsx=''
clean_up() {
    local status=$? pid
    for pid in $fsx $daemon; do
        kill "$pid" 2>/dev/null || continue
        wait "$pid" || true
    done
    if ((status == 0 || status > 128)); then
        rm -rf --one-file-system -- "$work"
    else
        say "The nodes, the daemon's log and fsx's record are kept in $work"
    fi
}
trap clean_up EXIT
trap 'exit 130' INT TERM

mkdir "$work/pool"
"$RECODEFS" init --scheme 4+2 --chunk-size 64K "$work"/disks/{0..8} >/dev/null 2>&1
"$RECODEFS" mount --foreground "$work"/disks/* "$work/pool" 2>"$work/log" &
daemon=$!
until mountpoint -q "$work/pool"; do
    kill -0 "$daemon" 2>/dev/null || die "the mount failed: $(<"$work/log")"
    sleep 0.1
done

# fsx 0.3.2 never unmaps what it maps to read. One long run would get ever slower, and then meet
# the kernel's limit on mappings.
run_rounds() {
    local left count round=''
    trap 'kill "$round" 2>/dev/null; wait; exit 143' TERM
    for ((left = operations; left > 0; left -= count, seed++)); do
        count=$((left < ROUND_OPERATIONS ? left : ROUND_OPERATIONS))
        printf 'Seed %s, with %s operations to go: ' "$seed" "$left"
        fsx -f "$ROOT/tests/mounted/posix/fsx.toml" -N "$count" -S "$seed" -P "$work" "$work/pool/file" &
        round=$!
        wait "$round" || return
    done
}

say "Running $operations operations in $work"
run_rounds &
fsx=$!

schemes=(6+2 2+3 5+3 3+2 1+2 4+4 4+2)
changes=0 losses=0
while sleep 3 && kill -0 "$fsx" 2>/dev/null; do
    setfattr -n user.recodefs.scheme -v "${schemes[changes % ${#schemes[@]}]}" "$work/pool"
    ((++changes % 5 == 0)) || continue
    # Ids are given out in order, so the oldest node is always number $losses.
    until rm -rf -- "${work:?}/disks/$losses" 2>/dev/null; do :; done
    sleep 2
    "$RECODEFS" node replace "$work/pool" "$losses" "$work/disks/$((losses + 9))" >>"$work/log" 2>&1
    ((++losses))
done
wait "$fsx" || die "fsx failed"
fsx=''

"$RECODEFS" scrub "$work/pool"
"$RECODEFS" unmount "$work/pool"
wait "$daemon"
daemon=''
"$RECODEFS" check "$work"/disks/*
say "Passed in ${SECONDS}s, across $changes changes of scheme and $losses lost nodes."
