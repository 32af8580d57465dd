use std::ops::Deref;
use std::sync::Arc;

use larder_admin::{Admin, Advice};
use larder_scenarios::{Client, Larder, Message, Origin};
use serde_json::Value;

pub(crate) const LOCAL: &str = "Host: localhost";
pub(crate) const JSON: &str = "Host: localhost\nContent-Type: application/json";

/// A larder with an admin listener.
pub(crate) struct Rig {
    pub(crate) admin: Client,
    larder: Larder,
}

impl Rig {
    pub(crate) fn reverse(origin: &Origin) -> Self {
        Self::new(Larder::reverse(origin), None)
    }

    pub(crate) fn new(larder: Larder, token: Option<&str>) -> Self {
        let within = larder.runtime.enter();
        let listener = larder_proxy::listen("127.0.0.1:0".parse().unwrap()).unwrap();
        let (address, admin) = (
            listener.local_addr().unwrap(),
            Admin::start(Arc::clone(&larder.proxy), token.map(String::from), Advice::On),
        );
        larder.proxy.note_listener(address);
        tokio::spawn(larder_admin::serve(admin.unwrap(), listener, std::future::pending()));
        drop(within);
        Self { admin: Client { address }, larder }
    }

    #[track_caller]
    pub(crate) fn api(&self, path: &str) -> Value {
        self.larder.settle();
        json(&self.admin.get(&format!("/api/{path}"), LOCAL), 200)
    }

    #[track_caller]
    pub(crate) fn purge(&self, field: &str, value: &str) -> u64 {
        self.purge_by(&serde_json::json!({ field: value }))
    }

    #[track_caller]
    pub(crate) fn purge_by(&self, request: &Value) -> u64 {
        let body = request.to_string();
        json(&self.admin.send("POST", "/api/purge", JSON, body), 200)["purged"].as_u64().unwrap()
    }
}

#[track_caller]
pub(crate) fn json(reply: &Message, status: u16) -> Value {
    assert_eq!(reply.has("Content-Type", "application/json").status(), status, "{reply:?}");
    reply.text().parse().unwrap()
}

impl Deref for Rig {
    type Target = Larder;

    fn deref(&self) -> &Larder {
        &self.larder
    }
}
