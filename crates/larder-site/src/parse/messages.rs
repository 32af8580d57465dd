//! The actions that edit headers, rewrite URLs and make replies.

use larder_http::claims::claim;
use larder_http::syntax::is_token;
use larder_http::{Authority, StatusCode};

use super::table::{Table, Value};
use super::{Error, ReadFile};
use crate::NameSet;
use crate::header_edit::{HeaderEdit, NewHeader};
use crate::local_reply::{Answer, PLAIN_TEXT, Page};
use crate::reply_rules::OWN_FIELDS;
use crate::template::{Scope, Template};

const LARGEST_PAGE: usize = 1 << 20;

/// Headers that frame a message, or that larder needs for itself.
const RESERVED: [&str; 15] = [
    "Cache-Status",
    "Connection",
    "Content-Encoding",
    "Content-Length",
    "Content-Range",
    "Expect",
    "Keep-Alive",
    "Larder-Key",
    "Larder-Member",
    "Larder-Tags",
    "TE",
    "Trailer",
    "Transfer-Encoding",
    "Upgrade",
    "Via",
];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Direction {
    Request,
    Response,
}

/// A header's name, which may end in `*`.
fn editable_name(text: &str) -> Result<String, String> {
    let stem = text.strip_suffix('*').unwrap_or(text);
    if !is_token(stem.as_bytes()) || stem.contains('*') {
        return Err("write a header's name, such as X-Debug".into());
    }
    let names = NameSet::from_iter([text]);
    match RESERVED.iter().find(|reserved| names.contains(reserved.as_bytes())) {
        Some(reserved) => Err(format!("larder needs {reserved} as it is")),
        None => Ok(text.into()),
    }
}

pub(super) fn header_value(text: &str) -> Result<String, String> {
    if text.contains('\n') {
        return Err(
            "a header's value is one line; between \"\"\" quotes, end each line with a backslash"
                .into(),
        );
    }
    match text.contains(|it: char| it.is_control() && it != '\t') || text.trim().is_empty() {
        true => Err("a header's value is one line of text, and not empty".into()),
        false => Ok(text.trim().into()),
    }
}

pub(super) fn removed_headers(rule: Table<'_>, key: &str) -> Result<NameSet, Error> {
    let check = |text: &str| {
        let is_own = OWN_FIELDS.iter().any(|field| field.name().eq_ignore_ascii_case(text));
        if is_own && key == "remove-response-headers" {
            Ok(text.into())
        } else {
            editable_name(text)
        }
    };
    Ok(rule.list(key, check)?.unwrap_or_default().into())
}

pub(super) fn header_edits(
    rule: Table<'_>,
    direction: Direction,
    scope: Scope<'_>,
) -> Result<Vec<HeaderEdit>, Error> {
    let side = if direction == Direction::Request { "request" } else { "response" };
    let remove_key = format!("remove-{side}-headers");
    let removed = removed_headers(rule, &remove_key)?;
    if let Some(value) = rule.get(&remove_key).filter(|_| direction == Direction::Request)
        && removed.contains(b"Host")
    {
        return Err(value.invalid("every request needs a Host"));
    }
    let mut edits = Vec::new();
    edits.extend((!removed.is_empty()).then_some(HeaderEdit { removed, added: None }));
    for verb in ["set", "add"] {
        let Some(table) = rule.get(&format!("{verb}-{side}-headers")) else { continue };
        for entry in table.table()?.entries() {
            let name = match editable_name(entry.key) {
                Ok(name) if name.ends_with('*') => Err("write the header's whole name".into()),
                result => result,
            };
            let name = name.map_err(|why| entry.key_error(&why))?;
            // A client's own line of such a header must not pass for one that the rule wrote.
            let is_never_added = direction == Direction::Request
                && (claim(name.as_bytes()).is_some() || name.eq_ignore_ascii_case("Host"));
            let mut removed =
                NameSet::from_iter((verb == "set" || is_never_added).then_some(&name));
            for value in entry.list(|text| Template::parse(&header_value(text)?, scope))? {
                let added = Some(NewHeader { name: name.clone(), value });
                edits.push(HeaderEdit { removed: std::mem::take(&mut removed), added });
            }
        }
    }
    Ok(edits)
}

pub(super) fn host(text: &str, scope: Scope<'_>) -> Result<Template, String> {
    let template = Template::parse(text, scope)?;
    match template.reads_request() || Authority::parse(text, Some(80)).is_ok() {
        true => Ok(template),
        false => Err("write a host, such as example.com or example.com:8080".into()),
    }
}

