//! Content codings: what clients accept, and the checks on the coding of a reply.

use larder_scenarios::{Message, decode_start};

use crate::checks::Exchange;
use crate::history::{Body, History};
use crate::site_rule::LoginCookie;

pub(crate) const CODINGS: [&str; 3] = ["gzip", "br", "zstd"];

/// The values of `Accept-Encoding` that HTTP clients send.
pub(crate) const ACCEPTED: [Option<&str>; 7] = [
    None,
    Some("identity"),
    Some("gzip"),
    Some("gzip, deflate, br"),
    Some("gzip, deflate, br, zstd"),
    Some("zstd, gzip;q=0"),
    Some("br;q=0, *"),
];

/// RPC offers the origin codings of its own choice. So its callers have a list that no HTTP client has.
pub(crate) const ACCEPTED_BY_RPC: &str = "zstd, br, gzip";

pub(crate) fn accepts(accept_encoding: Option<&str>, coding: &str) -> bool {
    let members: Vec<_> = accept_encoding.unwrap_or_default().split(',').map(str::trim).collect();
    let is_refused = members.contains(&format!("{coding};q=0").as_str());
    !is_refused && (members.contains(&coding) || members.contains(&"*"))
}

/// The reply with as much of its body as can be decoded.
pub(crate) fn decoded(reply: &Message) -> Message {
    match reply.header("Content-Encoding") {
        Some(coding) => Message { body: decode_start(&coding, &reply.body), ..reply.clone() },
        None => reply.clone(),
    }
}

impl Exchange<'_> {
    pub(crate) fn coding(&self) -> Option<String> {
        self.reply.header("Content-Encoding")
    }

    pub(crate) fn wrong_coding(&self, history: &mut History) -> Option<String> {
        let coding = self.coding();
        if let Some(tag) = self.reply.header("ETag").filter(|tag| !tag.starts_with("W/"))
            && self.reply.status() < 300
            && !self.request.protocol.is_rpc()
            && !self.request.resource.behaviour.is_gzipped
        {
            let known = &mut history.resources[self.request.resource.id].codings_by_etag;
            let first = known.entry(tag.clone()).or_insert_with(|| coding.clone());
            if *first != coding {
                return Some(format!("the ETag {tag} is on both {first:?} and {coding:?}"));
            }
        }
        let coding = coding?;
        let vary = self.reply.header("Vary").unwrap_or_default().to_lowercase();
        if !accepts(self.request.profile.accept_encoding, &coding) {
            Some(format!("the client does not accept {coding}"))
        } else if !vary.contains("accept-encoding") {
            Some(format!("the reply is in {coding}, and does not vary on Accept-Encoding"))
        } else {
            None
        }
    }

    /// Whether larder has made the reply's coding. An assembled page never has its origin's.
    pub(crate) fn is_compressed_by_larder(&self) -> bool {
        let resource = self.request.resource;
        self.coding().is_some_and(|coding| {
            resource.origin_coding != Some(coding.as_str()) || self.request.is_assembled()
        })
    }

    pub(crate) fn is_in_origins_coding(&self) -> bool {
        self.coding().is_some() && !self.is_compressed_by_larder()
    }

    /// `body` is the reply's own, or that of one of its fragments.
    pub(crate) fn compressed_secret(&self, body: &Body) -> Option<String> {
        // A keyed cookie does not count as a credential.
        let is_allowed = self.request.resource.site_rule.is_some_and(|rule| {
            rule.compresses_personal || rule.login_cookie == LoginCookie::Keyed
        });
        // The coding of an assembled page is chosen before a fragment can set a cookie.
        let is_unforeseen =
            self.request.is_assembled() && self.request.profile.credential.is_none();
        let owner = &body.answer.owner;
        (self.is_compressed_by_larder() && !owner.is_empty() && !is_allowed && !is_unforeseen)
            .then(|| format!("larder has compressed what is {owner}'s"))
    }

    /// A range of coded bytes cannot be decoded, so it is looked for in what the origin has coded.
    pub(crate) fn is_range_of_coded_body(&self, history: &History) -> bool {
        let bodies = history.bodies.values().filter(|it| it.resource == self.request.resource.id);
        bodies.filter_map(|body| body.coded.as_deref()).any(|coded| self.is_range_of(coded))
    }
}
