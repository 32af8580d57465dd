//! How members prove themselves to each other. Each has a secret, which the others read in Redis. A
//! request carries half of an HMAC of its head under the receiver's secret, and the reply carries the
//! other half. So the secret never travels, and a proof is good for no other request or member. The
//! nonce makes it good only once.
//!
//! ```text
//! Larder-Member: PROOF once SENDER EPOCH SEQUENCE BODY TERMS
//! TERMS = LEG CLIENT TRUSTED MANDATE | call MESSAGE
//! ```
//!
//! `BODY` is the body's digest, or `-` if there is none or it streams. The legacy form, for members
//! that know no other, is `PROOF TERMS`, and covers just the method, the target and the terms.

use std::net::IpAddr;
use std::sync::Arc;

use aws_lc_rs::{digest, hmac};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use larder_http::Field;
use larder_http::h1::write_line;
use larder_http::syntax::split_once;

use super::{Hop, Mandate, Member};
use crate::Proxy;

/// The word after the proof, in all but the legacy form.
pub(super) const ONCE: &str = "once";
pub(super) const NO_DIGEST: &str = "-";

const LEGS: [(&str, Hop); 4] = [
    ("hashed", Hop::Hashed),
    ("chosen", Hop::Chosen),
    ("passing", Hop::Passing),
    ("last", Hop::Last),
];

#[derive(Clone)]
pub struct Secret {
    text: String,
    key: hmac::Key,
}

impl Secret {
    /// `None` if the system has no randomness to give.
    pub fn random() -> Option<Self> {
        let mut bytes = [0; 32];
        aws_lc_rs::rand::fill(&mut bytes).ok()?;
        Some(Self::new(BASE64.encode(bytes)))
    }

    pub fn new(text: String) -> Self {
        Self { key: hmac::Key::new(hmac::HMAC_SHA256, text.as_bytes()), text }
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// `head` has no `Larder-Member`, and `value` is what follows the proof in that field.
    pub(super) fn sign(&self, head: &[u8], value: &str) -> Signature {
        let mut signed = Vec::with_capacity(head.len() + value.len() + 2);
        // No method begins with a line end, so no legacy proof can stand for one of these.
        signed.extend(["\n", value, "\n"].into_iter().flat_map(str::bytes));
        for line in head.trim_ascii_end().split(|&byte| byte == b'\n') {
            // The receiver's parser drops the space around a field's value.
            let (name, value) = split_once(line, b':').unwrap_or((line, b""));
            for part in [name.trim_ascii(), b":", value.trim_ascii(), b"\n"] {
                signed.extend_from_slice(part);
            }
        }
        self.signature_of(&signed)
    }

    pub(super) fn sign_legacy(&self, head: &[u8], terms: &str) -> Signature {
        let words = head.split(|&byte| byte == b' ').take(2).chain([terms.as_bytes()]);
        self.signature_of(&words.collect::<Vec<_>>().join(&b' '))
    }

    fn signature_of(&self, signed: &[u8]) -> Signature {
        let tag = hmac::sign(&self.key, signed);
        let (proof, receipt) = tag.as_ref().split_at(16);
        Signature { proof: BASE64.encode(proof), receipt: ReplySignature(BASE64.encode(receipt)) }
    }
}

pub(super) struct Signature {
    pub(super) proof: String,
    pub(super) receipt: ReplySignature,
}

pub(super) fn digest_of(body: &[u8]) -> String {
    BASE64.encode(digest::digest(&digest::SHA256, body))
}

/// What a reply must show to be from the member that was asked.
#[derive(Clone)]
pub(crate) struct ReplySignature(pub(super) String);

/// What lets one request in at one member.
pub(crate) struct Pass<'a> {
    pub(crate) member: &'a Member,
    terms: String,
}

impl Pass<'_> {
    /// Adds `Larder-Member` to a finished `head`, for one try. `body` is given if all of it is in hand.
    pub(crate) fn sign(&self, head: &mut Vec<u8>, body: Option<&[u8]>) -> ReplySignature {
        let Self { member, terms } = self;
        let (Signature { proof, receipt }, value) = match member.nonces.next() {
            Some(nonce) => {
                let digest = body.map_or(NO_DIGEST.into(), digest_of);
                let value = format!("{ONCE} {nonce} {digest} {terms}");
                (member.secret.sign(head, &value), value)
            }
            None => (member.secret.sign_legacy(head, terms), terms.clone()),
        };
        head.truncate(head.len().saturating_sub(b"\r\n".len()));
        write_line(Field::LarderMember, format!("{proof} {value}"), head);
        head.extend_from_slice(b"\r\n");
        receipt
    }
}

/// A member's word on the client that it is asking for.
pub(crate) struct Claim {
    pub(crate) hop: Hop,
    pub(crate) client: IpAddr,
    pub(crate) is_trusted: bool,
    pub(crate) mandate: Arc<Mandate>,
}

pub(crate) enum PeerRequest {
    Request(Claim),
    Call(Vec<u8>),
}

impl Member {
    pub(super) fn pass(&self, claim: &Claim) -> Pass<'_> {
        let hop = LEGS.iter().find(|(_, hop)| *hop == claim.hop).map_or("", |(name, _)| name);
        let Claim { client, is_trusted, mandate, .. } = claim;
        Pass { member: self, terms: format!("{hop} {client} {is_trusted} {}", mandate.text) }
    }

    pub(super) fn pass_for_call(&self, message: &[u8]) -> Pass<'_> {
        // The receiver's parser would drop the space before an empty message.
        let terms = format!("call {}", BASE64.encode(message)).trim_end().to_owned();
        Pass { member: self, terms }
    }
}

impl Proxy {
    pub(super) fn errand(&self, terms: &str) -> Option<PeerRequest> {
        let mut words = terms.split(' ');
        let first = words.next()?;
        if first == "call" {
            return BASE64.decode(words.next().unwrap_or_default()).ok().map(PeerRequest::Call);
        }
        Some(PeerRequest::Request(Claim {
            hop: LEGS.iter().find(|(name, _)| *name == first)?.1,
            client: words.next()?.parse().ok()?,
            is_trusted: words.next()?.parse().ok()?,
            mandate: self.mandates.read(words.next()?)?,
        }))
    }
}
