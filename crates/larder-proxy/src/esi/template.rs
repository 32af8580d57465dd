//! Reading a template into its parts, within the limits of its page.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::Bytes;
use larder_http::secrets::redact;
use larder_http::{Scheme, Url};
use larder_rules::is_esi_template;
use larder_site::esi::{self, Node, OnError};

use super::{MAX_BUFFERED, MAX_DEPTH, MAX_INCLUDES};
use crate::base::{Failure, Piece};
use crate::coding::{content_codings, run_blocking, undo_coding};
use crate::deliver::Reply;

/// A longer template is parsed on the blocking pool.
const PARSED_IN_PLACE: usize = 256 * 1024;

pub(super) enum Part {
    Text(Bytes),
    Include(Include),
    /// An include that may not be fetched, and that the page cannot do without.
    Refused(Failure),
}

pub(super) struct Include {
    pub(super) source: Source,
    pub(super) on_error: OnError,
}

/// Where a template or a fragment comes from.
#[derive(Clone)]
pub(super) struct Source {
    pub(super) url: Url,
    /// 0 for the page itself.
    pub(super) depth: usize,
}

/// What one page has used so far, at all depths.
#[derive(Default)]
pub(super) struct Usage {
    includes: AtomicUsize,
    buffered: AtomicUsize,
}

impl Usage {
    fn buffer(&self, data: &[u8], buffer: &mut Vec<u8>) -> Result<(), Failure> {
        if self.buffered.fetch_add(data.len(), Relaxed) + data.len() > MAX_BUFFERED {
            let text = format!("the page's templates have more than {} MiB", MAX_BUFFERED >> 20);
            return Err(Failure::bad_gateway(text));
        }
        buffer.extend_from_slice(data);
        Ok(())
    }
}

/// Reads and decodes a whole body. One that is not a template has a single part.
pub(super) async fn read(
    reply: &mut Reply,
    source: Source,
    usage: Arc<Usage>,
) -> Result<Vec<Part>, Failure> {
    let is_template = is_esi_template(&reply.head().headers);
    let codings = content_codings(&reply.head().headers)?;
    let mut body = Vec::new();
    while let Piece::Data(data) = reply.content.next().await? {
        usage.buffer(&data, &mut body)?;
    }
    if codings.is_empty() && is_template && body.len() <= PARSED_IN_PLACE {
        return Ok(parts_of(&body, &source, &usage));
    }
    run_blocking(move || {
        for coding in codings.iter().rev() {
            let coded = std::mem::take(&mut body);
            if !coded.is_empty() {
                undo_coding(coding, &coded, |data| usage.buffer(data, &mut body))?;
            }
        }
        Ok(if is_template {
            parts_of(&body, &source, &usage)
        } else {
            vec![Part::Text(body.into())]
        })
    })
    .await
}

/// Text between two includes becomes one part, so [`MAX_INCLUDES`] bounds the number of parts.
fn parts_of(template: &[u8], source: &Source, usage: &Usage) -> Vec<Part> {
    let mut parts = Vec::new();
    let mut text = Vec::new();
    let mut left_out = None;
    for node in esi::parse(template) {
        let esi::Include { src, on_error } = match node {
            Node::Text(more) => {
                text.extend_from_slice(more);
                continue;
            }
            Node::Include(_) if source.depth >= MAX_DEPTH => {
                left_out = Some(format!("includes are nested more than {MAX_DEPTH} deep"));
                continue;
            }
            Node::Include(include) => include,
        };
        match (source.included(&src, usage), on_error) {
            (Ok(source), _) => {
                let include = Part::Include(Include { source, on_error });
                parts.extend([Part::Text(std::mem::take(&mut text).into()), include]);
            }
            (Err(failure), OnError::Continue) => left_out = Some(failure.text),
            (Err(failure), OnError::Fail) => {
                parts.extend([Part::Text(text.into()), Part::Refused(failure)]);
                return parts;
            }
        }
    }
    if let Some(why) = left_out {
        tracing::warn!("ESI: {} is sent without some includes: {why}", source.name());
    }
    parts.push(Part::Text(text.into()));
    parts
}

impl Source {
    /// The URL, fit for a log.
    pub(super) fn name(&self) -> String {
        redact(&self.url.to_string()).into()
    }

    /// What an include in this template names.
    fn included(&self, src: &[u8], usage: &Usage) -> Result<Self, Failure> {
        if usage.includes.fetch_add(1, Relaxed) >= MAX_INCLUDES {
            let text = format!("the page has more than {MAX_INCLUDES} includes");
            return Err(Failure::bad_gateway(text));
        }
        let url = self.url.join(src).and_then(|url| self.on_this_site(&url)).ok_or_else(|| {
            let src = String::from_utf8_lossy(&src[..src.len().min(200)]);
            let site = self.url.host_and_port();
            Failure::bad_gateway(format!("the include {:?} is not a URL on {site}", redact(&src)))
        })?;
        Ok(Self { url, depth: self.depth + 1 })
    }

    /// Applications write `http` in includes whatever the client's scheme, so the scheme is the page's.
    fn on_this_site(&self, url: &Url) -> Option<Url> {
        let is_usual =
            |port| [Scheme::Http, Scheme::Https].map(Scheme::default_port).contains(&port);
        let has_same_port =
            url.port() == self.url.port() || (is_usual(url.port()) && is_usual(self.url.port()));
        (url.host() == self.url.host() && has_same_port).then_some(())?;
        self.url.with_target(url.path_and_query()).ok()
    }
}
