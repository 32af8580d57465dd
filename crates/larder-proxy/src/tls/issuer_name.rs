//! A leaf must name its issuer exactly as the issuer names itself. `rcgen` keeps one value for each kind
//! of attribute, and so would spoil a name such as `DC=com, DC=example`.

use rcgen::{KeyPair, SigningKey};
use rustls::pki_types::CertificateDer;

const SEQUENCE: u8 = 0x30;
const BIT_STRING: u8 = 0x03;

/// Replaces the issuer's name in `leaf` with `name`, in DER, and signs the leaf again (RFC 5280 section 4.1).
pub(super) fn restore(leaf: &[u8], name: &[u8], key: &KeyPair) -> Option<CertificateDer<'static>> {
    let [signed, algorithm, _] = elements(leaf)?[..] else { return None };
    let mut fields = elements(signed)?;
    // The issuer's name follows the version, the serial number and the algorithm.
    *fields.get_mut(3)? = name;
    let signed = encode(SEQUENCE, &fields);
    let signature = encode(BIT_STRING, &[&[0], &key.sign(&signed).ok()?]);
    Some(encode(SEQUENCE, &[&signed, algorithm, &signature]).into())
}

fn elements(sequence: &[u8]) -> Option<Vec<&[u8]>> {
    use x509_parser::asn1_rs::{Any, FromDer};
    let mut rest = Any::from_der(sequence).ok()?.1.data;
    let mut elements = Vec::new();
    while !rest.is_empty() {
        let (after, _) = Any::from_der(rest).ok()?;
        elements.push(&rest[..rest.len() - after.len()]);
        rest = after;
    }
    Some(elements)
}

fn encode(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let contents = parts.concat();
    let length = contents.len().to_be_bytes();
    match &length[length.iter().take_while(|&&byte| byte == 0).count()..] {
        &[short @ ..0x80] => [&[tag, short], &contents[..]].concat(),
        long => [&[tag, 0x80 | long.len() as u8], long, &contents].concat(),
    }
}
