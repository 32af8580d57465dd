//! How members sign their requests and replies. Each member has a secret, which the others read in Redis. A
//! request carries half of an HMAC of its head under the receiver's secret, and the reply carries the
//! other half. So the secret never travels, and a proof is good for no other request or member. The
//! nonce makes it good only once.
//!
//! ```text
//! Larder-Member: PROOF once SENDER EPOCH SEQUENCE BODY TERMS
//! TERMS = HOP CLIENT TRUSTED PLAN | call MESSAGE
//! ```
//!
//! `BODY` is the body's digest, or `-` if there is none or it streams. The legacy form, for members
//! that know no other, is `PROOF TERMS`, and covers just the method, the target and the terms.

use std::net::SocketAddr;

use aws_lc_rs::{digest, hmac};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use larder_http::h1::write_line;
use larder_http::syntax::split_once;
use larder_http::{Field, ResponseHead, Url};
use larder_rules::Reason;

use super::Member;
use crate::base::Failure;
use crate::plan::{ClientInfo, Hop};
use crate::upstream::{FetchError, Peer, PeerStatus, ReplySignature};

/// The word after the proof, in all but the legacy form.
pub(super) const ONCE: &str = "once";
pub(super) const NO_DIGEST: &str = "-";

/// The value of `Larder-Member` in the reply to a request whose signature has been used.
pub(super) const REPLAYED: &str = "replayed";

pub(super) const HOPS: [(&str, Hop); 4] = [
    ("hashed", Hop::MayStore),
    ("chosen", Hop::MustStore),
    ("passing", Hop::Relay),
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
        let (proof, reply) = tag.as_ref().split_at(16);
        Signature { proof: BASE64.encode(proof), reply: ReplySignature(BASE64.encode(reply)) }
    }
}

/// The two halves of an HMAC: one for the request, and one for its reply.
pub(super) struct Signature {
    pub(super) proof: String,
    pub(super) reply: ReplySignature,
}

pub(super) fn digest_of(body: &[u8]) -> String {
    BASE64.encode(digest::digest(&digest::SHA256, body))
}

/// Signs one request to one member.
pub(super) struct Signer<'a> {
    member: &'a Member,
    terms: String,
}

impl<'a> Signer<'a> {
    pub(super) fn for_request(
        member: &'a Member,
        hop: Hop,
        client: ClientInfo,
        plan: &str,
    ) -> Self {
        let hop = HOPS.iter().find(|(_, known)| *known == hop).map_or("", |(name, _)| name);
        let ClientInfo { address, is_trusted } = client;
        Self { member, terms: format!("{hop} {address} {is_trusted} {plan}") }
    }

    pub(super) fn for_message(member: &'a Member, message: &[u8]) -> Self {
        // The receiver's parser would drop the space before an empty message.
        let terms = format!("call {}", BASE64.encode(message)).trim_end().to_owned();
        Self { member, terms }
    }
}

impl Peer for Signer<'_> {
    fn address(&self) -> SocketAddr {
        self.member.address
    }

    fn url(&self) -> &Url {
        &self.member.url
    }

    fn sign(&self, head: &mut Vec<u8>, body: Option<&[u8]>) -> ReplySignature {
        let Self { member, terms } = self;
        let (Signature { proof, reply }, value) = match member.nonces.next() {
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
        reply
    }

    /// A reply without the signature is a refusal, or is not from the member at all.
    fn read_status(
        &self,
        reply: &ResponseHead,
        expected: &ReplySignature,
    ) -> Result<PeerStatus, FetchError> {
        PeerStatus::read(&reply.headers, expected).ok_or_else(|| {
            let status = reply.status;
            let text =
                format!("the member {} did not take the request: {status}", self.member.address);
            let failure = match status.as_u16() {
                // The request is at fault, and no client may get a member taken for dead.
                400 | 414 | 431 => Failure::new(status, Reason::BadRequest, text),
                _ => Failure::bad_gateway(text),
            };
            let is_refused = matches!(status.as_u16(), 400..500 | 503);
            // If a copy of the request came first, that copy may have been acted on.
            let was_replayed = reply.headers.has_member(Field::LarderMember, REPLAYED);
            FetchError { failure, was_sent: !is_refused || was_replayed }
        })
    }
}
