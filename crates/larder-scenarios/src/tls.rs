use std::path::{Path, PathBuf};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, StreamOwned};

use crate::Peer;

/// A TLS client's settings: the one root that the client trusts, and the server name that it asks for.
#[derive(Clone)]
pub struct Trust {
    roots: RootCertStore,
    pub(crate) name: String,
    version: &'static rustls::SupportedProtocolVersion,
    sends_sni: bool,
}

impl Trust {
    pub fn new(root_pem: &str, name: &str) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_slice(root_pem.as_bytes()).unwrap()).unwrap();
        Self { roots, name: name.into(), version: &rustls::version::TLS13, sends_sni: true }
    }

    #[must_use]
    pub fn tls12(self) -> Self {
        Self { version: &rustls::version::TLS12, ..self }
    }

    #[must_use]
    pub fn without_sni(self) -> Self {
        Self { sends_sni: false, ..self }
    }

    pub(crate) fn config(&self, protocols: &[&str]) -> Arc<ClientConfig> {
        let builder = ClientConfig::builder_with_provider(default_provider().into());
        let builder = builder.with_protocol_versions(&[self.version]).unwrap();
        let mut config = builder.with_root_certificates(self.roots.clone()).with_no_client_auth();
        config.alpn_protocols = protocols.iter().map(|it| it.as_bytes().into()).collect();
        config.enable_sni = self.sends_sni;
        config.into()
    }

    /// Starts TLS on the connection, and offers no protocol by ALPN.
    #[track_caller]
    pub fn secure(&self, peer: Peer) -> Peer {
        self.offer(peer, &[]).unwrap().0
    }

    /// Starts TLS, and offers `protocols` by ALPN. Returns the connection and the server's choice, or
    /// why the handshake failed.
    pub fn offer(&self, peer: Peer, protocols: &[&str]) -> Result<(Peer, String), String> {
        let name = self.name.clone().try_into().unwrap();
        let mut socket = peer.socket;
        let mut tls = ClientConnection::new(self.config(protocols), name).unwrap();
        while tls.is_handshaking() {
            tls.complete_io(&mut socket).map_err(|error| error.to_string())?;
        }
        let chosen = String::from_utf8_lossy(tls.alpn_protocol().unwrap_or_default()).into_owned();
        Ok((Peer::new(socket, |socket| Box::new(StreamOwned::new(tls, socket))), chosen))
    }
}

/// What an HTTPS origin presents, and the root that vouches for it.
pub struct Certificate {
    pub root_pem: String,
    pub leaf_and_key: [String; 2],
    pub(crate) server: Arc<ServerConfig>,
}

impl Certificate {
    /// A certificate for `name`, issued by a new authority.
    pub fn new(name: &str) -> Self {
        Self::issued(CertificateParams::new([name.to_owned()]).unwrap())
    }

    pub fn expired(name: &str) -> Self {
        Self::issued(expire(CertificateParams::new([name.to_owned()]).unwrap()))
    }

    /// A certificate that is its own root, as `openssl req -x509` makes it.
    pub fn self_signed(name: &str) -> Self {
        Self::own_root(authority(vec![name.to_owned()]))
    }

    pub fn self_signed_and_expired(name: &str) -> Self {
        Self::own_root(expire(authority(vec![name.to_owned()])))
    }

    fn own_root(parameters: CertificateParams) -> Self {
        let key = KeyPair::generate().unwrap();
        let leaf = parameters.self_signed(&key).unwrap();
        Self::serving(leaf.pem(), &leaf, &key)
    }

    /// Writes the root, the certificate and the key to `folder`, and returns their paths in that
    /// order.
    pub fn write(&self, folder: &Path) -> [PathBuf; 3] {
        let [leaf, key] = &self.leaf_and_key;
        [("root.pem", &self.root_pem), ("leaf.pem", leaf), ("key.pem", key)].map(|(name, text)| {
            std::fs::write(folder.join(name), text).unwrap();
            folder.join(name)
        })
    }

    fn issued(parameters: CertificateParams) -> Self {
        let root =
            CertifiedIssuer::self_signed(authority(Vec::new()), KeyPair::generate().unwrap());
        let root = root.unwrap();
        let key = KeyPair::generate().unwrap();
        Self::serving(root.pem(), &parameters.signed_by(&key, &root).unwrap(), &key)
    }

    fn serving(root_pem: String, leaf: &rcgen::Certificate, key: &KeyPair) -> Self {
        let leaf_and_key = [leaf.pem(), key.serialize_pem()];
        let key = key.serialize_der().try_into().unwrap();
        let server = ServerConfig::builder_with_provider(default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![leaf.der().clone()], key);
        Self { root_pem, leaf_and_key, server: Arc::new(server.unwrap()) }
    }
}

fn authority(names: Vec<String>) -> CertificateParams {
    let mut parameters = CertificateParams::new(names).unwrap();
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters.distinguished_name.push(DnType::CommonName, "Test root");
    parameters
}

fn expire(mut parameters: CertificateParams) -> CertificateParams {
    parameters.not_after = rcgen::date_time_ymd(2001, 1, 1);
    parameters
}
