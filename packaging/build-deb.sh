#!/usr/bin/env bash
# Builds larder_VERSION_ARCH.deb, and prints its path. It needs dpkg-dev, and not root.
set -euo pipefail
umask 022

if (($# > 2)) || [[ ${1:-} == -* ]]; then
  echo "usage: $0 [BINARY [DIR]]    by default a release build, into target/debian" >&2
  exit 2
fi
fail() { echo "error: $*" >&2 && exit 1; }
command -v dpkg-shlibdeps >/dev/null || fail "dpkg-shlibdeps is missing; install dpkg-dev"

source=$(realpath "$(dirname "$0")/..")
packaging=$source/packaging
binary=${1:-$source/target/release/larder}
out=${2:-$source/target/debian}
if [[ -z ${1:-} ]]; then
  (cd "$source" && cargo build --release --locked --package larder --target-dir target)
fi
[[ -f $binary && -x $binary ]] || fail "$binary is not a program; give the path of a built larder"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# dpkg-shlibdeps expects the layout of a source package.
root=$work/debian/larder
share=$root/usr/share
doc=$share/doc/larder
larder=$root/usr/bin/larder
put() { install -D --mode 644 "$1" "$2"; }

install -D --strip "$binary" "$larder"
read -r name version < <("$larder" --version) || true
[[ $name == larder ]] || fail "$binary is not larder"
# In Debian's order, it is a tilde that puts 1.0.0-rc.1 before 1.0.0.
version=${version/-/\~}

put "$packaging/larder.toml" "$root/etc/larder/larder.toml"
put "$packaging/larder.logrotate" "$root/etc/logrotate.d/larder"
put "$packaging/larder.service" "$root/lib/systemd/system/larder.service"
"$larder" completions bash | put /dev/stdin "$share/bash-completion/completions/larder"
"$larder" completions zsh | put /dev/stdin "$share/zsh/vendor-completions/_larder"
"$larder" completions fish | put /dev/stdin "$share/fish/vendor_completions.d/larder.fish"
"$larder" man "$share/man/man1"

# The manual keeps its layout, so that its links hold.
(cd "$source" && for file in README.md docs/* idl/* examples/*/*; do
  [[ -d $file ]] || put "$file" "$doc/$file"
done)
cat "$packaging/debian/copyright" "$source/LICENSE-MIT" >"$doc/copyright"
ln -s copyright "$doc/LICENSE-MIT"
ln -s ../../common-licenses/Apache-2.0 "$doc/LICENSE-APACHE"
# Their licences ask that these texts go with the binary.
(cd "$source" && cargo tree --locked --package larder --edges normal,no-proc-macro --prefix none --format '{p} {l}') |
  sed '/^larder/d; s/ (\*)$//' | sort -u | while read -r crate release licence; do
  printf '\n======== %s %s (%s)\n' "$crate" "$release" "$licence"
  sources=("${CARGO_HOME:-$HOME/.cargo}"/registry/src/*/"$crate-${release#v}")
  [[ -d ${sources[0]} ]] || fail "the source of $crate is not in Cargo's cache; run cargo fetch"
  find "${sources[0]}" -type f -iregex '.*/\(licen[cs]e\|copying\|notice\)[^/]*' ! -name '*.rs' -print0 |
    sort -z | xargs -0r cat
done | gzip -9n >"$doc/libraries.gz"
cat >"$doc/changelog" <<END
larder ($version) unstable; urgency=medium

  * Built from the source, whose commits list the changes.

 -- $(sed -n 's/^Maintainer: //p' "$packaging/debian/control")  $(date -R -u -d "@${SOURCE_DATE_EPOCH:-$EPOCHSECONDS}")
END
gzip -9n "$doc/changelog" "$share"/man/man1/*

install -D --target-directory "$root/DEBIAN" "$packaging"/debian/{postinst,prerm,postrm}
put "$packaging/debian/control" "$work/debian/control"
put /dev/stdin "$work/debian/changelog" < <(zcat "$doc/changelog.gz")
(cd "$root" && find etc -type f -printf '/%p\n' | sort >DEBIAN/conffiles)
(cd "$root" && find lib usr -type f -print0 | sort -z | xargs -0 md5sum >DEBIAN/md5sums)
(cd "$work" && dpkg-shlibdeps "$larder" && dpkg-gencontrol -P"$root")

mkdir -p "$out"
deb=$out/larder_${version}_$(dpkg --print-architecture).deb
dpkg-deb --root-owner-group --build "$root" "$deb" >/dev/null
echo "$deb"
