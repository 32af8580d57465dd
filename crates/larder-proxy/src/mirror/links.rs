//! Indexes whose links are led through the mirror, and the check that a link was an index's own.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::stream::unfold;
use larder_http::{Field, FieldSet, Headers, StatusCode, Url};
use larder_mirror::{LinkClaim, MirrorRequest, Opening, Rewriter, Rewritten};
use larder_rules::{Fingerprint, Reason};
use percent_encoding::percent_decode_str;

use super::{Driver, Purpose, Tables, UpstreamUrl};
use crate::base::{Clock, Failure, Piece, Source};
use crate::deliver::{BodyStream, Content, FIELDS_OF_THE_BYTES, Reply};
use crate::plan::Request;

const LINKS_REMEMBERED_FOR: Duration = Duration::from_secs(3600);

/// An index on its way to a client.
struct RewrittenIndex {
    tables: Arc<Tables>,
    clock: Arc<Clock>,
    mirrored: MirrorRequest,
    index: Url,
    source: Content,
    rewriter: Rewriter,
    unread: Bytes,
    has_ended: bool,
    /// A link that is being looked for, until it is found.
    sought: Option<Fingerprint>,
}

/// A key that every spelling of a link shares. The query is left out, since a signature there changes with each reading of
/// the index. Clients add `.metadata` or `.asc`, and pip escapes each segment, so that `+` becomes `%2B`.
fn link_key(index: &Url, file: &Url) -> Fingerprint {
    let file = file.without_query().trim_end_matches(".metadata").trim_end_matches(".asc");
    let segments: Vec<Cow<'_, [u8]>> =
        file.split('/').map(|segment| percent_decode_str(segment).into()).collect();
    let parts = [index.as_str().as_bytes()].into_iter().chain(segments.iter().map(|it| &**it));
    Fingerprint::of(&parts.collect::<Vec<_>>())
}

/// A name for the index that every spelling of the package's name shares.
fn index_name(index: &Url) -> String {
    let path = percent_decode_str(index.path())
        .decode_utf8_lossy()
        .to_lowercase()
        .replace(['_', '.'], "-");
    [index.origin(), path.trim_end_matches('/')].concat()
}

impl RewrittenIndex {
    fn new(
        driver: &Driver<'_>,
        mirrored: &MirrorRequest,
        index: &Url,
        reply: &mut Reply,
    ) -> Result<Self, Failure> {
        let rewriter = Rewriter::new(mirrored.mirror.kind, index, reply.head());
        Ok(Self {
            rewriter: rewriter.map_err(|why| unreadable(index, &why))?,
            tables: Arc::clone(driver.tables),
            clock: Arc::clone(driver.clock),
            mirrored: mirrored.clone(),
            index: index.clone(),
            source: std::mem::replace(&mut reply.content, Content::absent()),
            unread: Bytes::new(),
            has_ended: false,
            sought: None,
        })
    }

    async fn read_more(&mut self) -> Result<(), Failure> {
        match self.source.next().await? {
            Piece::Data(data) => self.unread = data,
            Piece::End(_) => self.has_ended = true,
        }
        Ok(())
    }

