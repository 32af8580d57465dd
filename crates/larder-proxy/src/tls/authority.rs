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
use crate::base::{Clock, TtlMap};

const MAX_LEAVES: usize = 1024;
/// A leaf is valid from a day ago, for clients whose clocks are behind.
const CLOCK_SKEW: Duration = Duration::days(1);
const LEAF_VALIDITY: Duration = Duration::days(30);
/// A leaf is minted anew after this long.
const LEAF_CACHE_TTL: std::time::Duration = std::time::Duration::from_hours(24);
const AUTHORITY_VALIDITY: Duration = Duration::days(3650);

pub struct Interception {
    pub hosts: Vec<HostPattern>,
    pub authority: CertificateAuthority,
}

pub struct CertificateAuthority {
    issuer: Issuer<'static, KeyPair>,
    /// The authority's subject, in DER.
    name: Vec<u8>,
    /// The certificates sent after each leaf. Empty for a root authority, which clients have already.
    chain: Vec<CertificateDer<'static>>,
    /// One key serves every leaf, and never leaves this process.
    leaf_key: KeyPair,
    /// Minted certificates, by host.
    leaves: TtlMap<Arc<ServerConfig>, MAX_LEAVES>,
    has_warned: Once,
}

/// A certificate and its private key, in PEM.
pub struct PemPair {
    pub certificate: String,
    pub key: String,
}

impl CertificateAuthority {
    /// Makes a new authority.
    pub fn generate() -> Result<PemPair, String> {
        let name = format!("larder interception CA {:08x}", fastrand::u32(..));
        let mut params = certificate_params(Vec::new(), &name, AUTHORITY_VALIDITY)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyCertSign, CrlSign];
        let key = KeyPair::generate().map_err(text)?;
        let certificate = params.self_signed(&key).map_err(text)?.pem();
        Ok(PemPair { certificate, key: key.serialize_pem() })
    }

    /// Takes the contents of the authority's two files.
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
        self.leaves.put(key, Arc::clone(&config), now, LEAF_CACHE_TTL);
        Ok(config)
    }

    /// The leaf has all that strict verifiers ask for: both key identifiers, the key's uses, and the name as an extension.
    fn mint(&self, host: &str) -> Result<ServerConfig, String> {
        /// RFC 5280's `ub-common-name`.
        const LONGEST_COMMON_NAME: usize = 64;
        let common_name = if host.len() <= LONGEST_COMMON_NAME { host } else { "intercepted" };
        let mut params = certificate_params(vec![host.into()], common_name, LEAF_VALIDITY)?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let leaf = params.signed_by(&self.leaf_key, &self.issuer).map_err(text)?;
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

fn certificate_params(
    hosts: Vec<String>,
    common_name: &str,
    validity: Duration,
) -> Result<CertificateParams, String> {
    let mut params = CertificateParams::new(hosts).map_err(text)?;
    let now = OffsetDateTime::now_utc();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    params.not_before = now - CLOCK_SKEW;
    params.not_after = now + validity;
    // Browsers refuse two certificates with one serial number, and the default comes from the key.
    let mut serial = [0; 16];
    aws_lc_rs::rand::fill(&mut serial).map_err(|_| "the system has no randomness to give")?;
    serial[0] = serial[0] & 0x7f | 0x40;
    params.serial_number = Some(serial.to_vec().into());
    Ok(params)
}

fn text(error: impl ToString) -> String {
    error.to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leaves_are_reused_and_bounded() {
        let PemPair { certificate, key } = CertificateAuthority::generate().unwrap();
        let authority = CertificateAuthority::load(certificate.as_bytes(), key.as_bytes()).unwrap();
        let config = |number| authority.config_for(&format!("{number}.example")).unwrap();
        assert!(Arc::ptr_eq(&config(0), &config(0)));
        (1..MAX_LEAVES + 10).for_each(|number| drop(config(number)));
        assert_eq!(authority.leaves.len(), MAX_LEAVES);
    }
}
