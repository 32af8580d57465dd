//! What larder shows its clients in TLS: an operator's certificates, or ones that it mints.

mod authority;
mod files;
mod identity;
mod issuer_name;
mod roots;

use std::sync::Arc;

use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::server::ResolvesServerCert;

pub use authority::{CertificateAuthority, Interception, PemPair};
use files::{read_chain, read_key};
pub use identity::{Identity, KeyedCertificate};
pub use roots::ExtraRoots;
pub(crate) use roots::{Connectors, explain_handshake_error};

/// The versions of HTTP that a handshake offers.
#[derive(Clone, Copy)]
pub(crate) enum Alpn {
    Http1Only,
    WithHttp2,
}

fn server_config(
    resolver: Arc<dyn ResolvesServerCert>,
    alpn: Alpn,
) -> Result<ServerConfig, String> {
    let builder = ServerConfig::builder_with_provider(default_provider().into());
    let builder =
        builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())?;
    let mut config = builder.with_no_client_auth().with_cert_resolver(resolver);
    let protocols = match alpn {
        Alpn::Http1Only => &["http/1.1", "http/1.0"][..],
        Alpn::WithHttp2 => &["h2", "http/1.1", "http/1.0"],
    };
    config.alpn_protocols = protocols.iter().copied().map(Vec::from).collect();
    Ok(config)
}
