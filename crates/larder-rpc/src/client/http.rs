//! The client's side of HTTP. It follows redirects and decodes, as the server does for RPC.

use std::time::Instant;

use larder_http::h1::{BodyDecoder, Decoded, Framing, parse_response, write_line};
use larder_http::{Field, FieldSet, Method, ResponseHead};
use larder_proxy::Failure;
use larder_proxy::wire::{ReadError, Reader};

use super::Client;
use crate::call::text;
use crate::connection::describe_read_error;
use crate::payload::{Budget, BufferedBody};
use crate::redirects::{Progress, RedirectChain};
use crate::service::delivered_headers;
use crate::{FetchError, Header, LARGEST_BODY, Page, codings};

struct HttpReply {
    head: ResponseHead,
    /// A broken body fails the fetch only if the reply is not a redirect.
    body: Result<BufferedBody, Failure>,
}

impl Client {
    pub(super) async fn fetch_by_http(
        &mut self,
        url: &str,
        headers: &[Header],
    ) -> Result<Page, FetchError> {
        let mut chain = RedirectChain::new(url.as_bytes(), headers)?;
        let deadline = Instant::now() + self.timeout;
        let given = headers
            .iter()
            .find(|header| header.name.eq_ignore_ascii_case(Field::ProxyAuthorization.name()));
        let password = given.map(|header| header.value.clone()).or(self.via.authorization.clone());
        let (head, body) = loop {
            let HttpReply { head, body } = self.get(&chain, password.as_deref(), deadline).await?;
            if chain.follow(&head)? == Progress::Finished {
                break (head, body?);
            }
        };
        let cache_status =
            head.headers.members(Field::CacheStatus).last().map(text).unwrap_or_default();
        let status = head.status.as_u16();
        let outcome = outcome(&head, &cache_status);
        if outcome == "local" {
            let message = text(&body.bytes).trim_start_matches("larder: ").trim_end().into();
            return Err(FetchError::Failed { status, message });
        }
        let body = std::mem::take(&mut codings::undo(&codings::of(&head)?, body)?.bytes);
        let headers = delivered_headers(head, body.len());
        let url = chain.url.to_string();
        Ok(Page { status, headers, body, url, outcome: outcome.into(), cache_status })
    }

    async fn get(
        &mut self,
        chain: &RedirectChain,
        password: Option<&str>,
        deadline: Instant,
    ) -> Result<HttpReply, FetchError> {
        let url = &chain.url;
        let mut request =
            format!("GET {url} HTTP/1.1\r\nHost: {}\r\n", url.host_and_port()).into_bytes();
        chain.headers.write(FieldSet::NONE, &mut request);
        if let Some(authorization) = password {
            write_line(Field::ProxyAuthorization, authorization, &mut request);
        }
        request.extend_from_slice(b"\r\n");
        let mut wire = self.send(&request).await?;
        let head = loop {
            let head = wire
                .reader
                .head(parse_response, deadline.saturating_duration_since(Instant::now()));
            let head =
                head.await.map_err(|error| self.connection_error(&describe_read_error(error)))?;
            if !head.status.is_informational() {
                break head;
            }
        };
        let framing = Framing::of_response(&Method::GET, &head);
        let framing = framing.map_err(|fault| {
            self.connection_error(&describe_read_error(ReadError::Malformed(fault)))
        })?;
        let body = read_body(&mut wire.reader, framing, deadline).await;
        if body.is_ok() && framing != Framing::UntilClose && head.version.keeps_alive(&head.headers)
        {
            self.wire = Some(wire);
        }
        Ok(HttpReply { head, body })
    }
}

async fn read_body(
    reader: &mut Reader,
    framing: Framing,
    deadline: Instant,
) -> Result<BufferedBody, Failure> {
    let cut =
        |why: &dyn std::fmt::Display| Failure::bad_gateway(format!("the reply broke off: {why}"));
    let mut decoder = BodyDecoder::new(framing);
    let mut body = BufferedBody::new(LARGEST_BODY, &Budget::new(u64::MAX));
    loop {
        match decoder.decode(&mut reader.buffer).map_err(|fault| cut(&fault))? {
            Decoded::Data(data) => body.push(&data)?,
            Decoded::End(_) => return Ok(body),
            Decoded::NeedMore => match reader.fill_to(reader.buffer.len() + 1, deadline).await {
                Ok(()) => {}
                Err(ReadError::Closed) if decoder.ends_at_close() => return Ok(body),
                Err(ReadError::Closed) => return Err(cut(&"the connection was closed")),
                Err(error) => return Err(cut(&describe_read_error(error))),
            },
        }
    }
}

/// The cache outcome, named as in an RPC reply. Other proxies may show it only in `X-Cache` or `Age`.
fn outcome(head: &ResponseHead, cache_status: &str) -> &'static str {
    let has = |wanted: &str| cache_status.split(';').any(|parameter| parameter.trim() == wanted);
    if cache_status.is_empty() {
        let words = head.headers.named(b"X-Cache").chain(head.headers.named(b"X-Cache-Status"));
        return match words.last().map(|word| text(word).to_lowercase().contains("hit")) {
            Some(false) => "miss",
            None if head.headers.get(Field::Age).is_none_or(|age| age == b"0") => "unknown",
            _ => "hit",
        };
    }
    match (has("detail=origin-failed"), cache_status.contains("fwd=")) {
        _ if has("hit") => "hit",
        _ if has("collapsed") => "collapsed",
        (true, _) if cache_status.contains("ttl=") => "stale",
        (true, _) | (_, false) if cache_status.starts_with("larder") => "local",
        _ if has("fwd-status=304") => "revalidated",
        _ => "miss",
    }
}
