//! `larder ca init`, and `--ca`.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};

use larder_scenarios::*;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::rig::{Files, get, serve, tunnel};
use crate::running::{larder, refuses, text};

#[test]
fn init_makes_a_private_key_and_says_how_to_trust_it() {
    let files = Files::new();
    let said = text(larder("ca init").arg("new/my ca").current_dir(&*files));
    let folder = files.canonicalize().unwrap().join("new/my ca");
    assert_eq!(folder.join("ca.key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!(!fs::read_to_string(folder.join("ca.pem")).unwrap().contains("PRIVATE"));
    for place in ["Debian", "Red Hat", "macOS", "Windows", "pip", "npm", "Cargo", "container"] {
        assert!(said.contains(place), "no {place} in: {said}");
    }
    assert!(said.contains(&format!("NODE_EXTRA_CA_CERTS='{}/ca.pem'", folder.display())), "{said}");
}

#[test]
fn init_never_overwrites() {
    for (name, other) in [("ca.pem", "ca.key"), ("ca.key", "ca.pem")] {
        let files = Files::new();
        let (path, init) = (files.put(name, "mine"), format!("ca init {}", files.display()));
        refuses(&init, 1, &[&path, "never overwritten"]);
        assert_eq!(fs::read_to_string(&path).unwrap(), "mine");
        fs::remove_file(&path).unwrap();
        symlink(files.join("elsewhere"), &path).unwrap();
        refuses(&init, 1, &["never overwritten"]);
        assert!(!files.join(other).exists() && !files.join("elsewhere").exists());
    }
}

#[test]
fn a_ca_that_cannot_serve_is_refused() {
    let files = Files::new();
    refuses("serve --check --intercept site.test", 2, &["larder ca init"]);
    let check = format!("serve --check --intercept site.test --ca {}", files.display());
    refuses(&check, 2, &["ca.pem", "larder ca init"]);
    files.serving("ca", &Certificate::new("site.test"));
    refuses(&format!("{check}/ca.pem"), 2, &["name the directory"]);
    refuses(&check, 2, &["not an authority's"]);
    files.serving("ca", &Certificate::self_signed_and_expired("site.test"));
    refuses(&check, 2, &["expired"]);
    files.put("ca.pem", files.new_ca());
    refuses(&check, 2, &["the key is not that of"]);
}

#[test]
fn a_key_that_anyone_can_read_draws_a_warning() {
    let files = Files::new();
    files.new_ca();
    let flags = format!("--intercept site.test --ca {}", files.path("ca"));
    assert!(!serve(&flags).greeting.contains("chmod"));
    fs::set_permissions(files.join("ca/ca.key"), Permissions::from_mode(0o644)).unwrap();
    assert!(serve(&flags).greeting.contains("chmod 600"));
}

fn terms(name: &str) -> CertificateParams {
    let mut terms = CertificateParams::default();
    terms.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    terms.distinguished_name.push(DnType::CommonName, name);
    terms
}

/// Offline, so that the reply shows the handshake's success and needs no origin.
fn mints_under(root: &str, certificate: &str, key: &KeyPair) {
    let files = Files::new();
    files.put("ca.pem", certificate);
    files.put("ca.key", key.serialize_pem());
    let larder = serve(&format!("--offline --intercept site.test --ca {}", files.display()));
    let mut peer =
        Trust::new(root, "site.test").secure(tunnel(larder.connect(), "site.test", 443, ""));
    get(&mut peer, "/", "").fails(504, "offline");
}

#[test]
fn an_intermediate_ca_is_sent_with_each_leaf() {
    let root = CertifiedIssuer::self_signed(terms("Root"), KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384).unwrap();
    mints_under(&root.pem(), &terms("Branch").signed_by(&key, &root).unwrap().pem(), &key);
}

/// As in `DC=com, DC=example`, which is how Active Directory names its CAs.
#[test]
fn a_ca_whose_name_repeats_an_attribute_works() {
    let (mut terms, key) = (terms("Root"), KeyPair::generate().unwrap());
    terms.distinguished_name.push(DnType::CustomDnType(vec![2, 5, 4, 3]), "Another");
    let root = terms.self_signed(&key).unwrap().pem();
    mints_under(&root, &root, &key);
}
