#!/usr/bin/env bash
# Builds each recorded release from git, and upgrades a cluster from it to this checkout, one member
# at a time. It needs redis-server.
#
# Given a command, it runs that in place of the test, with RELEASED_LARDER naming the binaries.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

if (($# == 0)); then
  set -- cargo test --locked --test release upgrade:: -- --ignored
  # First, so that the releases' builds find the dependencies compiled.
  cargo test --locked --test release --no-run
fi

binaries=
for record in crates/larder/tests/release/records/*/; do
  release=$(basename "$record")
  .ci/build-commit.sh "$release" "$work/$release"
  binaries+=${binaries:+:}$work/$release/larder
done
RELEASED_LARDER=$binaries "$@"
