//! The mirror driver alone, with a script in place of the cache.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use larder_http::{ResponseHead, StatusCode};
use parking_lot::Mutex;

use super::{Mirrors, Subrequests, adapt_headers};
use crate::base::{Failure, Outcome, Piece, Source};
use crate::config::Settings;
use crate::deliver::{Content, Head, Reply};
use crate::plan::tests::{get, planner, store};
use crate::plan::{Handler, Request};
use crate::upstream::Upload;

/// Answers every subrequest with one page, and keeps the subrequests.
struct Script {
    page: &'static str,
    sent: Mutex<Vec<Request>>,
}

impl Subrequests for Script {
    fn send(&self, request: Request, _: Option<Upload>) -> BoxFuture<'_, Result<Reply, Failure>> {
        self.sent.lock().push(request);
        let headers = [("Content-Type", "text/html"), ("Set-Cookie", "a=1")].into_iter().collect();
        let head = Head::Own(ResponseHead::new(StatusCode::OK, headers));
        let content = Content::text(self.page.into());
        Box::pin(async { Ok(Reply::new(head, content, Outcome::new(Source::Miss, None))) })
    }
}

#[tokio::test]
async fn index_is_fetched_by_a_subrequest_and_its_links_are_rewritten() {
    let mut settings = Settings::default();
    settings.rules.mirrors.push(Arc::new("pypi=http://registry.test".parse().unwrap()));
    let planner = planner(settings, &store());
    let request =
        get(&planner, "http://larder.test/pypi/simple/a/", "X-Outside-Url: http://evil.test");
    let Handler::Mirror(mirrored) = request.plan().handler.clone() else { panic!("no mirror") };
    let page = r#"<html><a href="http://registry.test/a-1.whl">a</a></html>"#;
    let script = Script { page, sent: Mutex::default() };

    let mirrors = Mirrors::new(planner, Arc::default());
    let mut reply = mirrors.handle(&mirrored, request, None, &script).await;
    adapt_headers(&mut reply, &mirrored);
    let mut body = Vec::new();
    while let Piece::Data(data) = reply.content.next().await.unwrap() {
        body.extend_from_slice(&data);
    }
    let body = String::from_utf8(body).unwrap();
    assert_eq!(body, page.replace("registry.test", "larder.test/pypi"));
    assert!(reply.to_head().headers.named(b"Set-Cookie").next().is_none());

    let sent = script.sent.lock();
    assert_eq!(sent.len(), 1);
    assert_eq!(sent[0].key().url, "http://registry.test/simple/a/");
    assert!(sent[0].headers.named(b"X-Outside-Url").next().is_none());
}
