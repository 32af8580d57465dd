//! Replies that a rule makes without the origin.

use larder_http::{Field, Headers, StatusCode};

use crate::Variables;
use crate::template::{Escape, Template};

/// A rule's `redirect` or `reply`.
#[derive(Clone)]
pub(crate) enum Answer {
    Redirect { status: StatusCode, location: Template },
    Fixed(Page),
}

/// A `reply` or an `error-page`.
#[derive(Clone)]
pub(crate) struct Page {
    pub(crate) status: Option<StatusCode>,
    pub(crate) content_type: String,
    pub(crate) body: Template,
}

#[derive(Clone)]
pub struct Body {
    pub content_type: String,
    pub bytes: Vec<u8>,
}

#[derive(Clone)]
pub struct LocalReply {
    pub status: StatusCode,
    pub location: Option<String>,
    pub body: Body,
}

pub(crate) const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

impl Page {
    pub(crate) fn render(&self, variables: &Variables<'_>) -> Body {
        let media_type = self.content_type.to_ascii_lowercase();
        let escape = if media_type.contains("json") || media_type.contains("script") {
            Escape::Json
        } else if media_type.starts_with("text/plain") {
            Escape::None
        } else {
            Escape::Markup
        };
        Body { content_type: self.content_type.clone(), bytes: self.body.render(variables, escape) }
    }
}

impl Answer {
    pub(crate) fn render(&self, variables: &Variables<'_>) -> LocalReply {
        match self {
            Self::Redirect { status, location } => LocalReply {
                status: *status,
                location: Some(location.render_link(variables)),
                body: Body { content_type: PLAIN_TEXT.into(), bytes: Vec::new() },
            },
            Self::Fixed(page) => LocalReply {
                status: page.status.unwrap_or(StatusCode::OK),
                location: None,
                body: page.render(variables),
            },
        }
    }
}

impl LocalReply {
    pub fn error(status: StatusCode, cause: &str) -> Self {
        let body =
            Body { content_type: PLAIN_TEXT.into(), bytes: format!("larder: {cause}\n").into() };
        Self { status, location: None, body }
    }
}

impl Body {
    /// Makes `headers` describe this body, in place of any other.
    pub fn describe_in(&self, headers: &mut Headers) {
        const OF_THE_OLD_BODY: larder_http::FieldSet = larder_http::FieldSet::of(&[
            Field::CdnCacheControl,
            Field::ContentDigest,
            Field::ContentEncoding,
            Field::ContentLanguage,
            Field::ContentLength,
            Field::ContentLocation,
            Field::ContentMd5,
            Field::ETag,
            Field::Expires,
            Field::LastModified,
            Field::Trailer,
        ]);
        const NO_SNIFFING: &[u8] = b"X-Content-Type-Options";
        headers
            .retain(|it| !it.is_in(OF_THE_OLD_BODY) && !it.name.eq_ignore_ascii_case(NO_SNIFFING));
        headers.set(Field::CacheControl, "no-store");
        headers.set(Field::ContentType, &self.content_type);
        headers.push(NO_SNIFFING, b"nosniff");
    }
}
