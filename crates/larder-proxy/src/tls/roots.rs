//! The roots that origins' certificates are verified against. Verification cannot be turned off.

use std::io;
use std::sync::Arc;

use aws_lc_rs::digest;
use base64::prelude::{BASE64_STANDARD, Engine};
use larder_store::disk::lacks_descriptors;
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use tokio_rustls::TlsConnector;

use super::read_chain;

/// Certificates to trust besides the system's.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ExtraRoots(Vec<CertificateDer<'static>>);

pub(crate) struct Connectors {
    pub(crate) http1: TlsConnector,
    /// Offers HTTP/2 as well as HTTP/1.1.
    pub(crate) http2: TlsConnector,
    /// A fingerprint of the system's roots as they were read.
    pub(crate) system_roots: [u8; 32],
}

impl ExtraRoots {
    /// Adds the certificates in the contents of a PEM or DER file.
    pub fn add(&mut self, file: &[u8]) -> Result<(), String> {
        for certificate in read_chain(file)? {
            let checked = RootCertStore::empty().add(certificate.clone());
            checked.map_err(|error| format!("it holds an invalid certificate: {error}"))?;
            self.0.push(certificate);
        }
        Ok(())
    }

    pub fn pem(&self) -> String {
        let block = |certificate| {
            format!(
                "-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n",
                BASE64_STANDARD.encode(certificate)
            )
        };
        self.0.iter().map(block).collect()
    }

    pub(crate) fn connectors(&self) -> Result<Connectors, String> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let mut roots = RootCertStore::empty();
        let system = rustls_native_certs::load_native_certs();
        if let Some(error) = system.errors.iter().find(|error| is_transient(error)) {
            return Err(format!("cannot read the system's root certificates: {error}"));
        }
        let mut fingerprint = digest::Context::new(&digest::SHA256);
        system.certs.iter().for_each(|certificate| fingerprint.update(certificate));
        let system_roots = fingerprint.finish().as_ref().try_into().unwrap_or_default();
        roots.add_parsable_certificates(system.certs);
        roots.add_parsable_certificates(self.0.iter().cloned());
        let usual =
            WebPkiServerVerifier::builder_with_provider(roots.into(), Arc::clone(&provider))
                .build()
                .map_err(
                    |_| "this system has no root certificates: install some, or use --upstream-ca",
                )?;
        let mut config = rustls::ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier { usual, extra: self.clone() }))
            .with_no_client_auth();
        config.alpn_protocols = vec![b"http/1.1".into()];
        let http1 = Arc::new(config.clone()).into();
        config.alpn_protocols.insert(0, b"h2".into());
        Ok(Connectors { http1, http2: Arc::new(config).into(), system_roots })
    }
}

/// A file that cannot be opened for now is skipped, and a set of roots without it must not be kept.
fn is_transient(error: &rustls_native_certs::Error) -> bool {
    use rustls_native_certs::ErrorKind::Io;
    matches!(&error.kind, Io { inner, .. } if lacks_descriptors(inner))
}

pub(crate) fn explain_handshake_error(error: &io::Error) -> String {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(tls) if is_self_signed(tls) || *tls == CertificateError::UnknownIssuer.into() => {
            "its certificate is from an unknown issuer, which --upstream-ca can add".into()
        }
        Some(Error::InvalidCertificate(CertificateError::BadSignature)) => {
            "its certificate has a bad signature; if its CA was made anew, give the new one to --upstream-ca".into()
        }
        Some(Error::InvalidMessage(_)) => "it does not speak TLS on this port".into(),
        _ => error.to_string(),
    }
}

fn is_self_signed(error: &Error) -> bool {
    matches!(error, Error::InvalidCertificate(CertificateError::Other(cause))
        if format!("{cause:?}").contains("CaUsedAsEndEntity"))
}

/// The usual verification, with one allowance. `openssl req -x509` marks a server's self-signed
/// certificate as a CA, which webpki refuses in a server; curl takes it if that very certificate
/// is trusted, and so do we. webpki has checked its dates by then, and its name is checked here.
#[derive(Debug)]
struct Verifier {
    usual: Arc<WebPkiServerVerifier>,
    extra: ExtraRoots,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.usual.verify_server_cert(leaf, chain, name, ocsp, now) {
            Err(error) if is_self_signed(&error) && self.extra.0.contains(leaf) => {
                rustls::client::verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, leaf, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, leaf, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
