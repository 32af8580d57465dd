//! larder's own certificate authority, and the certificates that it mints for intercepted hosts.

use std::net::IpAddr;
use std::sync::{Arc, Once};

use larder_http::{Authority, HostPattern};
use larder_rules::Fingerprint;
use rcgen::KeyUsagePurpose::{CrlSign, DigitalSignature, KeyCertSign};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair,
};
use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use time::{Duration, OffsetDateTime};

use super::{Alpn, KeyedCertificate, issuer_name, read_chain, read_key, server_config};
use crate::Clock;
use crate::base::ttl_map::TtlMap;

const MOST_LEAVES: usize = 1024;
/// A leaf is valid from a day ago, for clients whose clocks are behind.
const LEEWAY: Duration = Duration::days(1);
const LEAF_LIFE: Duration = Duration::days(30);
const LEAF_USE: std::time::Duration = std::time::Duration::from_hours(24);
const AUTHORITY_LIFE: Duration = Duration::days(3650);

pub struct Interception {
    pub hosts: Vec<HostPattern>,
    pub authority: CertificateAuthority,
}

pub struct CertificateAuthority {
    issuer: Issuer<'static, KeyPair>,
    /// Its subject, in DER.
    name: Vec<u8>,
    /// What follows each leaf. It is empty for a root, which clients have already.
    chain: Vec<CertificateDer<'static>>,
    /// One key serves every leaf, and never leaves this process.
    leaf_key: KeyPair,
    /// Minted certificates, by host.
    leaves: TtlMap<Arc<ServerConfig>, MOST_LEAVES>,
    has_warned: Once,
}

impl CertificateAuthority {
    /// A new one's certificate and key, in PEM.
    pub fn generate() -> Result<(String, String), String> {
        let name = format!("larder interception CA {:08x}", fastrand::u32(..));
        let mut terms = terms(Vec::new(), &name, AUTHORITY_LIFE)?;
        terms.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        terms.key_usages = vec![KeyCertSign, CrlSign];
        let key = KeyPair::generate().map_err(text)?;
        Ok((terms.self_signed(&key).map_err(text)?.pem(), key.serialize_pem()))
    }

    /// From the contents of its two files.
    pub fn load(certificate: &[u8], key: &[u8]) -> Result<Self, String> {
        if KeyedCertificate::new(certificate, key)?.has_expired() {
            return Err("its certificate has expired; make a new CA".into());
        }
        let chain = read_chain(certificate)?;
        let own = chain.first().ok_or("it holds no certificate")?;
        let (_, parsed) = x509_parser::parse_x509_certificate(own).map_err(text)?;
        if !parsed.is_ca() {
            return Err("its certificate is a server's, and not an authority's".into());
        }
        let key = KeyPair::try_from(&read_key(key)?).map_err(text)?;
        Ok(Self {
            issuer: Issuer::from_ca_cert_der(own, key).map_err(text)?,
            name: parsed.subject().as_raw().into(),
            chain: if parsed.issuer() == parsed.subject() { Vec::new() } else { chain.clone() },
            leaf_key: KeyPair::generate().map_err(text)?,
            leaves: TtlMap::default(),
            has_warned: Once::new(),
        })
    }

    pub(crate) fn warn_once(&self, client: IpAddr, server: &Authority) {
        self.has_warned.call_once(|| {
            tracing::warn!(
                "{client} refused the certificate minted for {server}: does it trust ca.pem?"
            );
        });
    }

    /// `host` is a name, or an address without brackets.
    pub(crate) fn config_for(&self, host: &str) -> Result<Arc<ServerConfig>, String> {
        let key = Fingerprint::of(&[host.as_bytes()]);
        // Clients judge a certificate by the real time, so the proxy's adjustable clock is not used.
        let now = Clock::default().time();
        if let Some(config) = self.leaves.get(key, now) {
            return Ok(config);
        }
        let config = Arc::new(self.mint(host)?);
        self.leaves.put(key, Arc::clone(&config), now, LEAF_USE);
        Ok(config)
    }

    /// With all that strict verifiers ask for: both key identifiers, the key's uses, and the name as an extension.
    fn mint(&self, host: &str) -> Result<ServerConfig, String> {
        /// RFC 5280's `ub-common-name`.
        const LONGEST_COMMON_NAME: usize = 64;
        let common_name = if host.len() <= LONGEST_COMMON_NAME { host } else { "intercepted" };
        let mut terms = terms(vec![host.into()], common_name, LEAF_LIFE)?;
        (terms.is_ca, terms.use_authority_key_identifier_extension) = (IsCa::ExplicitNoCa, true);
        terms.key_usages = vec![DigitalSignature];
        terms.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let leaf = terms.signed_by(&self.leaf_key, &self.issuer).map_err(text)?;
        let leaf = issuer_name::restore(leaf.der(), &self.name, self.issuer.key());
        let leaf = leaf.ok_or("the CA's key cannot sign it")?;
        let chain = [leaf].into_iter().chain(self.chain.iter().cloned()).collect();
        let key = PrivatePkcs8KeyDer::from(self.leaf_key.serialize_der());
        let keyed = CertifiedKey::from_der(chain, key.into(), &default_provider()).map_err(text)?;
        let mut config = server_config(Arc::new(SingleCertAndKey::from(keyed)), Alpn::WithHttp2)?;
        config.session_storage = rustls::server::ServerSessionMemoryCache::new(16);
        Ok(config)
    }
}

fn terms(
    hosts: Vec<String>,
    common_name: &str,
    life: Duration,
) -> Result<CertificateParams, String> {
    let (mut terms, now) =
        (CertificateParams::new(hosts).map_err(text)?, OffsetDateTime::now_utc());
    terms.distinguished_name = DistinguishedName::new();
    terms.distinguished_name.push(DnType::CommonName, common_name);
    (terms.not_before, terms.not_after) = (now - LEEWAY, now + life);
    // Browsers refuse two certificates with one serial number, and the default comes from the key.
    let mut serial = [0; 16];
    aws_lc_rs::rand::fill(&mut serial).map_err(|_| "the system has no randomness to give")?;
    serial[0] = serial[0] & 0x7f | 0x40;
    terms.serial_number = Some(serial.to_vec().into());
    Ok(terms)
}

fn text(error: impl ToString) -> String {
    error.to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leaves_are_reused_and_bounded() {
        let (certificate, key) = CertificateAuthority::generate().unwrap();
        let authority = CertificateAuthority::load(certificate.as_bytes(), key.as_bytes()).unwrap();
        let config = |number| authority.config_for(&format!("{number}.example")).unwrap();
        assert!(Arc::ptr_eq(&config(0), &config(0)));
        (1..MOST_LEAVES + 10).for_each(|number| drop(config(number)));
        assert_eq!(authority.leaves.len(), MOST_LEAVES);
    }
}
