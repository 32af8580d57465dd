//! Text with `${variables}`. Each value is escaped for the place where the text goes.

use std::borrow::Cow;

use larder_http::{StatusCode, Url, raw_bytes};
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_encode};
use regex::bytes::Regex;

use crate::inputs::Inputs;
use crate::path::PathForms;
use crate::{RequestView, pairs, values};

/// The bytes that may not stand in a URL. A `%` may, since the text is a part of a URL already.
const NOT_IN_URL: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\').add(b'#');
const NOT_IN_PARAMETER: &AsciiSet = &NOT_IN_URL.add(b'&').add(b'=').add(b'+').add(b';');
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Where the variables' values come from.
#[derive(Clone, Copy)]
pub struct Variables<'a> {
    pub request: RequestView<'a>,
    /// The URL after a rewrite, which a rule may have matched in place of the request's own.
    pub rewritten: Option<&'a Url>,
    pub reply: Option<ReplyVariables>,
}

#[derive(Clone, Copy)]
pub struct ReplyVariables {
    pub status: StatusCode,
    pub cache: &'static str,
}

impl<'a> Variables<'a> {
    pub fn of(request: RequestView<'a>) -> Self {
        Self { request, rewritten: None, reply: None }
    }
}

/// The place that a rendered text is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Escape {
    /// Plain text, or a header's value, in which `Headers` lets nothing start a new line.
    None,
    Url,
    Markup,
    Json,
}

/// What a template may refer to.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    pub(crate) path_regexes: &'a [Regex],
    pub(crate) has_reply: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Template {
    parts: Vec<Part>,
    /// The rule's `if.path-regex`, if the text has a numbered variable.
    path_regexes: Vec<Regex>,
}

#[derive(Clone, Debug, PartialEq)]
enum Part {
    Text(Vec<u8>),
    Variable(Variable),
}

#[derive(Clone, Debug, PartialEq)]
enum Variable {
    Client,
    Method,
    Scheme,
    Host,
    Hostname,
    Path,
    Query,
    Url,
    Header(Box<str>),
    Cookie(Box<str>),
    Group(usize),
    Status,
    Cache,
}

const NAMED_VARIABLES: [(&str, Variable); 10] = [
    ("client", Variable::Client),
    ("method", Variable::Method),
    ("scheme", Variable::Scheme),
    ("host", Variable::Host),
    ("hostname", Variable::Hostname),
    ("path", Variable::Path),
    ("query", Variable::Query),
    ("url", Variable::Url),
    ("status", Variable::Status),
    ("cache", Variable::Cache),
];

impl Variable {
    fn parse(name: &str, scope: Scope<'_>) -> Result<Self, String> {
        let variable = match (name.split_once('.'), name.as_bytes()) {
            (Some(("header", header)), _) => Self::Header(values::header_name(header)?.into()),
            (Some(("cookie", cookie)), _) => Self::Cookie(values::cookie_name(cookie)?.into()),
            (_, &[digit @ b'1'..=b'9']) => Self::Group(usize::from(digit - b'0')),
            _ => match NAMED_VARIABLES.into_iter().find(|(known, _)| *known == name) {
                Some((_, variable)) => variable,
                None => {
                    let known = NAMED_VARIABLES.map(|(known, _)| known);
                    let hint = values::suggestion(name, known.into_iter());
                    let name: String = name.escape_debug().take(40).collect();
                    return Err(format!(
                        "there is no variable '{name}': {hint}for a plain ${{, write $${{"
                    ));
                }
            },
        };
        match variable {
            Self::Group(n) if !scope.path_regexes.iter().any(|it| it.captures_len() > n) => {
                Err(format!("${{{n}}} needs an if.path-regex that has this many (groups)"))
            }
            Self::Status | Self::Cache if !scope.has_reply => {
                Err(format!("${{{name}}} is known only in response headers and error pages"))
            }
            variable => Ok(variable),
        }
    }

    fn may_choose_host(&self) -> bool {
        matches!(self, Self::Scheme | Self::Host | Self::Hostname | Self::Url)
    }
}

