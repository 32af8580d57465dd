//! Indexes whose links are led through the mirror, and the check that a link was an index's own.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use larder_http::{Field, FieldSet, Headers, StatusCode, Url};
use larder_mirror::{LinkClaim, MirrorRequest, Opening, Rewriter, Rewritten};
use larder_rules::{Fingerprint, Reason};
use percent_encoding::percent_decode_str;

use super::{Purpose, Subrequest};
use crate::deliver::ranges::OF_THE_CUT;
use crate::{Content, Failure, Piece, Proxy, Reply, Request};

const LINKS_REMEMBERED_FOR: Duration = Duration::from_secs(3600);

/// An index on its way to a client.
pub(crate) struct Rewriting {
    proxy: Arc<Proxy>,
    visit: MirrorRequest,
    index: Url,
    source: Content,
    rewriter: Rewriter,
    unread: Bytes,
    has_ended: bool,
    /// A link that is being looked for, until it is found.
    sought: Option<Fingerprint>,
}

/// A signature changes with each reading of the index. Clients add `.metadata` or `.asc`, and pip escapes
/// each segment its own way, so that `+` becomes `%2B`.
fn link_name(index: &Url, file: &Url) -> Fingerprint {
    let file = file.without_query().trim_end_matches(".metadata").trim_end_matches(".asc");
    let segments: Vec<Cow<'_, [u8]>> =
        file.split('/').map(|segment| percent_decode_str(segment).into()).collect();
    let parts = [index.as_str().as_bytes()].into_iter().chain(segments.iter().map(|it| &**it));
    Fingerprint::of(&parts.collect::<Vec<_>>())
}

/// The same for each spelling of a package's name that clients use.
fn index_name(index: &Url) -> String {
    let path = percent_decode_str(index.path())
        .decode_utf8_lossy()
        .to_lowercase()
        .replace(['_', '.'], "-");
    [index.origin(), path.trim_end_matches('/')].concat()
}

impl Rewriting {
    fn new(
        proxy: &Arc<Proxy>,
        visit: &MirrorRequest,
        index: &Url,
        reply: &mut Reply,
    ) -> Result<Self, Failure> {
        let rewriter = Rewriter::new(visit.mirror.kind, index, reply.head());
        Ok(Self {
            rewriter: rewriter.map_err(|why| unreadable(index, &why))?,
            proxy: Arc::clone(proxy),
            visit: visit.clone(),
            index: index.clone(),
            source: std::mem::replace(&mut reply.content, Content::absent()),
            unread: Bytes::new(),
            has_ended: false,
            sought: None,
        })
    }

    async fn read_more(&mut self) -> Result<(), Failure> {
        match Box::pin(self.source.next()).await? {
            Piece::Data(data) => self.unread = data,
            Piece::End(_) => self.has_ended = true,
        }
        Ok(())
    }

    pub(crate) async fn next(&mut self) -> Result<Piece, Failure> {
        while !self.has_ended {
            if self.unread.is_empty() {
                self.read_more().await?;
            }
            let text = self.rewrite().map_err(|why| unreadable(&self.index, &why))?;
            if !text.is_empty() {
                return Ok(Piece::Data(text.into()));
            }
            // A long index must not keep this thread from its other clients.
            tokio::task::coop::consume_budget().await;
        }
        Ok(Piece::End(Headers::default()))
    }

    fn rewrite(&mut self) -> Result<Vec<u8>, String> {
        let Self { proxy, visit, index, sought, .. } = self;
        let now = proxy.clock.time();
        let replace = &mut |url: &Url| {
            visit.own_url(url).or_else(|| {
                let (link, name) = (visit.link_url(index, url)?, link_name(index, url));
                proxy.memos.links.put(name, (), now, LINKS_REMEMBERED_FOR);
                sought.take_if(|sought| *sought == name);
                Some(link)
            })
        };
        if self.has_ended {
            return self.rewriter.finish(replace);
        }
        let Rewritten { consumed, text } = self.rewriter.push(&self.unread, replace)?;
        self.unread.advance(consumed);
        Ok(text)
    }
}

fn unreadable(index: &Url, why: &str) -> Failure {
    Failure::bad_gateway(format!("cannot read the index {}: {why}", index.without_query()))
}

