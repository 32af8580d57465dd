//! What larder would do with a request, worked out by the real planner and without any I/O. This is for `explain`.

use std::sync::Arc;

use larder_http::Url;
use larder_rules::Reason;
use larder_site::{LocalReply, PurgeRequest};

use super::Pipeline;
use crate::base::Failure;
use crate::config::Options;
use crate::plan::{Arrival, Handler, Message, Request};

pub struct Preview {
    /// The names of the site rules that match, in order.
    pub rules: Vec<Arc<str>>,
    pub handling: Handling,
}

pub enum Handling {
    Refused(Failure),
    NoRoute,
    /// A purge that a rule reads.
    Purge(Box<PurgeRequest>),
    /// A plain `PURGE`.
    PurgeOfUrl,
    ByRule(LocalReply),
    /// A mirror's driver, which may make several requests.
    Mirror,
    Forwarded(Box<Forwarding>),
}

pub struct Forwarding {
    pub bypass: Option<Reason>,
    pub key_url: Url,
    /// Whether the request still has cookies or credentials that are not in the key.
    pub is_personal: bool,
    pub options: Options,
    pub forced_ttl: Option<std::time::Duration>,
    /// The first server that a miss would go to, and the head that the server would be sent.
    pub server: Url,
    pub head: Vec<u8>,
}

impl Pipeline {
    pub(crate) fn preview(&self, message: Message, arrival: Arrival) -> Preview {
        let request = match self.planner.resolve(message, arrival) {
            Ok(request) => request,
            Err(failure) => {
                return Preview { rules: Vec::new(), handling: Handling::Refused(failure) };
            }
        };
        let site = request.plan().site.as_ref();
        Preview {
            rules: site.map(|site| site.plan.names.clone()).unwrap_or_default(),
            handling: self.handling_of(&request),
        }
    }

    fn handling_of(&self, request: &Request) -> Handling {
        let plan = request.plan();
        match &plan.handler {
            Handler::Local(local) if local.reason == Reason::NoRoute => Handling::NoRoute,
            Handler::Local(local) => Handling::ByRule(local.reply.clone()),
            Handler::Mirror(_) | Handler::Registry => Handling::Mirror,
            Handler::Cache | Handler::MirroredFile(_) => {
                let server = plan.route.origins.first().filter(|_| plan.is_routed());
                Handling::Forwarded(Box::new(Forwarding {
                    bypass: plan.bypass,
                    key_url: request.key_url().clone(),
                    is_personal: plan.directives.is_personal(),
                    options: plan.route.options.clone(),
                    forced_ttl: plan.directives.forced_ttl(),
                    server: server.unwrap_or(&request.url).clone(),
                    head: self.upstream.preview_head(request, server),
                }))
            }
        }
    }
}
