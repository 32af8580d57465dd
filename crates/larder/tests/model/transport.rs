//! Sending a request by each protocol. Whatever the protocol, the reply is a [`Message`].

use larder_rpc::Header;
use larder_scenarios::{Client, Http2Client, Http2Stream, Message, PATIENCE, Peer, chunk};

use crate::larders::Listeners;
use crate::origin::Site;
use crate::request::{Protocol, Request, Route};

/// The trailer of every upload. Only larder may tell an origin a client's address.
const FORGED_TRAILER: &str = "x-forwarded-for: secret-larder-address";

/// A request that has been sent by HTTP, on a connection of its own.
pub(crate) enum Pending {
    Http1(Peer),
    Http2 { stream: Box<Http2Stream>, _connection: Http2Client },
}

impl Pending {
    pub(crate) fn send(site: &Site, to: &Listeners, request: &Request<'_>, step: u64) -> Self {
        let mut peer = to.http.connect();
        if request.protocol == Protocol::Http1 {
            send_on(&mut peer, site, request, step);
            return Self::Http1(peer);
        }
        let connection = Http2Client::plain(peer);
        let (url, headers) = (request.url(site), request.headers(site, step));
        let stream = if request.method == "PUT" {
            let mut stream = connection.open(request.method, &url, &headers);
            stream.send("new").end(FORGED_TRAILER);
            stream
        } else {
            connection.start(request.method, &url, &headers)
        };
        Self::Http2 { stream: Box::new(stream), _connection: connection }
    }

    /// None if the connection or the stream ends first.
    pub(crate) fn head(&mut self) -> Option<Message> {
        match self {
            Self::Http1(peer) => peer.try_head(),
            Self::Http2 { stream, .. } => {
                Some(stream.head().clone()).filter(|it| !it.line.is_empty())
            }
        }
    }

    pub(crate) fn reply(&mut self) -> Option<Message> {
        self.head()?;
        Some(match self {
            Self::Http1(peer) => peer.finish(),
            Self::Http2 { stream, .. } => stream.finish(),
        })
    }

    /// Also the way to end a finished request: a long run would otherwise fill the system's ports
    /// with closed connections.
    pub(crate) fn reset(self) {
        if let Self::Http1(peer) = self {
            peer.abort();
        }
    }
}

/// By HTTP/1, on this connection.
pub(crate) fn send_on(peer: &mut Peer, site: &Site, request: &Request<'_>, step: u64) {
    let url = request.url(site);
    let authority = url.split('/').nth(2).unwrap();
    let target = match request.profile.route {
        Route::Forward | Route::ForwardUnauthorized => &url,
        Route::Reverse | Route::Mirror | Route::Link => &url["http://".len() + authority.len()..],
    };
    let mut headers = format!("Host: {authority}\n{}", request.headers(site, step));
    let mut body = Vec::new();
    if request.method == "PUT" {
        headers += "\nTransfer-Encoding: chunked";
        body = [chunk("new"), format!("0\r\n{FORGED_TRAILER}\r\n\r\n").into()].concat();
    }
    peer.send([Client::head_of(request.method, target, &headers), body].concat());
}

/// None if the call fails.
pub(crate) fn call(
    site: &Site,
    to: &Listeners,
    request: &Request<'_>,
    step: u64,
) -> Option<Message> {
    let via = if request.protocol == Protocol::Thrift { &to.thrift } else { &to.sunrpc };
    let lines = request.headers(site, step);
    let pairs = lines.lines().filter_map(|line| line.split_once(": "));
    let headers: Vec<_> =
        pairs.map(|(name, value)| Header { name: name.into(), value: value.into() }).collect();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let url = request.url(site);
    let fetch = async {
        larder_rpc::Client::new(via.parse().unwrap(), PATIENCE).fetch(&url, &headers).await
    };
    let page = runtime.block_on(fetch).ok()?;
    let mut headers: Vec<_> = page.headers.into_iter().map(|it| (it.name, it.value)).collect();
    headers.retain(|(name, _)| !name.eq_ignore_ascii_case("Cache-Status"));
    headers.push(("Cache-Status".into(), page.cache_status));
    let line = format!("RPC {}", page.status);
    Some(Message { line, headers, body: page.body, is_whole: true, ..Message::default() })
}
