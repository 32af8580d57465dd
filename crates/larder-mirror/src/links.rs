//! Finds and replaces the links to packages in an index, as it streams by. An index can have a
//! hundred megabytes, so it is never parsed whole.

use std::io::Write;
use std::sync::LazyLock;

use flate2::write::MultiGzDecoder;
use larder_http::{Field, ResponseHead, StatusCode, Url};
use regex::bytes::{Captures, Regex};

use crate::plausible::{is_labelled, without_padding};
use crate::{Kind, Opening};

/// A longer link may be missed, and then stays as it is.
const LONGEST_LINK: usize = 16 * 1024;
/// This much gzip becomes a megabyte at most.
const GZIP_STEP: usize = 1024;

type Pattern = LazyLock<Option<Regex>>;

/// In each, the last group is a link with its quotes. The opening of a JSON key cannot be within a string.
static HTML: Pattern = LazyLock::new(|| {
    Regex::new(r#"(?i-u)<(?:a|(base))\s(?:(?:[^"'>]|"[^"]*"|'[^']*')*?\s)?href\s*=\s*("[^"]*"|'[^']*'|[^\s"'>]+)"#).ok()
});
static SIGN_IN: Pattern = LazyLock::new(|| {
    Regex::new(
        r#"(?i-u)<form[\s>]|type\s*=\s*["']?password|<title>[^<]*(?:sign|log)[ -]?(?:in|on)\b"#,
    )
    .ok()
});
static PACKAGE_LINK: Pattern =
    LazyLock::new(|| Regex::new(r"(?i-u)href\s*=[^>]*\.(?:whl|egg|zip|tar|tgz)\b").ok());
static PYPI_JSON: Pattern = LazyLock::new(|| json_member("url"));
static NPM_JSON: Pattern = LazyLock::new(|| json_member("tarball"));

fn json_member(key: &str) -> Option<Regex> {
    Regex::new(&format!(r#"(?-u)[{{,]\s*"{key}"\s*:\s*("(?:[^"\\]|\\.)*")"#)).ok()
}

/// What the reply's `Content-Type` says.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Label {
    Html,
    /// JSON, nothing, or one of the types that servers give to what they do not know.
    Vague,
    NoIndex,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Html,
    Json,
    /// A file, an error or a sign-in page, which is passed on as it is.
    NoIndex,
}

impl Label {
    fn of(head: &ResponseHead) -> Self {
        let headers = &head.headers;
        if head.status != StatusCode::OK {
            Self::NoIndex
        } else if is_labelled(headers, "html") {
            Self::Html
        } else if !headers.has(Field::ContentType)
            || ["json", "text/plain", "octet-stream"].iter().any(|word| is_labelled(headers, word))
        {
            Self::Vague
        } else {
            Self::NoIndex
        }
    }
}

impl Form {
    /// `None` while there is only white space.
    fn of(kind: Kind, label: Label, text: &[u8]) -> Option<Self> {
        let first = *without_padding(text).first()?;
        let has =
            |pattern: &Pattern| pattern.as_ref().is_some_and(|pattern| pattern.is_match(text));
        let is_sign_in = || has(&SIGN_IN) && !has(&PACKAGE_LINK);
        Some(match first {
            _ if label == Label::NoIndex || text.contains(&0) => Self::NoIndex,
            b'{' => Self::Json,
            _ if kind == Kind::Npm || is_sign_in() => Self::NoIndex,
            b'<' => Self::Html,
            _ if label == Label::Html => Self::Html,
            _ => Self::NoIndex,
        })
    }
}

pub struct Rewriter {
    kind: Kind,
    /// What relative links are relative to.
    base: Url,
    label: Label,
    /// Known from the first bytes, since servers label JSON as anything.
    form: Option<Form>,
    gzip: Option<MultiGzDecoder<Vec<u8>>>,
    /// Text in which a link may not have ended yet.
    held: Vec<u8>,
}

impl Rewriter {
    /// For the reply from `url` that has this head.
    pub fn new(kind: Kind, url: &Url, head: &ResponseHead) -> Result<Self, String> {
        let headers = &head.headers;
        let gzip =
            match headers.get(Field::ContentEncoding).map(<[u8]>::to_ascii_lowercase).as_deref() {
                None | Some(b"identity" | b"") => None,
                Some(b"gzip" | b"x-gzip") => Some(MultiGzDecoder::new(Vec::new())),
                Some(other) => {
                    return Err(format!("it is coded as {}, unasked", other.escape_ascii()));
                }
            };
        let moved = headers.get(Field::ContentLocation).and_then(|link| url.join(link));
        Ok(Self {
            kind,
            base: moved.unwrap_or_else(|| url.clone()),
            label: Label::of(head),
            form: None,
            gzip,
            held: Vec::new(),
        })
    }

    /// Whether a body that begins with these bytes will come out just as it goes in.
    pub fn leaves_unchanged(&mut self, Opening { bytes, length }: Opening<'_>) -> bool {
        // The start of a page may have a form, and its links to packages only come later.
        let is_telling = length == Some(bytes.len() as u64)
            || bytes.contains(&0)
            || self.label == Label::NoIndex;
        let form =
            Form::of(self.kind, self.label, bytes).filter(|_| is_telling && self.gzip.is_none());
        self.form = form.filter(|form| *form == Form::NoIndex);
        self.form.is_some()
    }

    /// Takes some of `input`, and gives how much, with the text that is ready. `replace` gets each link.
    pub fn push(
        &mut self,
        input: &[u8],
        replace: &mut dyn FnMut(&Url) -> Option<String>,
    ) -> Result<(usize, Vec<u8>), String> {
        let mut taken = 0;
        match &mut self.gzip {
            Some(gzip) => {
                for step in input.chunks(GZIP_STEP) {
                    gzip.write_all(step).and_then(|()| gzip.flush()).map_err(damaged)?;
                    taken += step.len();
                    self.held.append(gzip.get_mut());
                    if self.held.len() > 8 * LONGEST_LINK {
                        break;
                    }
                }
            }
            None => {
                taken = input.len();
                self.held.extend_from_slice(input);
            }
        }
        // Searching for every few bytes would search the held ones again and again.
        let settled = self.held.len().checked_sub(LONGEST_LINK).filter(|&it| it >= LONGEST_LINK);
        Ok((taken, settled.map(|settled| self.release(settled, replace)).unwrap_or_default()))
    }

    /// The rest of the text.
    pub fn finish(
        &mut self,
        replace: &mut dyn FnMut(&Url) -> Option<String>,
    ) -> Result<Vec<u8>, String> {
        if let Some(gzip) = self.gzip.take() {
            self.held.extend(gzip.finish().map_err(damaged)?);
        }
        Ok(self.release(self.held.len(), replace))
    }

    /// Gives the text up to `settled`, and on to the end of a link that begins before that.
    fn release(
        &mut self,
        settled: usize,
        replace: &mut dyn FnMut(&Url) -> Option<String>,
    ) -> Vec<u8> {
        let mut held = std::mem::take(&mut self.held);
        self.form = self.form.or_else(|| Form::of(self.kind, self.label, &held));
        let pattern = match self.form {
            Some(Form::Json) if self.kind == Kind::Npm => &NPM_JSON,
            Some(Form::Json) => &PYPI_JSON,
            Some(Form::Html) => &HTML,
            Some(Form::NoIndex) | None => return held,
        };
        let (mut out, mut copied, mut end) = (Vec::with_capacity(held.len()), 0, settled);
        for found in pattern.iter().flat_map(|pattern| pattern.captures_iter(&held)) {
            let Some(link) = found.get(found.len() - 1) else { continue };
            if found.get_match().start() >= settled {
                break;
            }
            end = end.max(link.end());
            if let Some(text) = self.rewrite(&found, link.as_bytes(), replace) {
                out.extend_from_slice(&held[copied..link.start()]);
                out.extend_from_slice(text.as_bytes());
                copied = link.end();
            }
        }
        out.extend_from_slice(&held[copied..end]);
        held.drain(..end);
        self.held = held;
        out
    }

    fn rewrite(
        &mut self,
        found: &Captures<'_>,
        quoted: &[u8],
        replace: &mut dyn FnMut(&Url) -> Option<String>,
    ) -> Option<String> {
        let is_html = found.len() > 2;
        let link: String = match is_html {
            true => unescape(str::from_utf8(quoted).ok()?.trim_matches(['"', '\'']).trim()),
            false => serde_json::from_slice(quoted).ok()?,
        };
        let (target, fragment) = link.split_at(link.find('#').unwrap_or(link.len()));
        let url =
            self.base.join(target.replace(' ', "%20").as_bytes()).filter(|_| !target.is_empty())?;
        if is_html && found.get(1).is_some() {
            self.base = url;
            return None;
        } else if self.kind == Kind::Npm && !is_rooted(target) {
            // A dependency, a script or a program may be named `tarball` too.
            return None;
        }
        // The client's base is not the upstream's, so a link that is not replaced is made whole.
        let link = replace(&url).unwrap_or_else(|| url.to_string()) + fragment;
        match is_html {
            true => Some(format!(
                "\"{}\"",
                ENTITIES.iter().fold(link, |text, (entity, c)| text.replace(*c, entity))
            )),
            false => serde_json::to_string(&link).ok(),
        }
    }
}

fn is_rooted(link: &str) -> bool {
    link.starts_with('/') || link.parse::<Url>().is_ok()
}

const ENTITIES: [(&str, char); 5] =
    [("&amp;", '&'), ("&quot;", '"'), ("&lt;", '<'), ("&gt;", '>'), ("&#39;", '\'')];

fn unescape(text: &str) -> String {
    let mut pieces = text.split('&');
    let mut plain = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        match piece.split_once(';').and_then(|(name, rest)| Some((entity(name)?, rest))) {
            Some((character, rest)) => plain.extend([character].into_iter().chain(rest.chars())),
            None => plain.extend(["&", piece]),
        }
    }
    plain
}

fn entity(name: &str) -> Option<char> {
    let Some(number) = name.strip_prefix('#') else {
        return ENTITIES
            .iter()
            .find(|(known, _)| known.trim_matches(['&', ';']) == name)
            .map(|it| it.1);
    };
    let (digits, radix) = number.strip_prefix(['x', 'X']).map_or((number, 10), |hex| (hex, 16));
    char::from_u32(u32::from_str_radix(digits, radix).ok()?)
}

fn damaged(error: std::io::Error) -> String {
    format!("its gzip is damaged: {error}")
}