impl Template {
    pub(crate) fn parse(mut rest: &str, scope: Scope<'_>) -> Result<Self, String> {
        let mut parts = Vec::new();
        while let Some((before, after)) = rest.split_once("${") {
            if let Some(before) = before.strip_suffix('$') {
                parts.push(Part::Text([before, "${"].concat().into()));
                rest = after;
                continue;
            }
            let (name, after) = after.split_once('}').ok_or("a ${ has no } after it")?;
            parts.push(Part::Text(before.into()));
            parts.push(Part::Variable(Variable::parse(name, scope)?));
            rest = after;
        }
        parts.push(Part::Text(rest.into()));
        parts.retain(|part| !matches!(part, Part::Text(text) if text.is_empty()));
        let has_group = parts.iter().any(|it| matches!(it, Part::Variable(Variable::Group(_))));
        let path_regexes = if has_group { scope.path_regexes.to_vec() } else { Vec::new() };
        Ok(Self { parts, path_regexes })
    }

    pub(crate) fn literal(bytes: Vec<u8>) -> Self {
        Self { parts: vec![Part::Text(bytes)], path_regexes: Vec::new() }
    }

    /// Whether the text has anything from the request.
    pub(crate) fn reads_request(&self) -> bool {
        self.parts.iter().any(|part| {
            !matches!(part, Part::Text(_) | Part::Variable(Variable::Status | Variable::Cache))
        })
    }

    pub(crate) fn note_inputs(&self, inputs: &mut Inputs) {
        for part in &self.parts {
            match part {
                Part::Variable(Variable::Header(name)) => inputs.add_header(name),
                Part::Variable(Variable::Cookie(_)) => inputs.add_header("Cookie"),
                Part::Variable(Variable::Client) => inputs.has_others = true,
                _ => {}
            }
        }
    }

    /// The text before the first variable, as it stands in a link.
    pub(crate) fn literal_start(&self) -> String {
        match self.parts.first() {
            Some(Part::Text(text)) => percent_encode(text, NOT_IN_URL).collect(),
            _ => "/".into(),
        }
    }

    pub(crate) fn has_client_address(&self) -> bool {
        self.parts.contains(&Part::Variable(Variable::Client))
    }

    pub(crate) fn render(&self, variables: &Variables<'_>, escape: Escape) -> Vec<u8> {
        let mut out = Vec::new();
        for part in &self.parts {
            match part {
                Part::Text(text) if escape == Escape::Url => {
                    const NOT_IN_LINK: &AsciiSet = &NOT_IN_URL.remove(b'#');
                    push_encoded(text, NOT_IN_LINK, &mut out);
                }
                Part::Text(text) => out.extend_from_slice(text),
                Part::Variable(variable) => {
                    let value = self.value(variable, variables);
                    match escape {
                        Escape::None => out.extend_from_slice(&value),
                        Escape::Url => push_for_url(variable, &value, &mut out),
                        Escape::Markup | Escape::Json => {
                            push_for_document(&value, escape, &mut out)
                        }
                    }
                }
            }
        }
        out
    }

