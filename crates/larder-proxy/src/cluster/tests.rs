//! The cluster side alone: one member signs a request, and another checks it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::BoxFuture;
use larder_http::Url;
use larder_http::h1::{Framing, parse_request};
use serde_json::Value;
use tokio::net::{TcpListener, TcpStream};

use super::signatures::Signer;
use super::{
    Cacheability, Cluster, Explanation, Member, PeerRequest, Peers, Placement, Refusal, Secret,
};
use crate::base::{Purge, Purged};
use crate::config::Settings;
use crate::plan::tests::{arrival, get, planner, store};
use crate::plan::{FromMember, Hop};
use crate::upstream::{Peer, Upstream};
use crate::wire::Wire;

/// A cluster of which only the secret is known.
struct Alone(Secret);

impl Cluster for Alone {
    fn secret(&self) -> &Secret {
        &self.0
    }
    fn has_legacy_member(&self) -> BoxFuture<'_, bool> {
        Box::pin(async { false })
    }
    fn has_lease(&self, _: Instant) -> bool {
        true
    }
    fn place<'a>(&'a self, _: &'a str, _: Cacheability) -> BoxFuture<'a, Placement> {
        Box::pin(async { Placement::default() })
    }
    fn learn(&self, _: u64, _: Option<u64>) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }
    fn note_chosen(&self, _: &str, _: u64) {}
    fn roots(&self) -> Vec<Arc<Member>> {
        Vec::new()
    }
    fn needs_root(&self) -> bool {
        false
    }
    fn owns(&self, _: SocketAddr) -> bool {
        false
    }
    fn invalidate(&self, _: Vec<Url>) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }
    fn purge(&self, _: Vec<Purge>) -> BoxFuture<'_, Purged> {
        Box::pin(async { Purged::default() })
    }
    fn handle_message<'a>(&'a self, _: &'a [u8]) -> BoxFuture<'a, String> {
        Box::pin(async { String::new() })
    }
    fn explain<'a>(&'a self, _: &'a str) -> BoxFuture<'a, Vec<Explanation>> {
        Box::pin(async { Vec::new() })
    }
    fn status(&self) -> Value {
        Value::Null
    }
}

#[tokio::test]
async fn signed_request_is_taken_once_and_only_as_it_was_signed() {
    let planner = planner(Settings::default(), &store());
    let name = "larder-test".into();
    let upstream = Upstream::new(&planner.settings, name, Arc::default(), Arc::default(), || {});
    let peers = Peers::new(Arc::clone(&planner), Arc::new(upstream), Arc::default());
    let secret = Secret::random().unwrap();
    peers.join(Arc::new(Alone(secret.clone())));

    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let member = Member::other(address, secret).unwrap();
    member.note_epoch(1);
    let request = get(&planner, "http://site.test/", "");
    let signer =
        Signer::for_request(&member, Hop::MustStore, arrival().client, &request.plan().encode());
    let mut head = b"GET http://site.test/ HTTP/1.1\r\nHost: site.test\r\n\r\n".to_vec();
    let expected = signer.sign(&mut head, None);
    let head = String::from_utf8(head).unwrap();

    let mut reader = Wire::plain(TcpStream::connect(address).await.unwrap()).reader;
    let mut verify = async |head: &str| {
        let head = parse_request(head.as_bytes()).unwrap().unwrap().head;
        peers.verify(&head, Framing::Length(0), &mut reader).await
    };
    assert!(matches!(verify(&head.replace("chosen", "hashed")).await, Err(Refusal::Forged)));
    let verified = verify(&head).await.ok().unwrap();
    assert_eq!(verified.signature.0, expected.0);
    assert!(matches!(
        verified.request,
        PeerRequest::ForClient(FromMember { hop: Hop::MustStore, .. })
    ));
    assert!(matches!(verify(&head).await, Err(Refusal::Replayed)));
}
