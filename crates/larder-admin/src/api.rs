//! The admin listener's routes.

use larder_http::{Method, RequestHead, StatusCode};
use larder_proxy::Purge;
use serde_json::{Value, json};

use crate::server::Response;
use crate::urls::{self, UrlMatch};
use crate::{Admin, explain, prometheus, stats};

/// The path, media type and contents of each static file.
const FILES: [(&str, &str, &str); 5] = [
    ("/", "text/html; charset=utf-8", include_str!("../assets/index.html")),
    ("/dashboard.css", "text/css; charset=utf-8", include_str!("../assets/dashboard.css")),
    ("/dashboard.js", "text/javascript; charset=utf-8", include_str!("../assets/dashboard.js")),
    ("/chart.js", "text/javascript; charset=utf-8", include_str!("../assets/chart.js")),
    ("/healthz", "text/plain; charset=utf-8", "ok\n"),
];
const LONGEST_TAG: usize = 1024;

/// An `Err` is a response too: the one that reports the error.
pub(crate) fn route(
    admin: &Admin,
    request: &RequestHead,
    body: &[u8],
) -> Result<Response, Response> {
    let (path, query) = request.target.split_once('?').unwrap_or((&request.target, ""));
    let response = match path {
        "/api/purge" => {
            return require_method(request, &[Method::POST]).and_then(|()| purge(admin, body));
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

fn purge(admin: &Admin, body: &[u8]) -> Result<Response, Response> {
    const SHAPE: &str = "send an object with exactly one of url, prefix and tag";
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let members: serde_json::Map<_, _> = serde_json::from_slice(body)
        .map_err(|error| Response::bad_request("body", format!("{error}; {SHAPE}")))?;
    if let Some(unknown) =
        members.keys().find(|name| !matches!(name.as_str(), "url" | "prefix" | "tag"))
    {
        return Err(Response::bad_request(unknown, format!("there is no such field; {SHAPE}")));
    }
    let (field, value) = members
        .iter()
        .next()
        .filter(|_| members.len() == 1)
        .ok_or_else(|| Response::bad_request("body", SHAPE))?;
    let text = value.as_str().map(str::trim).filter(|text| !text.is_empty());
    let text =
        text.ok_or_else(|| Response::bad_request(field, "it must be a string, and not empty"))?;
    let purges = match field.as_str() {
        "tag" if text.len() > LONGEST_TAG || text.contains([' ', ',']) => {
            Err("give one tag, without spaces or commas".into())
        }
        "tag" => Ok(vec![Purge::Tag(text.into())]),
        "prefix" => urls::purges(&admin.proxy, text, UrlMatch::Prefix),
        _ => urls::purges(&admin.proxy, text, UrlMatch::Exact),
    };
    let purges = purges.map_err(|why| Response::bad_request(field, why))?;
    let proxy = admin.proxy.current();
    let purged = tokio::runtime::Handle::current().block_on(proxy.purge_everywhere(purges));
    let Some(error) = purged.shortfall() else {
        return Ok(Response::json(&json!({ "purged": purged.count })));
    };
    let unreached: Vec<_> = purged.unreached.iter().map(|(address, _)| address).collect();
    let report = json!({ "purged": purged.count, "unreached": unreached, "error": error });
    Err(Response::json(&report).with_status(StatusCode::BAD_GATEWAY))
}
