//! From the files that the HTTPS flags name to certificates.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use larder_proxy::{CertificateAuthority, Identity, Interception, KeyedCertificate};

use super::flags::HttpsFlags;
use crate::ca::{CERTIFICATE_FILE, KEY_FILE};
use crate::config_file::read_bounded;
use crate::problem::{Problem, tell};

fn read(path: &Path) -> Result<Vec<u8>, String> {
    read_bounded(path).map_err(|error| format!("cannot read {}: {error}", path.display()))
}

pub(super) fn identity(flags: &HttpsFlags) -> Result<Option<Identity>, Problem> {
    let HttpsFlags { tls_cert: chains, tls_key: keys, .. } = flags;
    if chains.is_empty() && (flags.tls_listen.is_some() || !keys.is_empty()) {
        return Err(Problem::Usage("--tls-listen and --tls-key need --tls-cert FILE".into()));
    } else if !keys.is_empty() && keys.len() != chains.len() {
        return Err(Problem::Usage(
            "give one --tls-key for each --tls-cert, in the same order".into(),
        ));
    }
    let mut certificates = Vec::new();
    for (chain, key) in chains.iter().zip(if keys.is_empty() { chains } else { keys }) {
        let hint = |why: String| {
            if keys.is_empty() && why.contains("no private key") {
                why + "; add --tls-key"
            } else {
                why
            }
        };
        let certificate = read(chain).and_then(|chain| KeyedCertificate::new(&chain, &read(key)?));
        let certificate = certificate.map_err(|why| {
            let with = (key != chain).then(|| format!(" with --tls-key {}", key.display()));
            let chain = chain.display();
            let with = with.unwrap_or_default();
            Problem::Usage(format!("cannot use --tls-cert {chain}{with}: {}", hint(why)))
        })?;
        if certificate.has_expired() {
            tell(&format!("warning: the certificate in {} has expired", chain.display()));
        }
        certificates.push(certificate);
    }
    (!chains.is_empty()).then(|| Identity::new(certificates)).transpose().map_err(Problem::Failure)
}

pub(super) fn interception(flags: &HttpsFlags) -> Result<Option<Interception>, Problem> {
    let folder = match &flags.ca {
        _ if flags.intercept.is_empty() => {
            if flags.ca.is_some() {
                tell("warning: --ca does nothing without --intercept HOST");
            }
            return Ok(None);
        }
        Some(folder) => folder,
        None => {
            return Err(Problem::Usage(
                "--intercept needs a CA: run `larder ca init DIR`, and add --ca DIR".into(),
            ));
        }
    };
    let certificate = folder.join(CERTIFICATE_FILE);
    let key = folder.join(KEY_FILE);
    let authority = read(&certificate)
        .and_then(|certificate| CertificateAuthority::load(&certificate, &read(&key)?));
    let authority = authority.map_err(|why| {
        let hint = match certificate.exists() {
            true => "",
            false if folder.is_file() => "; name the directory that holds ca.pem and ca.key",
            false => "; `larder ca init` makes one",
        };
        Problem::Usage(format!("cannot use --ca {}: {why}{hint}", folder.display()))
    })?;
    if key.metadata().is_ok_and(|file| file.permissions().mode() & 0o007 != 0) {
        tell(&format!("warning: any user can read {}; run chmod 600 on it", key.display()));
    }
    Ok(Some(Interception { hosts: flags.intercept.clone(), authority }))
}
