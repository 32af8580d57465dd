#!/usr/bin/env bash
# Usage: .ci/build-commit.sh COMMIT DIR
# Leaves that commit's files in DIR/source, and a debug build of them at DIR/larder.
set -euo pipefail
(($# == 2)) || { echo "usage: $0 COMMIT DIR" >&2 && exit 2; }
commit=$1
folder=$(realpath -m "$2")
cd "$(dirname "$0")/.."

git cat-file -e "$commit^{commit}" 2>/dev/null || {
  echo "this checkout lacks the commit $commit; if it is shallow, run: git fetch --unshallow" >&2
  exit 1
}
mkdir -p "$folder"
mkdir "$folder/source"
git archive "$commit" | tar -x -C "$folder/source"

target=$(mktemp -d)
trap 'rm -rf "$target"' EXIT
# Cargo gives both versions of our crates the same file names, so they cannot share a target
# directory. The compiled dependencies are copied instead, with the times that keep them fresh.
built=${CARGO_TARGET_DIR:-target}
if [[ -d $built/debug/deps ]]; then
  (cd "$built" && find debug/{.fingerprint,build,deps} -mindepth 1 -maxdepth 1 \
    \( -type d -o -name 'lib*' -o -name '*.d' \) ! -name 'larder*' ! -name 'liblarder*' \
    -exec cp -a --reflink=auto --parents -t "$target" {} +)
fi
# --workspace and --examples give the dependencies the features that `cargo test` built them with.
CARGO_INCREMENTAL=0 cargo build --locked --manifest-path "$folder/source/Cargo.toml" \
  --target-dir "$target" --workspace --examples --bin larder
mv "$target/debug/larder" "$folder/larder"
