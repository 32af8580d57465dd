//! Which upstream a client's credentials go to. Clients keep passwords by host, and all mirrors are on
//! larder's host, so a client offers its private registry's password to the public mirror beside it too.

use std::time::Duration;

use larder_http::{Field, Header, Headers, Url};
use larder_mirror::Mirror;
use larder_rules::{FOREVER, Fingerprint, Reason};

use super::{Driver, Purpose, UpstreamUrl};
use crate::base::{Failure, Source};
use crate::deliver::Reply;
use crate::plan::Request;
use crate::upstream::Upload;

impl Driver<'_> {
    /// Answers a request for one of the upstream's URLs, with those of its credentials that may go there.
    pub(super) async fn fetch(
        &self,
        wanted: &UpstreamUrl<'_>,
        mut request: Request,
        upload: Option<Upload>,
    ) -> Result<Reply, Failure> {
        let mirror = wanted.mirror;
        let rules = &self.planner.settings.rules;
        if !mirror.may_send_credentials_to(wanted.url) {
            request.headers.remove_credentials();
        } else if !rules.takes_credentials(mirror)
            && let Some(anonymous) = request.without_credentials()
        {
            let mut reply = self.send_subrequest(wanted, anonymous, upload).await?;
            self.explain_removal(mirror, &mut reply, wanted.url);
            return Ok(reply);
        }
        // Without `--mirror-private`, larder must guess where credentials belong.
        let withheld = match wanted.purpose {
            _ if !rules.private.is_empty() => None,
            Purpose::Fetch => self.without_others_credentials(mirror, &request),
            // A login is to larder's host, and does not say which registry it is for.
            Purpose::Login => {
                request.without_credentials().filter(|_| rules.may_misdirect_credentials())
            }
            Purpose::LookUp => None,
        };
        let Some(withheld) = withheld else {
            return self.send_subrequest(wanted, request, upload).await;
        };

        let had_upload = upload.is_some();
        let copy = upload.as_ref().and_then(Upload::copy);
        let reply = self.send_subrequest(wanted, withheld, upload).await?;
        if !is_challenge(&reply, wanted.url) {
            return Ok(reply);
        }
        // A login is not recorded, so these credentials may have no first upstream yet.
        request
            .headers
            .credentials()
            .flat_map(secrets)
            .for_each(|secret| _ = self.first_upstream(secret, mirror));
        if had_upload && copy.is_none() {
            // The body cannot be sent again, so the credentials go with the client's next try.
            self.permit_credentials(mirror, &request.headers);
            return Ok(reply);
        }
        let headers = request.headers.clone();
        let reply = self.send_subrequest(wanted, request, copy).await?;
        if reply.head().status.as_u16() < 400 {
            self.permit_credentials(mirror, &headers);
        }
        Ok(reply)
    }

    /// Tells the client and the operator why the right password may have been refused.
    fn explain_removal(&self, mirror: &Mirror, reply: &mut Reply, url: &Url) {
        const BETWEEN_WARNINGS: Duration = Duration::from_secs(3600);
        if !is_challenge(reply, url) {
            return;
        }
        reply.outcome.detail = Some(Reason::CredentialsRemoved);
        let name = Fingerprint::of(&[mirror.name.as_bytes()]);
        let now = self.clock.time();
        if self.tables.warned_mirrors.get(name, now).is_none() {
            self.tables.warned_mirrors.put(name, (), now, BETWEEN_WARNINGS);
            let name = &mirror.name;
            tracing::warn!(
                "the mirror {name} removed a client's credentials, and its upstream then refused the request; if that \
                 registry is private, add --mirror-private {name}"
            );
        }
    }

    /// The request without the credentials that went to another upstream first, or `None` if it has
    /// none of those. New credentials belong to this upstream from now on.
    fn without_others_credentials(&self, mirror: &Mirror, request: &Request) -> Option<Request> {
        let mut withheld = request.headers.has_credentials().then(|| request.clone())?;
        let now = self.clock.time();
        let upstream = upstream_of(mirror);
        let is_others = |secret: Fingerprint| {
            self.first_upstream(secret, mirror) != upstream
                && self.tables.further_upstreams.get(pairing(secret, upstream), now).is_none()
        };
        let may_go =
            |header: Header<'_>| !header.is_credential() || !secrets(header).any(is_others);
        withheld.headers.retain(may_go);
        (withheld.headers != request.headers).then_some(withheld)
    }

    /// The upstream that a secret went to first. A new one is taken to be going to this mirror's.
    fn first_upstream(&self, secret: Fingerprint, mirror: &Mirror) -> Fingerprint {
        self.tables.first_upstreams.renew_or_put(
            secret,
            upstream_of(mirror),
            self.clock.time(),
            FOREVER,
        )
    }

    fn permit_credentials(&self, mirror: &Mirror, headers: &Headers) {
        let now = self.clock.time();
        let upstream = upstream_of(mirror);
        for secret in headers.credentials().flat_map(secrets) {
            self.tables.further_upstreams.put(pairing(secret, upstream), (), now, FOREVER);
        }
    }
}

fn upstream_of(mirror: &Mirror) -> Fingerprint {
    Fingerprint::of(&[mirror.upstream.authority().to_string().as_bytes()])
}

fn pairing(secret: Fingerprint, upstream: Fingerprint) -> Fingerprint {
    Fingerprint::of(&[&secret.0, &upstream.0])
}

/// Each cookie, or else the value without its scheme, so that a token is known in whatever header it comes.
fn secrets(header: Header<'_>) -> impl Iterator<Item = Fingerprint> {
    /// Each cookie takes a place in a bounded table, and one client must not push out the others' credentials.
    const MOST: usize = 16;
    let is_cookie = header.field == Some(Field::Cookie);
    let parts = header.value.split(move |&byte| is_cookie && byte == b';').take(MOST);
    parts
        .filter_map(|part| part.trim_ascii().rsplit(|&byte| byte == b' ').next())
        .map(|it| Fingerprint::of(&[it]))
}

/// Whether the server of `url` itself has asked for credentials, and not larder or a host that it redirected to.
fn is_challenge(reply: &Reply, url: &Url) -> bool {
    let head = reply.head();
    let place = head.headers.get(Field::ContentLocation).and_then(|link| url.join(link));
    matches!(head.status.as_u16(), 401 | 403)
        && reply.outcome.source != Source::Local
        && place.is_none_or(|place| place.origin() == url.origin())
}
