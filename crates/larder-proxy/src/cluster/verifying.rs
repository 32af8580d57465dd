//! Checking the signature on a request from another member.

use std::time::Instant;

use larder_http::h1::Framing;
use larder_http::{Field, FieldSet, Headers, RequestHead, raw_bytes};
use subtle::ConstantTimeEq;

use super::proof::{NO_DIGEST, ONCE, Signature, digest_of};
use super::replays::Nonce;
use super::{PeerRequest, ReplySignature};
use crate::wire::Reader;
use crate::{Failure, Proxy, Reply};

/// The value of `Larder-Member` in the reply to a request whose signature has been used.
const REPLAYED: &str = "replayed";

pub(crate) struct Verified {
    pub(crate) errand: PeerRequest,
    pub(crate) receipt: ReplySignature,
}

pub(crate) enum Refusal {
    Forged,
    /// The signature holds, and has been used or may have been.
    Replayed,
}

impl Refusal {
    pub(crate) fn reply(&self, proxy: &Proxy) -> Reply {
        let fault = match self {
            Self::Forged => "Larder-Member",
            Self::Replayed => "a signature that has been used",
        };
        let text = format!("the request has {fault}, and is not from a member of this cluster");
        let mut reply = proxy.fail(&Failure::denied(text), None);
        if matches!(self, Self::Replayed) {
            reply.head.edit().headers.add(Field::LarderMember, REPLAYED);
        }
        reply
    }

    /// Whether a reply says that a copy of the request came first, and so may have been acted on.
    pub(crate) fn is_for_replay(reply: &Headers) -> bool {
        reply.has_member(Field::LarderMember, REPLAYED)
    }
}

/// The parts of `Larder-Member`.
struct Offer<'a> {
    proof: &'a str,
    /// All that follows the proof.
    signed: &'a str,
    /// The legacy form has none.
    nonce: Option<Nonce>,
    body_digest: Option<&'a str>,
    terms: &'a str,
}

impl<'a> Offer<'a> {
    fn read(headers: &'a Headers) -> Option<Self> {
        let value = std::str::from_utf8(headers.only(Field::LarderMember)?).ok()?;
        let (proof, signed) = value.split_once(' ')?;
        let mut words = signed.splitn(6, ' ');
        if words.next() != Some(ONCE) {
            return Some(Self { proof, signed, nonce: None, body_digest: None, terms: signed });
        }
        let nonce = Some(Nonce::read(&mut words)?);
        let body_digest = Some(words.next()?).filter(|&digest| digest != NO_DIGEST);
        Some(Self { proof, signed, nonce, body_digest, terms: words.next()? })
    }
}

impl Proxy {
    /// What a request with `Larder-Member` is for, if its signature holds. A body that is signed is
    /// read into `reader`'s buffer, and left there.
    pub(crate) async fn verify(
        &self,
        head: &RequestHead,
        framing: Framing,
        reader: &mut Reader,
    ) -> Result<Verified, Refusal> {
        let cluster = self.cluster().ok_or(Refusal::Forged)?;
        let offer = Offer::read(&head.headers).ok_or(Refusal::Forged)?;
        let Signature { proof, receipt } = match offer.nonce {
            Some(_) => cluster.secret().sign(&unsigned(head), offer.signed),
            None => cluster.secret().sign_legacy(&unsigned(head), offer.terms),
        };
        if !bool::from(proof.as_bytes().ct_eq(offer.proof.as_bytes())) {
            return Err(Refusal::Forged);
        }
        // This comes before the nonce is spent, so that a forgery cannot shut the original out.
        if let Some(digest) = offer.body_digest
            && self.read_digest(framing, reader).await.as_deref() != Some(digest)
        {
            return Err(Refusal::Forged);
        }
        match offer.nonce {
            Some(nonce) if !self.spent_nonces.spend(nonce) => return Err(Refusal::Replayed),
            None if !cluster.has_legacy_member().await => return Err(Refusal::Forged),
            _ => {}
        }
        Ok(Verified { errand: self.errand(offer.terms).ok_or(Refusal::Forged)?, receipt })
    }

    /// The length is signed, and a member signs only a body that fits its own buffer.
    async fn read_digest(&self, framing: Framing, reader: &mut Reader) -> Option<String> {
        let length = usize::try_from(framing.length()?).ok()?;
        let deadline = Instant::now().checked_add(self.settings.timeouts.upload)?;
        reader.fill_to(length, deadline).await.ok()?;
        reader.buffer.get(..length).map(digest_of)
    }
}

/// The head as its sender had it before signing.
fn unsigned(head: &RequestHead) -> Vec<u8> {
    let (method, version) = (head.method.as_str().as_bytes(), head.version.name().as_bytes());
    let target = raw_bytes::to_wire(&head.target);
    let mut bytes = [method, b" ", &target, b" ", version, b"\r\n"].concat();
    head.headers.write(FieldSet::of(&[Field::LarderMember]), &mut bytes);
    bytes
}
