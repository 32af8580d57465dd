//! The admin listener's HTTP.

use std::io::IoSlice;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use larder_http::h1::{BodyDecoder, Decoded, Framing, parse_request};
use larder_http::{Field, Method, RequestHead, StatusCode};
use larder_proxy::Accepted;
use larder_proxy::wire::{ReadError, Wire};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::{Admin, access, api};

const LONGEST_BODY: usize = 128 * 1024;
/// The page may use its own files and this API, and nothing may frame it.
const SECURITY_HEADERS: &str = "Cache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\nReferrer-Policy: no-referrer\r\n\
    Content-Security-Policy: default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'\r\n";

struct Request {
    head: RequestHead,
    body: Vec<u8>,
}

pub(crate) struct Response {
    status: StatusCode,
    media_type: &'static str,
    /// Extra header lines, each ending in CRLF.
    headers: String,
    body: Bytes,
}

impl Response {
    pub(crate) fn new(media_type: &'static str, body: impl Into<Bytes>) -> Self {
        Self { status: StatusCode::OK, media_type, headers: String::new(), body: body.into() }
    }

    pub(crate) fn json(value: &Value) -> Self {
        Self::new("application/json", format!("{value}\n"))
    }

    /// `field` is the header, parameter or JSON member that is at fault.
    pub(crate) fn error(status: StatusCode, field: &str, why: impl std::fmt::Display) -> Self {
        Self { status, ..Self::json(&json!({ "error": why.to_string(), "field": field })) }
    }

    pub(crate) fn bad_request(field: &str, why: impl std::fmt::Display) -> Self {
        Self::error(StatusCode::BAD_REQUEST, field, format!("invalid {field}: {why}"))
    }

    pub(crate) fn with_status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub(crate) fn with_header(mut self, name: &str, value: &str) -> Self {
        self.headers += &format!("{name}: {value}\r\n");
        self
    }
}

/// Serves the admin routes, in the manner of [`larder_proxy::serve`].
pub async fn serve(
    admin: Arc<Admin>,
    listener: TcpListener,
    stop: impl Future<Output = ()>,
) -> usize {
    larder_proxy::serve(Arc::clone(&admin.proxy), listener, stop, move |accepted| {
        serve_connection(Arc::clone(&admin), accepted)
    })
    .await
}

async fn serve_connection(admin: Arc<Admin>, Accepted { mut wire, mut slot, .. }: Accepted) {
    while slot.wait_for_request(&mut wire.reader).await.is_continue() {
        let timeouts = slot.proxy().settings.timeouts;
        let (response, head) =
            match (read_request(&mut wire, Instant::now() + timeouts.header).await, slot.refusal())
            {
                (Err(None), _) => return,
                (Err(Some(response)), _) => (response, None),
                (_, Some(refusal)) => {
                    (Response::error(refusal.status, "connection", refusal), None)
                }
                (Ok(request), None) => {
                    let head = request.head.clone();
                    (handle(Arc::clone(&admin), request).await, Some(head))
                }
            };
        let keeps_alive = head.as_ref().is_some_and(|head| head.version.keeps_alive(&head.headers))
            && !slot.is_draining();
        let Response { status, media_type, headers, body } = response;
        let text = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {media_type}\r\nContent-Length: {}\r\nConnection: {}\r\n{SECURITY_HEADERS}{headers}\r\n",
            body.len(),
            if keeps_alive { "keep-alive" } else { "close" }
        );
        let body =
            if head.is_some_and(|head| head.method == Method::HEAD) { &[] } else { &body[..] };
        if wire
            .writer
            .send(&mut [text.as_bytes(), body].map(IoSlice::new), timeouts.send)
            .await
            .is_err()
            || !keeps_alive
        {
            return slot.linger(&mut wire.reader, &mut wire.writer).await;
        }
    }
}

/// Routes take locks and walk the cache, so none runs on a thread that serves requests.
async fn handle(admin: Arc<Admin>, Request { head, body }: Request) -> Response {
    let allowed = access::check(&head, admin.token.read().as_deref());
    let routed = tokio::task::spawn_blocking(move || {
        allowed.and_then(|()| api::route(&admin, &head, &body))
    });
    let response = routed.await.unwrap_or_else(|error| {
        Err(Response::error(StatusCode::INTERNAL_SERVER_ERROR, "request", error))
    });
    response.unwrap_or_else(|error| error)
}

/// The error is the response to send, or `None` if the connection is gone or has timed out.
async fn read_request(wire: &mut Wire, deadline: Instant) -> Result<Request, Option<Response>> {
    let malformed = |fault| Some(Response::bad_request("request", fault));
    let failed =
        |error| if let ReadError::Malformed(fault) = error { malformed(fault) } else { None };
    let time_left = || deadline.saturating_duration_since(Instant::now());
    let head = wire.reader.head(parse_request, time_left()).await.map_err(failed)?;
    let mut decoder = BodyDecoder::new(Framing::of_request(&head).map_err(malformed)?);
    let mut body = Vec::new();
    if head.headers.has(Field::Expect) {
        wire.writer
            .send_one(b"HTTP/1.1 100 Continue\r\n\r\n", time_left())
            .await
            .map_err(|_| None)?;
    }
    while body.len() <= LONGEST_BODY {
        match decoder.decode(&mut wire.reader.buffer).map_err(malformed)? {
            Decoded::Data(data) => body.extend_from_slice(&data),
            Decoded::End(_) => return Ok(Request { head, body }),
            Decoded::NeedMore => {
                wire.reader.fill_to(wire.reader.buffer.len() + 1, deadline).await.map_err(failed)?
            }
        }
    }
    Err(Some(Response::error(
        StatusCode::PAYLOAD_TOO_LARGE,
        "body",
        format!("the body is longer than {LONGEST_BODY} bytes"),
    )))
}