impl Proxy {
    pub(super) async fn index(
        self: &Arc<Self>,
        visit: &MirrorRequest,
        mut request: Request,
        url: &Url,
    ) -> Result<Reply, Failure> {
        request.headers.remove_all(FieldSet::of(&[Field::Range, Field::IfRange]));
        request.headers.set(Field::AcceptEncoding, "gzip");
        request.method = larder_http::Method::GET;
        let mut reply = self.ask_upstream(&Subrequest::new(visit, url), request, None).await?;
        let is_coded =
            reply.head().headers.has(Field::ContentEncoding) && reply.head().may_have_body();
        if reply.head().status == StatusCode::OK || is_coded {
            let length = reply.content.length();
            let mut rewriting = Rewriting::new(self, visit, url, &mut reply)?;
            rewriting.read_more().await?;
            if rewriting.rewriter.leaves_unchanged(Opening { bytes: &rewriting.unread, length }) {
                reply.content = Content::rewritten(rewriting, length);
                return Ok(reply);
            }
            reply.content = Content::rewritten(rewriting, None);
            reply
                .head
                .edit()
                .headers
                .remove_all(OF_THE_CUT.with(Field::ContentLength).with(Field::ContentEncoding));
        }
        weaken_tag(&mut reply);
        Ok(reply)
    }

    /// A file elsewhere than under the mirror's URL. It is fetched only if `index` links to it.
    pub(super) async fn follow_link(
        self: &Arc<Self>,
        visit: &MirrorRequest,
        request: Request,
        index: &Url,
        file: &Url,
    ) -> Result<Reply, Failure> {
        let name = link_name(index, file);
        let accepts_legacy =
            self.settings.access.users.is_empty() || self.treatment_of(file, None).is_none();
        let claim = LinkClaim { index: index_name(index), is_checked: false, accepts_legacy };
        if self.memos.links.get(name, self.clock.time()).is_none() {
            // A lock file names it without the index, whose upstream may be down.
            let stored = Subrequest {
                link: Some(claim.clone()),
                purpose: Purpose::LookUp,
                ..Subrequest::new(visit, file)
            };
            let reply = self.ask_upstream(&stored, request.clone(), None).await?;
            if reply.outcome.source == crate::Source::Hit && reply.head().status.as_u16() < 400 {
                return Ok(reply);
            } else if let Some(refusal) =
                self.seek_link(visit, request.clone(), index, name).await?
            {
                return Ok(refusal);
            }
        }
        let link = Some(LinkClaim { is_checked: true, ..claim });
        self.ask_upstream(&Subrequest { link, ..Subrequest::new(visit, file) }, request, None).await
    }

    /// Gives the index's own reply if that is a challenge or a failure, for the client to act on.
    async fn seek_link(
        self: &Arc<Self>,
        visit: &MirrorRequest,
        mut request: Request,
        index: &Url,
        name: Fingerprint,
    ) -> Result<Option<Reply>, Failure> {
        request.headers.set(Field::Accept, visit.mirror.kind.index_accept);
        let mut reply = self.own_copy(&Subrequest::new(visit, index), request).await?;
        if matches!(reply.head().status.as_u16(), 401 | 429 | 500..) {
            return Ok(Some(reply));
        } else if reply.head().status == StatusCode::OK && visit.mirror.rewrites_links_in(index) {
            let mut reading =
                Rewriting { sought: Some(name), ..Rewriting::new(self, visit, index, &mut reply)? };
            while reading.sought.is_some() && matches!(reading.next().await?, Piece::Data(_)) {}
            if reading.sought.is_none() {
                return Ok(None);
            }
        }
        let text = format!("the index {} has no link to this file", index.without_query());
        Err(Failure::new(StatusCode::FORBIDDEN, Reason::Denied, text))
    }
}

/// The bytes are not those that the upstream's tag is for.
pub(super) fn weaken_tag(reply: &mut Reply) {
    if let Some(tag) = reply.head().headers.get(Field::ETag).filter(|tag| !tag.starts_with(b"W/")) {
        let weak = [b"W/", tag].concat();
        reply.head.edit().headers.set(Field::ETag, weak);
    }
}