    async fn next_piece(&mut self) -> Result<Piece, Failure> {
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

    fn into_stream(self) -> BodyStream {
        Box::pin(unfold(Box::new(self), |mut index| async move {
            Some((index.next_piece().await, index))
        }))
    }

    fn rewrite(&mut self) -> Result<Vec<u8>, String> {
        let Self { tables, clock, mirrored, index, sought, .. } = self;
        let now = clock.time();
        let replace = &mut |url: &Url| {
            mirrored.own_url(url).or_else(|| {
                let link = mirrored.link_url(index, url)?;
                let name = link_key(index, url);
                tables.links.put(name, (), now, LINKS_REMEMBERED_FOR);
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

impl Driver<'_> {
    pub(super) async fn rewritten_index(
        &self,
        mirrored: &MirrorRequest,
        mut request: Request,
        url: &Url,
    ) -> Result<Reply, Failure> {
        request.headers.remove_all(FieldSet::of(&[Field::Range, Field::IfRange]));
        request.headers.set(Field::AcceptEncoding, "gzip");
        request.method = larder_http::Method::GET;
        let mut reply = self.fetch(&UpstreamUrl::new(&mirrored.mirror, url), request, None).await?;
        let is_coded =
            reply.head().headers.has(Field::ContentEncoding) && reply.head().may_have_body();
        if reply.head().status == StatusCode::OK || is_coded {
            let length = reply.content.length();
            let mut rewriting = RewrittenIndex::new(self, mirrored, url, &mut reply)?;
            rewriting.read_more().await?;
            if rewriting.rewriter.leaves_unchanged(Opening { bytes: &rewriting.unread, length }) {
                reply.content = Content::filtered(length, rewriting.into_stream());
                return Ok(reply);
            }
            reply.content = Content::filtered(None, rewriting.into_stream());
            reply.head.edit().headers.remove_all(
                FIELDS_OF_THE_BYTES.with(Field::ContentLength).with(Field::ContentEncoding),
            );
        }
        weaken_etag(&mut reply);
        Ok(reply)
    }

    /// A file elsewhere than under the mirror's URL. It is fetched only if `index` links to it.
    pub(super) async fn follow_link(
        &self,
        mirrored: &MirrorRequest,
        request: Request,
        index: &Url,
        file: &Url,
    ) -> Result<Reply, Failure> {
        let name = link_key(index, file);
        let accepts_legacy = self.planner.settings.access.users.is_empty()
            || self.planner.actions_for(file, &[]).is_none();
        let claim = LinkClaim { index: index_name(index), is_checked: false, accepts_legacy };
        if self.tables.links.get(name, self.clock.time()).is_none() {
            // A client with a lock file asks for the file without reading the index, whose upstream may be down.
            let stored = UpstreamUrl {
                link: Some(claim.clone()),
                purpose: Purpose::LookUp,
                ..UpstreamUrl::new(&mirrored.mirror, file)
            };
            let reply = self.fetch(&stored, request.clone(), None).await?;
            if reply.outcome.source == Source::Hit && reply.head().status.as_u16() < 400 {
                return Ok(reply);
            } else if let Some(refusal) =
                self.find_link(mirrored, request.clone(), index, name).await?
            {
                return Ok(refusal);
            }
        }
        let link = Some(LinkClaim { is_checked: true, ..claim });
        self.fetch(&UpstreamUrl { link, ..UpstreamUrl::new(&mirrored.mirror, file) }, request, None)
            .await
    }

    /// Reads the index, and fails unless it has the link. Returns the index's own reply if that is a challenge or
    /// a failure, for the client to act on.
    async fn find_link(
        &self,
        mirrored: &MirrorRequest,
        mut request: Request,
        index: &Url,
        name: Fingerprint,
    ) -> Result<Option<Reply>, Failure> {
        request.headers.set(Field::Accept, mirrored.mirror.kind.index_accept);
        let mut reply =
            self.fetch_for_mirror(&UpstreamUrl::new(&mirrored.mirror, index), request).await?;
        if matches!(reply.head().status.as_u16(), 401 | 429 | 500..) {
            return Ok(Some(reply));
        } else if reply.head().status == StatusCode::OK && mirrored.mirror.rewrites_links_in(index)
        {
            let mut reading = RewrittenIndex {
                sought: Some(name),
                ..RewrittenIndex::new(self, mirrored, index, &mut reply)?
            };
            while reading.sought.is_some() && matches!(reading.next_piece().await?, Piece::Data(_))
            {
            }
            if reading.sought.is_none() {
                return Ok(None);
            }
        }
        let text = format!("the index {} has no link to this file", index.without_query());
        Err(Failure::new(StatusCode::FORBIDDEN, Reason::Denied, text))
    }
}

/// A strong `ETag` would claim that the rewritten bytes are the upstream's.
fn weaken_etag(reply: &mut Reply) {
    if let Some(tag) = reply.head().headers.get(Field::ETag).filter(|tag| !tag.starts_with(b"W/")) {
        let weak = [b"W/", tag].concat();
        reply.head.edit().headers.set(Field::ETag, weak);
    }
}
