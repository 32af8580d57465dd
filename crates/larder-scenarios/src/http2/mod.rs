//! Clients and origins that speak HTTP/2. Their calls block, as the rest of the harness's do.

mod client;
mod origin;
mod stream;

use std::sync::LazyLock;

use http::{HeaderMap, HeaderName};
use tokio::runtime::{Builder, Runtime};

pub use client::Http2Client;
pub use origin::Http2Origin;
pub use stream::Http2Stream;

use crate::peer::PATIENCE;

/// Each stream has HTTP/2's default window. The connection's window is large, so that stalled streams
/// cannot use it up.
const CONNECTION_WINDOW: u32 = 1 << 30;

/// Whether a frame carries HTTP/2's END_STREAM flag.
#[derive(Clone, Copy, PartialEq)]
enum EndStream {
    Yes,
    No,
}

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap());

#[track_caller]
fn wait<T>(work: impl Future<Output = T>) -> T {
    RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, work).await }).expect("it hangs")
}

fn to_map(headers: &str) -> HeaderMap {
    let pairs = headers.lines().filter_map(|line| line.split_once(": "));
    pairs
        .map(|(name, value)| (name.parse::<HeaderName>().unwrap(), value.parse().unwrap()))
        .collect()
}

/// The names and values, as [`crate::Message`] holds them.
fn to_fields(map: &HeaderMap) -> Vec<(String, String)> {
    let text = |value: &[u8]| String::from_utf8_lossy(value).into_owned();
    map.iter().map(|(name, value)| (name.to_string(), text(value.as_bytes()))).collect()
}
