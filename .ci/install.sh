#!/usr/bin/env bash
# Packages the last commit in each way that docs/install.md offers, and runs the results.
set -euo pipefail
cd "$(dirname "$0")/.."
checkout=$PWD
work=$(mktemp -d)
trap 'jobs -p | xargs -r kill; wait; rm -rf "$work"' EXIT

# Prints the first match of a pattern in a server's output, once there is one.
await() {
  for _ in {1..300}; do
    grep -soPm1 "$2" "$1" && return
    sleep 0.1
  done
  echo "no $2 in: $(cat "$1")" >&2 && return 1
}

# Fetches with the arguments after the first, which the reply must hold.
expect() {
  local reply
  reply=$(curl --disable --silent --show-error --include --max-time 30 "${@:2}")
  [[ $reply == "HTTP/1.1 200 "*"$1"* ]] || { echo "no $1 in: $reply" >&2 && return 1; }
}

# Takes a larder, with any more flags, through a miss, a hit and its dashboard.
try() {
  local log proxy admin pid
  log=$(mktemp -p "$work")
  "$1" serve --listen 127.0.0.1:0 --admin 127.0.0.1:0 "${@:2}" 2>"$log" &
  pid=$!
  proxy=$(await "$log" 'listening on \K\S+')
  admin=$(await "$log" 'admin +\Khttp://[^/]+')
  expect 'fwd=uri-miss; stored' --noproxy '' --proxy "$proxy" "$origin/page"
  expect 'larder; hit' --noproxy '' --proxy "$proxy" "$origin/page"
  expect dashboard.js --noproxy '*' "$admin/"
  expect javascript --noproxy '*' "$admin/dashboard.js"
  kill "$pid"
  wait "$pid"
}

# Cargo takes a packaged crate to be unchanged while its version and path are, and would verify
# against those of an earlier run. A new name for the target directory gives them new paths.
mkdir -p target
ln -s "$checkout/target" "$work/target"
# A packaged manifest has no profile. With the workspace's, what is already built serves again.
CARGO_PROFILE_DEV_DEBUG=line-tables-only \
  cargo package --locked --workspace --exclude larder-scenarios --target-dir "$work/target"
# cargo install shares the workspace's build, and never finds a git checkout newer than it.
cargo build --locked --package larder
cargo install --locked --debug --target-dir target --root "$work/cargo" \
  --git "file://$checkout" --rev "$(git rev-parse HEAD)" larder
deb=$(packaging/build-deb.sh "$work/cargo/bin/larder" "$work")
dpkg-deb -x "$deb" "$work/deb"
zgrep -q 'Tokio Contributors' "$work/deb/usr/share/doc/larder/libraries.gz"

cd "$work"
mkdir site
echo hello >site/page
# This origin states no lifetime, so the page gets one from its age.
touch -d '1 year ago' site/page
python3 -u -m http.server --bind 127.0.0.1 --directory site 0 >origin.log 2>&1 &
origin=http://127.0.0.1:$(await origin.log 'port \K\d+')

try cargo/bin/larder
try deb/usr/bin/larder --config deb/etc/larder/larder.toml
