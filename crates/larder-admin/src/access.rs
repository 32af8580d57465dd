//! Who may use the admin listener. On loopback, any program on this machine may. A web page in a
//! local browser may not, and neither may a request that a local proxy has marked as forwarded.

use base64::prelude::{BASE64_STANDARD, Engine};
use larder_http::syntax::{split_once, without_parameters};
use larder_http::{Authority, Field, Method, RequestHead, StatusCode};
use subtle::ConstantTimeEq;

use crate::server::Response;

pub(crate) fn check(request: &RequestHead, token: Option<&str>) -> Result<(), Response> {
    let headers = &request.headers;
    let refuse = |field, why: &str| Err(Response::error(StatusCode::FORBIDDEN, field, why));
    let host = headers.only(Field::Host).unwrap_or_default();
    if request.target == "/healthz" {
        return Ok(());
    }
    match token {
        Some(token) if !has_token(request, token) => {
            let why = "this listener needs its --admin-token, as a bearer token or as the password of any user";
            return Err(Response::error(StatusCode::UNAUTHORIZED, "Authorization", why)
                .with_header("WWW-Authenticate", "Basic realm=\"larder admin\""));
        }
        Some(_) => {}
        // DNS rebinding: a web page's host name can be made to resolve to this machine.
        None if !is_local(host) => {
            return refuse(
                "Host",
                "the Host must be localhost or a loopback address, unless --admin-token is set",
            );
        }
        None if [Field::Via, Field::Forwarded, Field::XForwardedFor]
            .into_iter()
            .any(|field| headers.has(field)) =>
        {
            return refuse("Via", "the request came through a proxy, which needs --admin-token");
        }
        None => {}
    }
    let is_own = |origin: &[u8]| {
        [&b"http://"[..], b"https://"].iter().any(|scheme| {
            origin.strip_prefix(*scheme).is_some_and(|rest| rest.eq_ignore_ascii_case(host))
        })
    };
    let is_foreign =
        headers.named(b"Sec-Fetch-Site").any(|site| !matches!(site, b"same-origin" | b"none"));
    // A link from elsewhere may open the dashboard.
    if !headers.named(b"Origin").all(is_own) || (is_foreign && request.target != "/") {
        return refuse("Origin", "the request comes from a page of another Origin");
    }
    // No HTML form can send this type, and a cross-origin script would need a CORS preflight.
    let is_json = without_parameters(headers.get(Field::ContentType).unwrap_or_default())
        .eq_ignore_ascii_case(b"application/json");
    if request.method == Method::POST && !is_json {
        return Err(Response::error(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "Content-Type",
            "the Content-Type must be application/json",
        ));
    }
    Ok(())
}

fn has_token(request: &RequestHead, token: &str) -> bool {
    let offered = match request
        .headers
        .only(Field::Authorization)
        .and_then(|value| split_once(value, b' '))
    {
        Some((scheme, bearer)) if scheme.eq_ignore_ascii_case(b"bearer") => {
            Some(bearer.trim_ascii().to_vec())
        }
        Some((scheme, basic)) if scheme.eq_ignore_ascii_case(b"basic") => BASE64_STANDARD
            .decode(basic.trim_ascii())
            .ok()
            .and_then(|pair| Some(split_once(&pair, b':')?.1.to_vec())),
        _ => None,
    };
    offered.is_some_and(|offered| offered.ct_eq(token.as_bytes()).into())
}

fn is_local(host: &[u8]) -> bool {
    let authority =
        std::str::from_utf8(host).ok().and_then(|host| Authority::parse(host, Some(80)).ok());
    authority.is_some_and(|place| {
        place.host == "localhost" || place.ip().is_some_and(|ip| ip.to_canonical().is_loopback())
    })
}
