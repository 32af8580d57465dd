//! Certificates and keys from the contents of files: DER, or PEM, even after an editor, a mail
//! program or an environment variable has mangled it.

use base64::prelude::{BASE64_STANDARD, Engine};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

/// The certificates in a file. A file with none is an error.
pub(crate) fn read_chain(file: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    if x509_parser::parse_x509_certificate(file).is_ok() {
        return Ok(vec![file.to_vec().into()]);
    }
    let text = text_of(file);
    let chain = blocks(&text).filter(|block| block.label == "CERTIFICATE");
    let chain: Vec<_> =
        chain.map(|block| block.decode().map(Into::into)).collect::<Result<_, _>>()?;
    match file {
        _ if !chain.is_empty() => Ok(chain),
        // A sequence that begins with the version, 3 (RFC 7292 section 4).
        [0x30, 0x82, _, _, 2, 1, 3, ..] | [0x30, 0x80, 2, 1, 3, ..] => {
            Err("it is PKCS #12; `openssl pkcs12 -in FILE -nodes -out BOTH.pem` converts it".into())
        }
        _ => Err("it holds no certificate (-----BEGIN CERTIFICATE-----)".into()),
    }
}

pub(super) fn read_key(file: &[u8]) -> Result<PrivateKeyDer<'static>, String> {
    let text = text_of(file);
    let Some(block) = blocks(&text).find(|block| block.label.ends_with("PRIVATE KEY")) else {
        let key = PrivateKeyDer::try_from(file.to_vec()).ok();
        let key = key.filter(|_| x509_parser::parse_x509_certificate(file).is_err());
        return key.ok_or("there is no private key (-----BEGIN PRIVATE KEY-----)".into());
    };
    if block.label.starts_with("ENCRYPTED") || block.rest.contains("4,ENCRYPTED") {
        return Err("the key is encrypted; `openssl pkey -in KEY -out PLAIN` decrypts it".into());
    }
    block.decode()?.try_into().map_err(|_| format!("the {} is not one for TLS", block.label))
}

/// PowerShell's `>` writes UTF-16, which is ASCII with zeros between. JSON and `.env` files escape line ends.
fn text_of(file: &[u8]) -> String {
    String::from_utf8_lossy(file).replace('\0', "").replace("\\n", "\n").replace("\\r", "\r")
}

struct PemBlock<'a> {
    label: &'a str,
    /// The text from the end of the BEGIN line to the next block.
    rest: &'a str,
}

/// Blocks that are commented out are skipped.
fn blocks(text: &str) -> impl Iterator<Item = PemBlock<'_>> {
    let parts = text.split("-----BEGIN ");
    let is_comment = |before: &str| {
        before.rsplit(['\n', '\r']).next().is_some_and(|line| line.trim_start().starts_with('#'))
    };
    let pairs = parts.clone().zip(parts.skip(1)).filter(move |(before, _)| !is_comment(before));
    pairs
        .filter_map(|(_, block)| block.split_once("-----"))
        .map(|(label, rest)| PemBlock { label, rest })
}

impl PemBlock<'_> {
    fn decode(&self) -> Result<Vec<u8>, String> {
        let Self { label, rest } = self;
        let end = format!("-----END {label}-----");
        let (body, _) =
            rest.split_once(&end).ok_or(format!("the PEM is cut short: it has no {end}"))?;
        let body: String = body.split_whitespace().collect();
        BASE64_STANDARD
            .decode(body)
            .map_err(|_| format!("the PEM is damaged: its {label} is not base64"))
    }
}
