//! Which path gets which rule.

use larder_mirror::Mirror;

#[track_caller]
fn check(mirror: &str, rows: &[(&str, &str)]) {
    let mirror: Mirror = mirror.parse().unwrap();
    for (rule, paths) in rows {
        for path in paths.split_whitespace() {
            let preset = mirror.preset(&mirror.url_of(path).unwrap()).unwrap();
            assert_eq!(*preset.actions.name, format!("{} {rule}", mirror.kind), "{path}");
        }
    }
}

#[test]
fn apt_keeps_what_has_a_version_or_a_hash() {
    let packages = "/pool/main/a/a_1.0%2bb1_all.deb /pool/a.udeb /flat/a_1%3a2_all.deb /a_1.2.deb /a_1.dsc \
        /pool/main/a/a_1.orig.tar.xz /pool/a_1.diff.gz";
    let indexes = "/dists/s/InRelease /dists/s/main/binary-all/Packages.gz /a.deb \
        /a_current_amd64.deb /a_x86_64.deb /dists/s/main/dep11/icons_48.tar.gz /dists/s/by-hash/MD5Sum/00";
    let hashed = "/dists/s/main/by-hash/SHA256/00 /by-hash/SHA512/00";
    check(
        "apt=http://deb.example/debian",
        &[("package", packages), ("index", indexes), ("by-hash", hashed)],
    );
}

#[test]
fn pypi_keeps_files_and_their_metadata() {
    let packages = "/p/a-1-py3-none-any.whl /a-1.whl.metadata /a-1.tar.gz.asc /+f/0/a-1.tar.gz /a-1.zip?x=1 /a-1.tbz /a-1.tar.zst";
    let indexes = "/ /simple/ /simple/a/ /simple/a.zip/ /pypi/a/json";
    check("pypi=https://pypi.example", &[("package", packages), ("index", indexes)]);
}

#[test]
fn npm_keeps_tarballs_wherever_the_registry_is() {
    let packages =
        "/a/-/a-1.0.0.tgz /@s/a/-/a-1.0.0.tgz /@s/a/-/@s/a-1.0.0.tgz /download/@s/a/1.0.0/0f";
    let api = "/-/whoami /-/v1/search?text=a /-/package/a/dist-tags";
    for mirror in ["npm=https://npm.example", "npm=https://git.example/groups/7/-/packages/npm/"] {
        check(
            mirror,
            &[("package", packages), ("index", "/a /@s%2fa /a/1.0.0 /a.tgz"), ("api", api)],
        );
    }
}

#[test]
fn cargo_checks_the_index_wherever_the_registry_is() {
    let indexes = "/config.json /1/a /3/a/api /do/wn/download";
    let packages = "/a-1.0.0.crate /api/v1/crates/a/1.0.0/download";
    for mirror in ["cargo=https://index.example", "cargo=sparse+https://k.example/api/v1/crates/"] {
        check(mirror, &[("package", packages), ("index", indexes), ("api", "/api/v1/crates?q=a")]);
    }
}

#[test]
fn oci_keeps_what_has_a_digest() {
    let digests = "/a/blobs/sha256:00 /a/b/manifests/sha256%3A00 /a/blobs/sha512:00?ns=x";
    let tags = "/a/manifests/latest /a/manifests/sha256-00.sig /a/tags/list /a/referrers/sha256:00";
    let api = "/ /_catalog /a/blobs/uploads/";
    check("oci=https://registry.example", &[("digest", digests), ("tag", tags), ("api", api)]);
}
