//! An operator's certificates, chosen by the name that a client asks for.

use std::sync::Arc;

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::ServerName;
use rustls::server::{ClientHello, ParsedCertificate, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{Error, ServerConfig};

use super::{Alpn, read_chain, read_key, server_config};

#[derive(Debug)]
pub struct KeyedCertificate(Arc<CertifiedKey>);

impl KeyedCertificate {
    /// Takes the contents of a certificate file and a key file, which may be the same file.
    pub fn new(chain: &[u8], key: &[u8]) -> Result<Self, String> {
        match CertifiedKey::from_der(read_chain(chain)?, read_key(key)?, &default_provider()) {
            Ok(keyed) => Ok(Self(keyed.into())),
            Err(Error::InconsistentKeys(_)) => {
                Err("the key is not that of the file's first certificate".into())
            }
            Err(error) if format!("{error:?}").contains("UnsupportedCertVersion") => {
                Err("the certificate is of X.509 version 1; make one with a subjectAltName".into())
            }
            Err(Error::General(_)) => {
                Err("the key is damaged, or is not RSA of 2,048 bits or more, \
                 ECDSA on a NIST curve or Ed25519"
                    .into())
            }
            Err(error) => Err(format!("the certificate or its key is invalid: {error}")),
        }
    }

    pub fn has_expired(&self) -> bool {
        let leaf = self.0.cert.first().and_then(|it| x509_parser::parse_x509_certificate(it).ok());
        leaf.is_some_and(|(_, leaf)| leaf.validity().not_after < x509_parser::time::ASN1Time::now())
    }

    fn is_for(&self, name: &ServerName<'_>) -> bool {
        let leaf = self.0.cert.first().and_then(|leaf| ParsedCertificate::try_from(leaf).ok());
        leaf.is_some_and(|leaf| rustls::client::verify_server_name(&leaf, name).is_ok())
    }
}

#[derive(Debug)]
struct ByName(Vec<KeyedCertificate>);

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().and_then(|name| ServerName::try_from(name).ok());
        let can_sign =
            |it: &&KeyedCertificate| it.0.key.choose_scheme(hello.signature_schemes()).is_some();
        let named =
            name.and_then(|name| self.0.iter().filter(can_sign).find(|it| it.is_for(&name)));
        named.or(self.0.first()).map(|chosen| Arc::clone(&chosen.0))
    }
}

/// The certificates of the TLS listeners.
pub struct Identity {
    http1_only: Arc<ServerConfig>,
    with_http2: Arc<ServerConfig>,
}

impl Identity {
    /// A client gets the first certificate that is valid for the name that it asks for (SNI), or else
    /// the first of all.
    pub fn new(certificates: Vec<KeyedCertificate>) -> Result<Self, String> {
        let resolver = Arc::new(ByName(certificates));
        let config = |alpn| server_config(resolver.clone(), alpn).map(Arc::new);
        Ok(Self { http1_only: config(Alpn::Http1Only)?, with_http2: config(Alpn::WithHttp2)? })
    }

    pub(crate) fn config(&self, alpn: Alpn) -> Arc<ServerConfig> {
        Arc::clone(match alpn {
            Alpn::Http1Only => &self.http1_only,
            Alpn::WithHttp2 => &self.with_http2,
        })
    }
}
