//! The admin listener's routes.

use larder_http::{Method, RequestHead, StatusCode};
use serde_json::{Value, json};

use crate::server::Response;
use crate::{
    Admin, BadField, DescribedRequest, explain, explain_request, prometheus, purge, stats,
};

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
        "/api/explain" => Response::json(&explain(admin, query)?),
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

fn explain(admin: &Admin, query: &str) -> Result<Value, Response> {
    let all = |wanted: &'static str| {
        let pairs = url::form_urlencoded::parse(query.as_bytes());
        pairs.filter(move |(name, _)| name == wanted).map(|(_, value)| value.into_owned())
    };
    let missing = || Response::bad_request("url", "it is missing; ask for /api/explain?url=...");
    let request = DescribedRequest {
        url: all("url").next().ok_or_else(missing)?,
        method: all("method").next(),
        headers: all("header").collect(),
        client: all("client").next(),
    };
    let proxy = admin.proxy.current();
    let mut report = explain::explain_anywhere(&proxy, &request.url)
        .map_err(|why| Response::bad_request("url", why))?;
    if request.has_more_than_url() || proxy.has_site_rules() {
        let mut planned = explain_request(&proxy, &request)
            .map_err(|BadField { field, why }| Response::bad_request(field, why))?;
        report["request"] = planned["request"].take();
        if let (Some(lines), Some(more)) =
            (report["explanation"].as_array_mut(), planned["explanation"].as_array_mut())
        {
            lines.push("".into());
            lines.append(more);
        }
    }
    Ok(report)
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
