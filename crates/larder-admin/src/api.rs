//! The admin listener's routes.

use larder_http::{Method, RequestHead, StatusCode};
use serde_json::{Value, json};

use crate::server::Response;
use crate::{Admin, explain, prometheus, purge, stats};

/// The path, media type and contents of each static file.
const FILES: [(&str, &str, &str); 5] = [
    ("/", "text/html; charset=utf-8", include_str!("../assets/index.html")),
    ("/dashboard.css", "text/css; charset=utf-8", include_str!("../assets/dashboard.css")),
    ("/dashboard.js", "text/javascript; charset=utf-8", include_str!("../assets/dashboard.js")),
    ("/chart.js", "text/javascript; charset=utf-8", include_str!("../assets/chart.js")),
    ("/healthz", "text/plain; charset=utf-8", "ok\n"),
];

/// An `Err` is a response too: the one that reports the error.
pub(crate) fn route(
    admin: &Admin,
    request: &RequestHead,
    body: &[u8],
) -> Result<Response, Response> {
    let (path, query) = request.target.split_once('?').unwrap_or((&request.target, ""));
    let response = match path {
        "/api/purge" => {
            return require_method(request, &[Method::POST])
                .and_then(|()| purge::handle(admin, body));
        }
        "/metrics" => {
            Response::new("text/plain; version=0.0.4; charset=utf-8", prometheus::render(admin))
        }
        "/api/stats" => Response::json(&stats::json(admin)),
        "/api/history" => Response::json(&admin.history.lock().json()),
        "/api/cluster" => Response::json(
            &admin.proxy.cluster().map(|cluster| cluster.status()).ok_or_else(|| {
                Response::error(
                    StatusCode::NOT_FOUND,
                    "path",
                    "this larder is in no cluster: it was started without --cluster",
                )
            })?,
        ),
        "/api/advice" => Response::json(&advice(admin)),
        "/api/explain" => {
            let url = url::form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "url");
            let (_, url) = url.ok_or_else(|| {
                Response::bad_request("url", "it is missing; ask for /api/explain?url=...")
            })?;
            Response::json(
                &explain::explain_anywhere(&admin.proxy.current(), &url)
                    .map_err(|why| Response::bad_request("url", why))?,
            )
        }
        _ => match FILES.iter().find(|(known, ..)| *known == path) {
            Some((_, media_type, contents)) => Response::new(media_type, *contents),
            None => {
                return Err(Response::error(
                    StatusCode::NOT_FOUND,
                    "path",
                    "there is no such path; try /, /metrics or /api/stats",
                ));
            }
        },
    };
    require_method(request, &[Method::GET, Method::HEAD]).map(|()| response)
}

fn require_method(request: &RequestHead, methods: &[Method]) -> Result<(), Response> {
    let allowed = methods.iter().map(Method::as_str).collect::<Vec<_>>().join(", ");
    let wrong = || {
        Response::error(
            StatusCode::METHOD_NOT_ALLOWED,
            "method",
            format!("the method must be {allowed}"),
        )
        .with_header("Allow", &allowed)
    };
    methods.contains(&request.method).then_some(()).ok_or_else(wrong)
}

fn advice(admin: &Admin) -> Value {
    admin.update_advice();
    match &admin.advisor {
        Some(advisor) => advisor.lock().json(),
        None => {
            json!({ "curves": [], "enough_traffic": false, "advice": ["Advice is turned off by --no-advice."] })
        }
    }
}
