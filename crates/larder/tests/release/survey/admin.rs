//! The admin listener's routes and metrics, and the commands that ask it.

use larder_scenarios::*;
use serde_json::Value;
use tempfile::TempDir;

use super::{Facts, cache_status, shapes, site};
use crate::binary::Binary;
use crate::running::{Serving, text};

const LOCAL: &str = "Host: localhost";
/// Advice begins after a thousand.
const REQUESTS_FOR_ADVICE: usize = 1100;

/// A larder that has seen traffic of each kind, so that its lists are not empty.
struct Busy {
    larder: Serving,
    _site: Origin,
    _disk: TempDir,
}

impl Busy {
    fn start(binary: &Binary) -> Self {
        let (site, disk) = (site::start(), tempfile::tempdir().unwrap());
        let flags = format!("--parent {} --disk {}", site.url(""), disk.path().display());
        let larder = binary.serve(&flags);
        cache_status::exercise(&larder);
        // A request is counted after its reply is sent. One thread takes its work in turn.
        larder.get(site::PAGE, "").hit();
        Self { larder, _site: site, _disk: disk }
    }

    fn wait_for_advice_and_history(&self) {
        let mut client = self.larder.connect();
        let mut ask = || client.send(Client::head_of("GET", site::PAGE, "")).finish();
        for _ in 0..REQUESTS_FOR_ADVICE {
            ask().hit();
        }
        eventually(|| self.larder.api("advice")["enough_traffic"] == true);
        // A point of the history has nulls unless there were requests in its span.
        let is_full = |point: &Value| !point.as_object().unwrap().values().any(Value::is_null);
        eventually(|| {
            ask().hit();
            self.larder.api("history")["points"].as_array().unwrap().iter().any(is_full)
        });
    }
}

pub(super) fn metrics(binary: &Binary) -> Facts {
    shapes::prometheus(&Busy::start(binary).larder.admin().get("/metrics", LOCAL).text())
}

pub(super) fn survey(binary: &Binary) -> Facts {
    let busy = Busy::start(binary);
    busy.wait_for_advice_and_history();
    let admin = busy.larder.admin();
    let mut facts = commands(binary, &admin);
    for target in [
        "/",
        "/healthz",
        "/metrics",
        "/api/stats",
        "/api/advice",
        "/api/history",
        "/api/cluster",
        "/api/explain",
        "/api/explain?url=http://site.test/page",
        "/api/explain?url=http://site.test/varied",
        "/api/explain?url=http://site.test/private",
        "/api/purge",
    ] {
        facts.extend(reply_facts(&format!("GET {target}"), &admin.get(target, LOCAL)));
    }
    for body in [r#"{"url":"/varied"}"#, r#"{"tag":"pages"}"#, r#"{"prefix":"/"}"#, "{}"] {
        let headers = format!("{LOCAL}\nContent-Type: application/json");
        let reply = admin.send("POST", "/api/purge", &headers, body);
        facts.extend(reply_facts(&format!("POST /api/purge {body}"), &reply));
    }
    facts.extend(token(binary));
    facts
}

pub(super) fn reply_facts(request: &str, reply: &Message) -> Facts {
    let content_type = reply.header("Content-Type").unwrap_or_default();
    let media_type = content_type.split(';').next().unwrap();
    let mut facts = Facts::from([format!("{request} gives {} {media_type}", reply.status())]);
    if media_type == "application/json" {
        facts.extend(shapes::json(&format!("{request} $"), &reply.text().parse().unwrap()));
    }
    facts
}

fn commands(binary: &Binary, admin: &Client) -> Facts {
    let run = |line: &str| text(&mut binary.command(&format!("{line} --admin {}", admin.address)));
    let mut facts = shapes::rows("stats", &run("stats"));
    facts.extend(shapes::columns("advise", &run("advise"), "hits / bytes"));
    facts.insert(format!("purge says: {}", run("purge /absent").trim()));
    for command in ["stats", "advise", "explain http://site.test/page", "purge /absent"] {
        let line = format!("{command} --json");
        facts.extend(shapes::json(&format!("{line} $"), &run(&line).parse().unwrap()));
    }
    facts
}

/// The ways to send `--admin-token`.
fn token(binary: &Binary) -> Facts {
    let larder = binary.serve("--admin-token a-long-random-token");
    let mut facts = Facts::new();
    for (form, header) in [
        ("no token", ""),
        ("a bearer token", "Authorization: Bearer a-long-random-token"),
        ("a password", "Authorization: Basic YTphLWxvbmctcmFuZG9tLXRva2Vu"),
    ] {
        for target in ["/healthz", "/metrics"] {
            let status = larder.admin().get(target, &format!("{LOCAL}\n{header}")).status();
            facts.insert(format!("under --admin-token, GET {target} with {form} gives {status}"));
        }
    }
    facts
}
