//! The access log. A request adds its line to a buffer, and a thread writes the buffer out. If the
//! disk falls behind, lines are dropped and counted: a request never waits for it.

use std::fmt::Write as _;
use std::fs::OpenOptions;
use std::io::{self, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, UNIX_EPOCH};

use larder_http::secrets::redact;
use larder_http::syntax::format_date;
use larder_http::{Field, RequestHead, StatusCode, raw_bytes};
use larder_rules::Time;
use parking_lot::{Condvar, Mutex};

use crate::base::Outcome;

const MAX_BUFFERED: usize = 4 << 20;
/// Lines gather for this long, so that a busy proxy makes few writes.
const BATCH_INTERVAL: Duration = Duration::from_millis(10);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Combined,
    Json,
}

pub struct AccessLog {
    format: LogFormat,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    work: Condvar,
    written: Condvar,
}

#[derive(Default)]
struct State {
    lines: Vec<u8>,
    dropped: u64,
    writing: bool,
    reopen: bool,
    closed: bool,
}

/// What is logged of a request, taken when it arrives.
pub struct Entry {
    client: IpAddr,
    time: Time,
    began: Instant,
    pub user: Option<String>,
    /// The full URL, once it is known.
    pub(crate) url: Option<String>,
    line: Option<RequestLine>,
    referer: Option<Vec<u8>>,
    user_agent: Option<Vec<u8>>,
}

struct RequestLine {
    method: String,
    /// With secrets redacted.
    target: String,
    protocol: &'static str,
}

impl Entry {
    /// A request that could not be parsed has no head.
    pub(crate) fn new(client: IpAddr, time: Time, head: Option<&RequestHead>) -> Box<Self> {
        let field = |field| head.and_then(|head| head.headers.get(field)).map(Vec::from);
        Box::new(Self {
            client,
            time,
            began: Instant::now(),
            user: None,
            url: None,
            line: head.map(|head| RequestLine {
                method: head.method.to_string(),
                target: redact(&head.target).into_owned(),
                protocol: head.version.name(),
            }),
            referer: field(Field::Referer)
                .map(|link| redact(&String::from_utf8_lossy(&link)).into_owned().into()),
            user_agent: field(Field::UserAgent),
        })
    }

    /// The entry for an RPC call, which is logged as a GET.
    pub fn of_call(client: IpAddr, time: Time, url: &str, protocol: &'static str) -> Box<Self> {
        let mut entry = Self::new(client, time, None);
        entry.line =
            Some(RequestLine { method: "GET".into(), target: redact(url).into_owned(), protocol });
        entry
    }

    fn combined(&self, status: StatusCode, bytes: u64, outcome: &Outcome) -> String {
        let date = format_date(self.time.seconds());
        let part = |range| date.get(range).unwrap_or_default();
        let request = self.line.as_ref().map(|RequestLine { method, target, protocol }| {
            format!("{method} {target} {protocol}")
        });
        format!(
            "{} - {} [{}/{}/{}:{} +0000] \"{}\" {} {bytes} \"{}\" \"{}\" {} \"{}\"\n",
            self.client,
            escape(self.user.as_deref().map(str::as_bytes)).replace(' ', "\\x20"),
            part(5..7),
            part(8..11),
            part(12..16),
            part(17..25),
            escape(request.as_deref().map(raw_bytes::to_wire).as_deref()),
            status.as_str(),
            escape(self.referer.as_deref()),
            escape(self.user_agent.as_deref()),
            outcome.source.name(),
            outcome.cache_status(status),
        )
    }

    fn json(&self, status: StatusCode, bytes: u64, outcome: &Outcome) -> String {
        let time =
            humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(self.time.0));
        let line = self.line.as_ref();
        let url = self.url.as_ref().or(line.map(|line| &line.target));
        let object = serde_json::json!({
            "time": time.to_string(),
            "client": self.client.to_string(),
            "user": self.user,
            "method": line.map(|line| &line.method),
            "url": url.map(|url| raw_bytes::percent_encoded(url)),
            "protocol": line.map(|line| line.protocol),
            "status": status.as_u16(),
            "bytes": bytes,
            "duration_ms": self.began.elapsed().as_micros() as f64 / 1000.0,
            "outcome": outcome.source.name(),
            "cache_status": outcome.cache_status(status),
            "referer": self.referer.as_deref().map(String::from_utf8_lossy),
            "user_agent": self.user_agent.as_deref().map(String::from_utf8_lossy),
        });
        format!("{object}\n")
    }
}