pub(super) fn path(text: &str, scope: Scope<'_>) -> Result<Template, String> {
    let template = Template::parse(text, scope)?;
    if text.contains("${query}") {
        Err("the request's query is kept anyway, so leave ${query} out".into())
    } else if !template.is_path() || text.contains('#') {
        Err("write a path that begins with /, such as /posts/${1}".into())
    } else {
        Ok(template)
    }
}

pub(super) fn answer(
    rule: Table<'_>,
    scope: Scope<'_>,
    read_file: ReadFile<'_>,
) -> Result<Option<Answer>, Error> {
    let mut given = ["deny", "redirect", "reply"].into_iter().filter_map(|key| rule.get(key));
    if let Some(second) = given.nth(1) {
        return Err(second.key_error("a rule has only one of deny, redirect and reply"));
    }
    let location = rule.one("redirect", |text| {
        let template = Template::parse(text, scope)?;
        template.check_link().map(|()| template)
    })?;
    let status = rule.one("redirect-status", |text| match status(text) {
        Ok(status) if matches!(status.as_u16(), 301..=303 | 307 | 308) => Ok(status),
        _ => Err("write 301, 302, 303, 307 or 308".into()),
    })?;
    match (location, rule.get("redirect-status")) {
        (Some(location), _) => {
            Ok(Some(Answer::Redirect { status: status.unwrap_or(StatusCode::FOUND), location }))
        }
        (None, Some(stray)) => Err(stray.key_error("redirect-status needs a redirect")),
        (None, None) => {
            rule.get("reply").map(|it| page(it, scope, read_file).map(Answer::Fixed)).transpose()
        }
    }
}

fn status(text: &str) -> Result<StatusCode, String> {
    let status = text.parse::<StatusCode>().ok();
    let status =
        status.filter(|it| matches!(it.as_u16(), 200..=599) && !matches!(it.as_u16(), 206 | 304));
    status.ok_or_else(|| "write a status from 200 to 599, other than 206 and 304".into())
}

pub(super) fn page(
    value: Value<'_>,
    scope: Scope<'_>,
    read_file: ReadFile<'_>,
) -> Result<Page, Error> {
    let shape =
        format!("write {} = {{ file = \"page.html\" }}, or {{ body = \"text\" }}", value.key);
    let table = value.table().map_err(|_| value.invalid(&shape))?;
    let keys = ["status", "content-type", "body", "file"];
    table.check_keys(&keys, "a page takes status, content-type, and body or file")?;
    let file = table.one("file", |name| Ok(name.to_owned()))?;
    let content_type = table.one("content-type", header_value)?;
    let content_type =
        content_type.unwrap_or_else(|| file.as_deref().map_or(PLAIN_TEXT, type_of_file).into());
    let from_file = |name: &str| match read_file(name)? {
        bytes if bytes.len() > LARGEST_PAGE => Err("the file is larger than 1 MiB".into()),
        bytes => match String::from_utf8(bytes) {
            Ok(text) => Template::parse(&text, scope),
            Err(binary) => Ok(Template::literal(binary.into_bytes())),
        },
    };
    let body = match (table.get("body"), table.get("file")) {
        (Some(_), Some(file)) => return Err(file.key_error("give a body or a file, and not both")),
        (Some(body), None) => body.one(|text| Template::parse(text, scope))?,
        (None, Some(file)) => file.one(from_file)?,
        (None, None) => Template::literal(Vec::new()),
    };
    let status = table.one("status", status)?;
    if let Some(given) = table.get("body").or(table.get("file"))
        && status.is_some_and(|it| matches!(it.as_u16(), 204 | 205))
    {
        return Err(given.key_error("a reply with this status has no body"));
    }
    Ok(Page { status, content_type, body })
}

fn type_of_file(name: &str) -> &'static str {
    match name.rsplit('.').next().unwrap_or_default().to_ascii_lowercase().as_str() {
        "html" | "htm" => "text/html; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "js" => "text/javascript; charset=utf-8",
        "json" => "application/json",
        "xml" => "application/xml",
        "svg" => "image/svg+xml",
        "png" => "image/png",
        "gif" => "image/gif",
        "jpg" | "jpeg" => "image/jpeg",
        "ico" => "image/x-icon",
        _ => PLAIN_TEXT,
    }
}
