//! `--esi`: hands a template to `esi/`, and answers the requests for its fragments.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use larder_http::{Field, FieldSet, Method, StatusCode, Url};
use larder_rules::{Reason, is_esi_template};

use super::Pipeline;
use super::compress::compress_assembled;
use crate::base::{Failure, detached};
use crate::deliver::{Content, Reply};
use crate::esi::{Fragments, assemble, describe_assembled, keep_from_other_caches};
use crate::plan::{Handler, Request};

/// Whether this member is to assemble the reply. A node or a root sends the template on as it is.
pub(super) fn needs_assembly(request: &Request, reply: &Reply) -> bool {
    request.directives().overrides.esi
        && request.plan().received.is_none()
        && is_esi_template(&reply.head().headers)
}

/// Whether the reply has been cut to the client's conditions or range, which are about the page and not its template.
fn is_cut(reply: &Reply) -> bool {
    use StatusCode as Status;
    matches!(
        reply.head().status,
        Status::NOT_MODIFIED | Status::PARTIAL_CONTENT | Status::RANGE_NOT_SATISFIABLE
    )
}

impl Pipeline {
    /// The page that is made from the template in `reply`.
    pub(super) async fn assemble(
        self: &Arc<Self>,
        request: &Arc<Request>,
        mut reply: Reply,
    ) -> Reply {
        if is_cut(&reply) && request.is_read() && request.plan().bypass != Some(Reason::RequestBody)
        {
            const CUTS: FieldSet = FieldSet::of(&[
                Field::IfModifiedSince,
                Field::IfNoneMatch,
                Field::IfRange,
                Field::Range,
            ]);
            let mut whole = Request::clone(request);
            whole.headers.remove_all(CUTS);
            reply = self.place(&Arc::new(whole), None).await;
            if !needs_assembly(request, &reply) {
                return reply;
            }
        }
        reply.content = match self.assembled_body(request, &mut reply).await {
            Ok(content) => content,
            Err(failure) => {
                let text = format!("cannot assemble {}: {failure}", request.url.without_query());
                let failure = Failure { text, ..failure };
                tracing::warn!("ESI: {failure}");
                return Reply::failure(&failure, reply.outcome.forwarded, request.arrived.time);
            }
        };
        describe_assembled(&mut reply.edit_head().headers);
        if request.plan().route.options.compress {
            reply = compress_assembled(request, reply);
        }
        keep_from_other_caches(&mut reply.head.edit().headers);
        reply
    }

    async fn assembled_body(
        self: &Arc<Self>,
        request: &Arc<Request>,
        reply: &mut Reply,
    ) -> Result<Content, Failure> {
        if is_cut(reply) {
            Err(Failure::bad_gateway(format!("the origin gave a {}", reply.head().status)))
        } else if request.method == Method::HEAD || !reply.head().may_have_body() {
            Ok(Content::absent())
        } else {
            assemble(Arc::<Self>::clone(self), request, reply).await
        }
    }

    fn plan_fragment(&self, page: &Request, url: Url) -> Result<Request, Failure> {
        let fragment = self.planner.resolve_fragment(page, url)?;
        let is_on_site = match fragment.plan().handler {
            Handler::Cache => fragment.plan().is_routed(),
            Handler::Local(_) => true,
            Handler::Mirror(_) | Handler::MirroredFile(_) | Handler::Registry => false,
        };
        if is_on_site {
            self.admit(fragment)
        } else {
            Err(Failure::denied("it is on none of the site's routes"))
        }
    }
}

impl Fragments for Pipeline {
    fn fetch(
        self: Arc<Self>,
        page: &Request,
        url: Url,
    ) -> BoxFuture<'static, Result<Reply, Failure>> {
        let planned = self.plan_fragment(page, url);
        Box::pin(async move {
            let fragment = Arc::new(planned?);
            let may_abandon = self.may_abandon(&fragment);
            let reply = async move { self.answer(&fragment, None).await };
            // Other pages may be waiting for this fetch.
            Ok(if may_abandon { reply.await } else { detached::FETCHES.finish(reply).await })
        })
    }
}