    fn value<'a>(&self, variable: &Variable, variables: &Variables<'a>) -> Cow<'a, [u8]> {
        let RequestView { method, url, headers, client, .. } = variables.request;
        let as_sent = |text: &str| raw_bytes::percent_encoded(text).as_bytes().to_vec().into();
        match variable {
            Variable::Client => client.to_string().into_bytes().into(),
            Variable::Method => method.as_str().as_bytes().into(),
            Variable::Scheme => url.scheme().name().as_bytes().into(),
            Variable::Host => url.host_and_port().as_bytes().into(),
            Variable::Hostname => url.host().as_bytes().into(),
            Variable::Path => as_sent(url.path()),
            Variable::Query => as_sent(&url.path_and_query()[url.path().len()..]),
            Variable::Url => as_sent(url.as_str()),
            Variable::Header(name) => {
                headers.named(name.as_bytes()).collect::<Vec<_>>().join(&b", "[..]).into()
            }
            Variable::Cookie(name) => {
                let cookie = pairs::cookies(headers).find(|it| it.name() == name.as_bytes());
                cookie.map(|it| it.value()).unwrap_or_default().into()
            }
            Variable::Group(number) => {
                let mut urls = [url].into_iter().chain(variables.rewritten);
                urls.find_map(|url| self.group(url, *number)).unwrap_or_default().into()
            }
            Variable::Status => variables
                .reply
                .map(|it| it.status.as_str().as_bytes().to_vec())
                .unwrap_or_default()
                .into(),
            Variable::Cache => variables.reply.map_or("", |it| it.cache).as_bytes().into(),
        }
    }

    /// `None` if no expression matches the URL's path.
    fn group(&self, url: &Url, number: usize) -> Option<Vec<u8>> {
        let path = PathForms::of(url).normal;
        let groups = self.path_regexes.iter().find_map(|it| it.captures(path.as_bytes()))?;
        Some(groups.get(number).map(|it| it.as_bytes().to_vec()).unwrap_or_default())
    }

    /// Checks that the text is a path, or an `http` or `https` URL whose host no path or header can choose.
    pub(crate) fn check_link(&self) -> Result<(), String> {
        let has_open_host = self.parts.windows(2).any(|pair| {
            matches!(pair, [Part::Text(text), Part::Variable(next)]
                if text.ends_with(b"//") && !next.may_choose_host())
        });
        if has_open_host {
            Err("only ${host} or ${hostname} may choose the host".into())
        } else if self.is_path() || self.is_absolute() {
            Ok(())
        } else {
            Err("begin it with /, http://, https:// or ${scheme}://".into())
        }
    }

    pub(crate) fn is_path(&self) -> bool {
        match self.parts.first() {
            Some(Part::Text(text)) => text.starts_with(b"/") && !text.starts_with(b"//"),
            Some(Part::Variable(variable)) => {
                matches!(variable, Variable::Path | Variable::Group(_))
            }
            None => false,
        }
    }

    fn is_absolute(&self) -> bool {
        match &self.parts[..] {
            [Part::Text(text), ..] => text.starts_with(b"http://") || text.starts_with(b"https://"),
            [Part::Variable(Variable::Scheme), Part::Text(text), ..] => text.starts_with(b"://"),
            [Part::Variable(Variable::Url), ..] => true,
            _ => false,
        }
    }

    /// Renders a text that has passed [`Self::check_link`].
    pub(crate) fn render_link(&self, variables: &Variables<'_>) -> String {
        let link = self.render(variables, Escape::Url);
        let link = String::from_utf8_lossy(&link);
        // A browser would take a path that begins with two slashes for a host.
        if self.is_path() { format!("/{}", link.trim_start_matches('/')) } else { link.into() }
    }
}

fn push_encoded(text: &[u8], set: &'static AsciiSet, out: &mut Vec<u8>) {
    out.extend(percent_encode(text, set).flat_map(str::bytes));
}

/// `out` is the URL so far.
fn push_for_url(variable: &Variable, value: &[u8], out: &mut Vec<u8>) {
    let is_in_query = out.contains(&b'?');
    let has_path = out.starts_with(b"/") || out.iter().filter(|&&byte| byte == b'/').count() > 2;
    let begins_path =
        matches!(variable, Variable::Path | Variable::Group(_)) && value.starts_with(b"/");
    if !has_path && !is_in_query && !begins_path && !variable.may_choose_host() {
        out.push(b'/');
    }
    match variable {
        Variable::Query if is_in_query && !value.is_empty() => {
            out.push(b'&');
            push_encoded(&value[1..], NOT_IN_URL, out);
        }
        Variable::Group(_) if is_in_query => push_encoded(value, NOT_IN_PARAMETER, out),
        Variable::Header(_) | Variable::Cookie(_) => push_encoded(value, RESERVED, out),
        _ if is_in_query => push_encoded(value, RESERVED, out),
        _ => push_encoded(value, NOT_IN_URL, out),
    }
}

fn push_for_document(value: &[u8], escape: Escape, out: &mut Vec<u8>) {
    for character in String::from_utf8_lossy(value).chars() {
        let code = u32::from(character);
        let is_special = character.is_control() || "<>&\"'`\\".contains(character);
        let text = match escape {
            Escape::Json if is_special => format!("\\u{code:04x}"),
            _ if is_special => format!("&#{code};"),
            _ => character.into(),
        };
        out.extend_from_slice(text.as_bytes());
    }
}
