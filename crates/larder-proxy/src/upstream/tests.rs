//! The upstream side alone, with no cache in front of it.

use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::{Conditions, Upstream};
use crate::config::{Route, Settings};
use crate::plan::tests::{get, planner, store};

/// An origin that gives its status to each request, with its count of requests as the body.
async fn origin(status: u16) -> larder_http::Url {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        for count in 1..10 {
            let (mut stream, _) = listener.accept().await.unwrap();
            let mut head = Vec::new();
            while !head.ends_with(b"\r\n\r\n") {
                head.push(stream.read_u8().await.unwrap());
            }
            let reply = format!("HTTP/1.1 {status} X\r\nConnection: close\r\n\r\n{count}");
            stream.write_all(reply.as_bytes()).await.unwrap();
        }
    });
    url.parse().unwrap()
}

#[tokio::test]
async fn origin_that_failed_is_tried_last_for_a_while() {
    let routes = vec![Route::new(vec![origin(503).await, origin(200).await])];
    let planner = planner(Settings { routes, ..Settings::default() }, &store());
    let upstream = Upstream::new(
        &planner.settings,
        "larder-test".into(),
        Arc::default(),
        Arc::default(),
        || {},
    );
    for count in ["1", "2", "3"] {
        let request = get(&planner, "http://site.test/", "");
        let mut response = upstream.fetch(&request, Conditions::Clients, None).await.ok().unwrap();
        assert_eq!(response.head.status, 200);
        assert_eq!(response.body.read_all(10).await.unwrap(), count.as_bytes());
    }
    let origin_requests = upstream.telemetry.stats.totals(store().usage()).origin_requests;
    assert_eq!(origin_requests, 4, "the failing origin is asked once");
}
