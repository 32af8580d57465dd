//! The built-in origin. `/NUMBER/SIZE` is a page of that many bytes, fresh for a year.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::time::Duration;

use larder_http::h1::parse_request;
use larder_proxy::wire::Wire;
use tokio::task::JoinSet;

const TIMEOUT: Duration = Duration::from_secs(300);
static FILLER: [u8; 256 * 1024] = [0; 256 * 1024];

/// The origin stops when this value is dropped.
pub(crate) struct Origin {
    address: SocketAddr,
    _serving: JoinSet<()>,
}

impl Origin {
    /// Listens on loopback. Each reply waits for `latency`.
    pub(crate) fn start(latency: Duration) -> Result<Self, String> {
        let failed = |error| format!("cannot start the built-in origin: {error}");
        let listener = listen().map_err(failed)?;
        let address = listener.local_addr().map_err(failed)?;
        let mut _serving = JoinSet::new();
        _serving.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let _ = stream.set_nodelay(true);
                tokio::spawn(serve_connection(Wire::plain(stream), latency));
            }
        });
        Ok(Self { address, _serving })
    }

    pub(crate) fn url(&self, number: u32, size: u64) -> String {
        format!("http://{}/{number}/{size}", self.address)
    }
}

/// Listens on a free port of loopback.
pub(crate) fn listen() -> io::Result<tokio::net::TcpListener> {
    larder_proxy::listen(SocketAddr::from(([127, 0, 0, 1], 0)))
}

/// The page number in a URL of the built-in origin.
pub(crate) fn page_number(url: &str) -> u64 {
    url.rsplit('/').nth(1).and_then(|number| number.parse().ok()).unwrap_or(0)
}

async fn serve_connection(mut wire: Wire, latency: Duration) -> Option<()> {
    loop {
        let request = wire.reader.head(parse_request, TIMEOUT).await.ok()?;
        let mut left: usize = request.target.rsplit('/').next()?.parse().ok()?;
        if !latency.is_zero() {
            tokio::time::sleep(latency).await;
        }
        let mut head = format!(
            "HTTP/1.1 200 OK\r\nCache-Control: max-age=31536000\r\nContent-Length: {left}\r\n\r\n"
        );
        while left > 0 || !head.is_empty() {
            let piece = &FILLER[..left.min(FILLER.len())];
            wire.writer
                .send(&mut [head.as_bytes(), piece].map(IoSlice::new), TIMEOUT)
                .await
                .ok()?;
            left -= piece.len();
            head.clear();
        }
    }
}