/// Escapes as nginx does, so that no client can end a field or a line, or send escape codes to a terminal.
fn escape(text: Option<&[u8]>) -> String {
    let mut escaped = String::new();
    for &byte in text.unwrap_or(b"-") {
        match byte {
            b' '..=b'~' if !matches!(byte, b'"' | b'\\') => escaped.push(byte.into()),
            _ => _ = write!(escaped, "\\x{byte:02X}"),
        }
    }
    escaped
}

impl AccessLog {
    /// Appends to the file at `path`; `-` is standard output.
    pub fn open(path: &Path, format: LogFormat) -> io::Result<Self> {
        let shared = Arc::new(Shared::default());
        let file = open(path)?;
        let path = path.to_owned();
        let writer = Arc::clone(&shared);
        std::thread::Builder::new()
            .name("access-log".into())
            .spawn(move || writer.write_loop(file, path))?;
        Ok(Self { format, shared })
    }

    pub(crate) fn record(&self, entry: &Entry, status: StatusCode, bytes: u64, outcome: &Outcome) {
        let line = match self.format {
            LogFormat::Combined => entry.combined(status, bytes, outcome),
            LogFormat::Json => entry.json(status, bytes, outcome),
        };
        self.change(|state| match state.lines.len() + line.len() {
            ..=MAX_BUFFERED => state.lines.extend_from_slice(line.as_bytes()),
            _ => state.dropped += 1,
        });
    }

    /// Opens the path anew, for when the file has been moved away.
    pub fn reopen(&self) {
        self.change(|state| state.reopen = true);
    }

    /// Waits a short while for the lines so far to be written.
    pub fn flush(&self) {
        let busy = |state: &mut State| state.writing || state.reopen || !state.lines.is_empty();
        self.shared.written.wait_while_for(&mut self.shared.state.lock(), busy, FLUSH_TIMEOUT);
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.shared.state.lock());
        self.shared.work.notify_one();
    }
}

impl Drop for AccessLog {
    fn drop(&mut self) {
        self.change(|state| state.closed = true);
    }
}

fn open(path: &Path) -> io::Result<Box<dyn Write + Send>> {
    if path == Path::new("-") {
        return Ok(Box::new(io::stdout()));
    }
    Ok(Box::new(OpenOptions::new().create(true).append(true).open(path)?))
}

impl Shared {
    fn write_loop(&self, mut file: Box<dyn Write + Send>, path: PathBuf) {
        let mut lines = Vec::new();
        let mut failing = false;
        let name = path.display();
        loop {
            let mut state = self.state.lock();
            state.writing = false;
            self.written.notify_all();
            self.work.wait_while(&mut state, |s| s.lines.is_empty() && !s.reopen && !s.closed);
            if state.closed && state.lines.is_empty() {
                return;
            }
            std::mem::swap(&mut state.lines, &mut lines);
            let dropped = std::mem::take(&mut state.dropped);
            let reopen = std::mem::take(&mut state.reopen);
            state.writing = true;
            drop(state);

            match reopen.then(|| open(&path)) {
                Some(Ok(reopened)) => file = reopened,
                Some(Err(error)) => {
                    tracing::warn!("cannot reopen {name}, so the old file stays in use: {error}")
                }
                None => {}
            }
            let result = file.write_all(&lines).and_then(|()| file.flush());
            if let Err(error) = &result
                && !failing
            {
                tracing::warn!(
                    "cannot write to the access log {name}, and lines are lost: {error}"
                );
            } else if dropped > 0 {
                tracing::warn!(
                    "the access log {name} fell behind, and {dropped} lines were dropped"
                );
            }
            failing = result.is_err();
            lines.clear();
            std::thread::sleep(BATCH_INTERVAL);
        }
    }
}
