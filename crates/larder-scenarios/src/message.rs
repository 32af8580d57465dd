use std::fmt;

/// A request or a reply, as it was received.
#[derive(Clone, Default)]
pub struct Message {
    pub line: String,
    /// The first line as it came, which need not be UTF-8. HTTP/2 has none.
    pub raw_line: Vec<u8>,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    pub trailers: Vec<(String, String)>,
    /// Whether the body ended as its framing promised.
    pub is_whole: bool,
}

/// A reply's head, exactly as given.
pub fn head(status: u16, headers: &str) -> Vec<u8> {
    format_head(&format!("HTTP/1.1 {status} Status"), headers)
}

/// A whole reply, with its `Content-Length`.
pub fn reply(status: u16, headers: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    let body = body.as_ref();
    [&head(status, &format!("{headers}\nContent-Length: {}", body.len())), body].concat()
}

/// One chunk. An empty chunk ends the body.
pub fn chunk(data: impl AsRef<[u8]>) -> Vec<u8> {
    [format!("{:x}\r\n", data.as_ref().len()).as_bytes(), data.as_ref(), b"\r\n"].concat()
}

/// Pseudo-random bytes, so that a misplaced piece of a body fails a comparison.
pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut bytes);
    bytes
}

pub(crate) fn format_head(line: &str, headers: &str) -> Vec<u8> {
    let lines = [line].into_iter().chain(headers.lines().filter(|line| !line.is_empty()));
    (lines.collect::<Vec<_>>().join("\r\n") + "\r\n\r\n").into_bytes()
}

impl Message {
    pub fn status(&self) -> u16 {
        self.target().parse().unwrap_or_else(|_| panic!("not a reply: {self:?}"))
    }

    pub fn target(&self) -> &str {
        self.line.split(' ').nth(1).unwrap_or_default()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The values of every header with this name, joined by commas.
    pub fn header(&self, name: &str) -> Option<String> {
        let named = self.headers.iter().filter(|(known, _)| known.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.clone()).reduce(|all, next| format!("{all}, {next}"))
    }

    #[track_caller]
    pub fn is(&self, status: u16, body: impl AsRef<[u8]>) -> &Self {
        assert!(self.status() == status && self.body == body.as_ref() && self.is_whole, "{self:?}");
        self
    }

    /// Asserts that this is an error from larder itself, and that its text contains `cause`.
    #[track_caller]
    pub fn fails(&self, status: u16, cause: &str) -> &Self {
        assert!(
            self.status() == status && self.text().contains(cause),
            "no {status} {cause:?}: {self:?}"
        );
        assert!(self.cache_status().contains("detail="), "{self:?}");
        self.has("Content-Type", "text/plain; charset=utf-8")
    }

    #[track_caller]
    pub fn has(&self, name: &str, value: &str) -> &Self {
        assert_eq!(self.header(name).as_deref(), Some(value), "{name} of {self:?}");
        self
    }

    #[track_caller]
    pub fn trails(&self, name: &str, value: &str) -> &Self {
        let is_wanted =
            |(known, text): &(String, String)| known.eq_ignore_ascii_case(name) && text == value;
        assert!(self.trailers.iter().any(is_wanted), "trailers {:?} of {self:?}", self.trailers);
        self
    }

    #[track_caller]
    pub fn lacks(&self, name: &str) -> &Self {
        assert_eq!(self.header(name), None, "{name} of {self:?}");
        self
    }

    /// The parameters of the last cache's `Cache-Status`, apart from `ttl`, which changes with time.
    #[track_caller]
    pub fn cache_status(&self) -> String {
        let all =
            self.header("Cache-Status").unwrap_or_else(|| panic!("no Cache-Status: {self:?}"));
        let ours = all.rsplit(", ").next().and_then(|ours| ours.strip_prefix("larder; "));
        let parameters = ours.unwrap_or_else(|| panic!("not larder's: {all}")).split("; ");
        parameters.filter(|parameter| !parameter.starts_with("ttl=")).collect::<Vec<_>>().join("; ")
    }

    #[track_caller]
    pub fn cache(&self, parameters: &str) -> &Self {
        assert_eq!(self.cache_status(), parameters, "{self:?}");
        self
    }

    #[track_caller]
    pub fn hit(&self) -> &Self {
        self.cache("hit")
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "\n{:.200}", self.line)?;
        self.headers.iter().try_for_each(|(name, value)| writeln!(f, "{name}: {value:.200}"))?;
        let start = &self.body[..self.body.len().min(300)];
        let state = if self.is_whole { "whole" } else { "cut" };
        write!(f, "\n{} ({} bytes, {state})", start.escape_ascii(), self.body.len())
    }
}
