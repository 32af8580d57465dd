//! A client of a running larder, which gives the same results over any of the three protocols.

mod http;
mod via;

use std::time::{Duration, Instant};

use larder_proxy::wire::Wire;
use tokio::net::TcpStream;

pub use via::{Protocol, Via};

use crate::connection::read_reply;
use crate::{Call, CallResult, Counters, FetchError, Header, LARGEST_CALL, Page, sunrpc, thrift};

/// A client keeps one connection, and reconnects if the server has closed it.
pub struct Client {
    via: Via,
    timeout: Duration,
    wire: Option<Wire>,
    calls: u32,
}

impl Client {
    /// `timeout` is for each fetch.
    pub fn new(via: Via, timeout: Duration) -> Self {
        Self { via, timeout, wire: None, calls: 0 }
    }

    /// The body of a 2xx reply, after redirects and decoding.
    pub async fn fetch_web_page(&mut self, url: &str) -> Result<Vec<u8>, FetchError> {
        if self.via.protocol == Protocol::Http || self.via.authorization.is_some() {
            return Ok(self.fetch(url, &[]).await?.into_success()?.body);
        }
        match self.call(Call::FetchWebPage(url.as_bytes().into())).await? {
            CallResult::Body(body) => Ok(body),
            _ => Err(self.connection_error("it answered another call")),
        }
    }

    /// Whatever the origin answers, after redirects and decoding.
    pub async fn fetch(&mut self, url: &str, headers: &[Header]) -> Result<Page, FetchError> {
        if self.via.protocol == Protocol::Http {
            return Box::pin(self.fetch_by_http(url, headers)).await;
        }
        let password = self
            .via
            .authorization
            .clone()
            .map(|value| Header { name: "Proxy-Authorization".into(), value });
        let headers = headers.iter().cloned().chain(password).collect();
        match self.call(Call::Fetch(url.as_bytes().into(), headers)).await? {
            CallResult::Page(page) => Ok(page),
            _ => Err(self.connection_error("it answered another call")),
        }
    }

    pub async fn counters(&mut self) -> Result<Counters, FetchError> {
        match self.call(Call::GetCounters).await? {
            CallResult::Counters(counters) => Ok(counters),
            _ => Err(self.connection_error("it answered another call")),
        }
    }

    async fn call(&mut self, call: Call<'_>) -> Result<CallResult, FetchError> {
        self.calls = self.calls.wrapping_add(1);
        let number = self.calls;
        let protocol = self.via.protocol;
        let deadline = Instant::now() + self.timeout;
        let message = match protocol {
            Protocol::Thrift(style) => thrift::encode_call(style, number as i32, &call),
            Protocol::SunRpc => sunrpc::encode_call(number, &call),
            Protocol::Http => {
                return Err(self.connection_error("only Thrift and Sun RPC have this call"));
            }
        };
        if message.text.len() > LARGEST_CALL {
            let message = format!("the URL and headers are longer than {LARGEST_CALL} bytes");
            return Err(FetchError::Failed { status: 400, message });
        }
        let mut wire = self.send(&message.text).await?;
        let result = read_reply(&mut wire.reader, deadline, |input| match protocol {
            Protocol::Thrift(style) => thrift::decode_reply(input, style, number as i32),
            _ => sunrpc::decode_reply(input, number, &call),
        });
        let result = result.await.map_err(|why| self.connection_error(&why))?;
        self.wire = Some(wire);
        match result {
            CallResult::Failed { status, message } => Err(FetchError::Failed { status, message }),
            result => Ok(result),
        }
    }

    /// Returns the connection, for the caller to put back once it has read the whole reply.
    async fn send(&mut self, message: &[u8]) -> Result<Wire, FetchError> {
        let kept = self.wire.take().and_then(|mut wire| wire.reader.is_quiet().then_some(wire));
        let mut wire = match kept {
            Some(wire) => wire,
            None => Box::pin(self.connect()).await.map_err(|error| {
                let flag = self.via.protocol.flag();
                FetchError::Unreachable(format!(
                    "cannot connect to {}: {error}. Is `larder serve {flag}` running there?",
                    self.via
                ))
            })?,
        };
        wire.writer
            .send_one(message, self.timeout)
            .await
            .map_err(|error| self.connection_error(&error.to_string()))?;
        Ok(wire)
    }

    async fn connect(&self) -> std::io::Result<Wire> {
        let place = (self.via.authority.bare_host(), self.via.authority.port);
        let stream = tokio::time::timeout(self.timeout, TcpStream::connect(place)).await??;
        stream.set_nodelay(true)?;
        Ok(Wire::plain(stream))
    }

    fn connection_error(&self, why: &str) -> FetchError {
        FetchError::Connection(format!("no answer from {}: {why}", self.via))
    }
}
