//! Checking the signature on a request from another member.

use std::sync::Arc;
use std::time::Instant;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use larder_http::h1::Framing;
use larder_http::{Field, FieldSet, Headers, RequestHead, raw_bytes};
use larder_rules::{FOREVER, Fingerprint, Time};
use subtle::ConstantTimeEq;

use super::Peers;
use super::replays::Nonce;
use super::signatures::{HOPS, NO_DIGEST, ONCE, REPLAYED, Signature, digest_of};
use crate::base::{Failure, TtlMap};
use crate::deliver::Reply;
use crate::plan::{ClientInfo, FromMember, ReceivedPlan};
use crate::upstream::ReplySignature;
use crate::wire::Reader;

/// Plans that have come lately, by a fingerprint of their text, so that each is decoded once.
pub(super) type ReceivedPlans = TtlMap<Arc<ReceivedPlan>, 1024>;

pub(crate) struct Verified {
    pub(crate) request: PeerRequest,
    pub(crate) signature: ReplySignature,
}

pub(crate) enum PeerRequest {
    /// A client's request or tunnel, which the sender has admitted.
    ForClient(FromMember),
    /// A message for [`Cluster::handle_message`](super::Cluster::handle_message), or if empty a ping.
    Message(Vec<u8>),
}

pub(crate) enum Refusal {
    Forged,
    /// The signature holds, and has been used or may have been.
    Replayed,
}

impl Refusal {
    pub(crate) fn reply(&self, now: Time) -> Reply {
        let fault = match self {
            Self::Forged => "Larder-Member",
            Self::Replayed => "a signature that has been used",
        };
        let text = format!("the request has {fault}, and is not from a member of this cluster");
        let mut reply = Reply::failure(&Failure::denied(text), None, now);
        if matches!(self, Self::Replayed) {
            reply.head.edit().headers.add(Field::LarderMember, REPLAYED);
        }
        reply
    }
}

/// The parts of `Larder-Member`.
struct SignatureField<'a> {
    proof: &'a str,
    /// All that follows the proof.
    signed: &'a str,
    /// The legacy form has no nonce.
    nonce: Option<Nonce>,
    body_digest: Option<&'a str>,
    terms: &'a str,
}

impl<'a> SignatureField<'a> {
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

impl Peers {
    /// What a request with `Larder-Member` is for, if its signature holds. A body that is signed is
    /// read into `reader`'s buffer, and left there.
    pub(crate) async fn verify(
        &self,
        head: &RequestHead,
        framing: Framing,
        reader: &mut Reader,
    ) -> Result<Verified, Refusal> {
        let cluster = self.cluster().ok_or(Refusal::Forged)?;
        let field = SignatureField::read(&head.headers).ok_or(Refusal::Forged)?;
        let Signature { proof, reply: signature } = match field.nonce {
            Some(_) => cluster.secret().sign(&unsigned(head), field.signed),
            None => cluster.secret().sign_legacy(&unsigned(head), field.terms),
        };
        if !bool::from(proof.as_bytes().ct_eq(field.proof.as_bytes())) {
            return Err(Refusal::Forged);
        }
        // This comes before the nonce is spent, so that a forgery cannot shut the original out.
        if let Some(digest) = field.body_digest
            && self.read_digest(framing, reader).await.as_deref() != Some(digest)
        {
            return Err(Refusal::Forged);
        }
        match field.nonce {
            Some(nonce) if !self.spent_nonces.spend(nonce) => return Err(Refusal::Replayed),
            None if !cluster.has_legacy_member().await => return Err(Refusal::Forged),
            _ => {}
        }
        Ok(Verified { request: self.read_terms(field.terms).ok_or(Refusal::Forged)?, signature })
    }

    fn read_terms(&self, terms: &str) -> Option<PeerRequest> {
        let mut words = terms.split(' ');
        let first = words.next()?;
        if first == "call" {
            return BASE64.decode(words.next().unwrap_or_default()).ok().map(PeerRequest::Message);
        }
        let hop = HOPS.iter().find(|(name, _)| *name == first)?.1;
        let address = words.next()?.parse().ok()?;
        let client = ClientInfo { address, is_trusted: words.next()?.parse().ok()? };
        Some(PeerRequest::ForClient(FromMember {
            hop,
            client,
            plan: self.read_plan(words.next()?)?,
        }))
    }

    fn read_plan(&self, text: &str) -> Option<Arc<ReceivedPlan>> {
        let key = Fingerprint::of(&[text.as_bytes()]);
        let now = self.clock.time();
        self.received_plans.get(key, now).or_else(|| {
            let plan = Arc::new(self.planner.decode(text)?);
            self.received_plans.put(key, Arc::clone(&plan), now, FOREVER);
            Some(plan)
        })
    }

    /// The length is signed, and a member signs only a body that fits its own buffer.
    async fn read_digest(&self, framing: Framing, reader: &mut Reader) -> Option<String> {
        let length = usize::try_from(framing.length()?).ok()?;
        let deadline = Instant::now().checked_add(self.planner.settings.timeouts.upload)?;
        reader.fill_to(length, deadline).await.ok()?;
        reader.buffer.get(..length).map(digest_of)
    }
}

/// The head as its sender had it before signing.
fn unsigned(head: &RequestHead) -> Vec<u8> {
    let method = head.method.as_str().as_bytes();
    let version = head.version.name().as_bytes();
    let target = raw_bytes::to_wire(&head.target);
    let mut bytes = [method, b" ", &target, b" ", version, b"\r\n"].concat();
    head.headers.write(FieldSet::of(&[Field::LarderMember]), &mut bytes);
    bytes
}
