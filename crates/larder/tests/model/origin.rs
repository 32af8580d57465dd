//! The origins and parent proxies of a round. They answer as each resource's behaviour says, at an
//! uneven pace, and note it all in the history.

use std::collections::HashMap;
use std::net::{TcpListener, TcpStream};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, Scope};
use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use fastrand::Rng;
use httpdate::fmt_http_date;
use larder_scenarios::{CHUNKED, Message, Peer, chunk, encode, head, reply};

use crate::answer::{Answer, Caller, Role, Target};
use crate::behaviours::{Class, Selector, Validator};
use crate::checks::leaked_secret;
use crate::codings::accepts;
use crate::credentials::{Host, INTRUDER, USERS};
use crate::history::{Body, History};
use crate::report::Check;
use crate::request::{STEP_PREFIX, TEMPLATE_PREFIX};
use crate::resource::Resource;
use crate::setup::Setup;
use crate::site_rule::TAG_HEADER;

/// A reply's header that names the step for which the origin gave it, or last confirmed it.
pub(crate) const FETCHED_IN: &str = "X-Fetched-In";

/// Usually long enough for another fetch to overtake.
const STALL: Duration = Duration::from_millis(60);

pub(crate) struct Site<'a> {
    pub(crate) setup: &'a Setup,
    history: Mutex<History>,
    listeners: HashMap<Host, TcpListener>,
    is_closed: AtomicBool,
}

/// Closes the site when it is dropped, so that its threads end after a panic too.
pub(crate) struct OpenSite<'a>(&'a Site<'a>);

/// The bytes of a reply, and how they are sent.
struct Delivery {
    head: Vec<u8>,
    body: Vec<u8>,
    pace: Pace,
}

#[derive(Clone, Copy, Debug)]
enum Pace {
    Prompt,
    SlowHead(Duration),
    SlowBody(Duration),
    /// The connection closes in the middle of the body.
    Cut,
}

struct Connection<'a> {
    site: &'a Site<'a>,
    server: Host,
    random: Rng,
    /// Who has logged this connection in by NTLM. A parent's connection leads to several hosts.
    logins: HashMap<Host, &'static str>,
}

impl<'a> Site<'a> {
    pub(crate) fn new(setup: &'a Setup) -> Self {
        let hosts = Host::ORIGINS.into_iter().chain(Host::PARENTS);
        Self {
            setup,
            history: Mutex::new(History::new(&setup.resources)),
            listeners: hosts
                .map(|host| (host, TcpListener::bind("127.0.0.1:0").unwrap()))
                .collect(),
            is_closed: AtomicBool::new(false),
        }
    }

    pub(crate) fn open(&'a self, scope: &'a Scope<'a, '_>) -> OpenSite<'a> {
        for (&server, listener) in &self.listeners {
            let mut random = self.setup.random(100 + server as u64);
            let sockets = listener.incoming().flatten();
            scope.spawn(move || {
                for socket in sockets.take_while(|_| !self.is_closed.load(SeqCst)) {
                    let logins = HashMap::new();
                    let connection =
                        Connection { site: self, server, random: random.fork(), logins };
                    scope.spawn(move || connection.serve(socket.into()));
                }
            });
        }
        OpenSite(self)
    }

    pub(crate) fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap()
    }

    pub(crate) fn authority(&self, host: Host) -> String {
        format!("{}:{}", host.name(), self.listeners[&host].local_addr().unwrap().port())
    }

    pub(crate) fn url(&self, host: Host, path: &str) -> String {
        format!("http://{}{path}", self.authority(host))
    }

    fn links(&self) -> Vec<String> {
        let resources = self.setup.resources.iter();
        let linked = resources.filter(|it| it.behaviour.class == Class::LinkedPackage);
        linked.map(|it| self.url(Host::Files, &it.path)).collect()
    }
}

impl Drop for OpenSite<'_> {
    fn drop(&mut self) {
        self.0.is_closed.store(true, SeqCst);
        for listener in self.0.listeners.values() {
            drop(TcpStream::connect(listener.local_addr().unwrap()));
        }
    }
}

impl Connection<'_> {
    fn serve(mut self, mut peer: Peer) {
        while peer.try_head().is_some() {
            let request = peer.finish();
            let Some(Delivery { head, body, pace }) = self.handle(&request) else { return };
            let (first_half, second_half) = body.split_at(body.len() / 2);
            if let Pace::SlowHead(pause) = pace {
                thread::sleep(pause);
            }
            peer.send([&head, first_half].concat());
            match pace {
                Pace::SlowBody(pause) => thread::sleep(pause),
                Pace::Cut => return,
                Pace::Prompt | Pace::SlowHead(_) => {}
            }
            peer.send(second_half);
        }
    }

    /// None closes the connection without a reply.
    fn handle(&mut self, request: &Message) -> Option<Delivery> {
        let site = self.site;
        let (host, path) = self.locate(request.target());
        if path.starts_with(TEMPLATE_PREFIX) {
            return Some(Delivery::template(request));
        }
        let Some(resource) = site.setup.resources.iter().find(|it| it.path == path) else {
            return Some(Delivery::bodiless(404, Pace::Prompt));
        };
        let text = readable(request);
        let caller = self.caller(request, &text, host, resource);
        let history = &mut *site.history();
        if let Some(secret) = leaked_secret(&text, &[self.server, host]) {
            let problem =
                format!("step {}: {:?} has seen {secret} in\n{text}", caller.step, self.server);
            let owner = secret.split('-').nth(1).unwrap_or_default();
            let seen_by = if owner.ends_with("Parent") { self.server } else { host };
            let subject = format!("{owner}'s secret at {seen_by:?}");
            history.report_as(Check::LeakedCredential, subject, resource, &problem);
        }
        if !request.is_whole {
            return None;
        }
        if let Some(step) = history.steps.get_mut(&caller.step) {
            step.has_reached_origin = true;
        }
        if request.line.starts_with("PUT") {
            history.change(resource, &format!("the write of step {}", caller.step));
            // This leaves its client time to reset.
            return Some(Delivery::bodiless(200, Pace::SlowHead(self.pause())));
        }
        let will_stall = std::mem::take(&mut history.resources[resource.id].will_stall);
        let mut pace = match self.random.u8(..10) {
            0..3 if will_stall => Pace::SlowHead(STALL),
            _ if will_stall => Pace::SlowBody(STALL),
            0 => Pace::SlowHead(self.pause()),
            1 => Pace::SlowBody(self.pause()),
            _ => Pace::Prompt,
        };
        let outage = &mut history.resources[resource.id].outage;
        if *outage > 0 {
            *outage -= 1;
            history.record(Some(resource), format!("  {host:?} fails for step {}", caller.step));
            match self.random.u8(..5) {
                0..2 => return None,
                2..4 => return Some(Delivery::bodiless(503, pace)),
                _ => pace = Pace::Cut,
            }
        }
        Some(self.read(request, resource, &caller, pace, history))
    }

    fn pause(&mut self) -> Duration {
        Duration::from_millis(self.random.u64(2..15))
    }

    /// The origin and the path. A parent is given whole URLs, and answers for their origins.
    fn locate<'t>(&self, target: &'t str) -> (Host, &'t str) {
        let target = target.split('?').next().unwrap();
        let at = |host| Some((host, target.strip_prefix(&self.site.url(host, ""))?));
        let mut matches = Host::ORIGINS.into_iter().filter_map(at);
        matches.next().unwrap_or((self.server, target))
    }

    fn caller(&mut self, request: &Message, text: &str, host: Host, resource: &Resource) -> Caller {
        let mut users = USERS.into_iter().chain([INTRUDER]);
        let login = users.find(|user| text.contains(&host.secret(user)));
        if let Some(user) = login.filter(|_| text.contains("NTLM ")) {
            self.logins.insert(host, user);
        }
        let is_selected = resource.behaviour.selector.is_some_and(|selector| match selector {
            Selector::Header { name, value }
            | Selector::DroppableHeader { name, value }
            | Selector::KeyedHeader { name, value } => {
                request.header(name).as_deref() == Some(value)
            }
            Selector::Query { selected, .. } => request.target().contains(selected),
            Selector::StrippedParameter { name, value } => {
                request.target().contains(&format!("{name}={value}"))
            }
            Selector::StrippedCookie { name, value } | Selector::KeyedCookie { name, value } => {
                request.header("Cookie").is_some_and(|it| it.contains(&format!("{name}={value}")))
            }
        });
        let via = request.header("Via").unwrap_or_default();
        let step = via.split(", ").find_map(|it| it.strip_prefix(STEP_PREFIX)?.parse().ok());
        let login = login.or(self.logins.get(&host).copied());
        // Tick 0 is before everything, so a fetch for no step is never taken for the later of two.
        Caller { host, login, is_selected, step: step.unwrap_or(0) }
    }

    fn read(
        &mut self,
        request: &Message,
        resource: &Resource,
        caller: &Caller,
        pace: Pace,
        history: &mut History,
    ) -> Delivery {
        let answer = (resource.behaviour.answer)(caller);
        let state = &history.resources[resource.id];
        let version = state.version;
        let stamp = resource.stamp(version, &answer);
        let offered = request.header("Accept-Encoding");
        let coding = resource
            .origin_coding
            .filter(|it| accepts(offered.as_deref(), it) && answer.role == Role::Content);
        let validator = validator(resource, &answer, coding, version, state.modified);
        let body = Arc::clone(history.bodies.entry(stamp.clone()).or_insert_with(|| {
            let bytes = resource.body(&stamp, &answer, &self.site.links());
            let coded = resource.origin_coding.map(|coding| encode(coding, &bytes));
            let (host, answer) = (caller.host, answer.clone());
            Arc::new(Body { resource: resource.id, host, version, answer, bytes, coded })
        }));
        let content = coding.and(body.coded.as_ref()).unwrap_or(&body.bytes);

        let matches = |condition| {
            validator
                .as_ref()
                .is_some_and(|it| request.header(condition).as_ref() == Some(&it.value))
        };
        let is_unchanged = matches("If-None-Match") || matches("If-Modified-Since");
        let may_cut = answer.role == Role::Content
            && !(resource.behaviour.is_gzipped && coding.is_some())
            && (request.header("If-Range").is_none() || matches("If-Range"));
        let range = wanted_range(request, content.len()).filter(|_| may_cut);
        let is_head = request.line.starts_with("HEAD");

        let tag_header = if resource.site_rule.is_some() { TAG_HEADER } else { "Cache-Tag" };
        let mut headers = vec![
            format!("Date: {}", fmt_http_date(SystemTime::now())),
            format!("{FETCHED_IN}: {}", caller.step),
            format!("{tag_header}: {}", resource.cache_tag()),
            answer.headers_of_304.filter(|_| is_unchanged).unwrap_or(answer.headers).into(),
        ];
        headers.extend(validator.iter().map(|it| format!("{}: {}", it.name, it.value)));
        if resource.origin_coding.is_some() && !resource.behaviour.is_gzipped {
            headers.push("Vary: Accept-Encoding".into());
        }
        let (mut status, mut bytes) = (304, Vec::new());
        if !is_unchanged {
            headers.push(format!("Content-Type: {}", resource.media_type(answer.role)));
            headers.extend(coding.map(|coding| format!("Content-Encoding: {coding}")));
            if resource.is_template() {
                headers.push("Surrogate-Control: content=\"ESI/1.0\"".into());
            }
            headers.extend(self.location(resource, caller, answer.role));
            (status, bytes) = match range {
                Some(Range { start, end }) => {
                    let total = content.len();
                    headers.push(format!("Content-Range: bytes {start}-{}/{total}", end - 1));
                    (206, content[start..end].to_vec())
                }
                None => (answer.status(), content.clone()),
            };
            if status == 200 && !is_head && self.random.u8(..5) == 0 {
                headers.push(CHUNKED.into());
                bytes = [chunk(bytes), chunk("")].concat();
            } else {
                headers.push(format!("Content-Length: {}", bytes.len()));
            }
        }
        if is_head {
            bytes.clear();
        }

        let method = request.line.split(' ').next().unwrap();
        let Caller { host, step, .. } = caller;
        let text =
            format!("  {host:?} answers {method} for step {step}: {status} {stamp}, {pace:?}");
        let tick = history.record(Some(resource), text);
        history.resources[resource.id].last_given.insert(version, tick);
        Delivery { head: head(status, &headers.join("\n")), body: bytes, pace }
    }

    fn location(&self, resource: &Resource, caller: &Caller, role: Role) -> Option<String> {
        let Role::Redirect(target) = role else { return None };
        let file = self.site.url(Host::Files, &resource.path);
        Some(match target {
            Target::WithoutQuery => format!("Location: {}", resource.path),
            Target::FileHost => format!("Location: {file}"),
            Target::SignedLink => {
                format!("Location: {file}?sig={}", Host::Files.secret(caller.user()?))
            }
        })
    }
}

impl Delivery {
    fn bodiless(status: u16, pace: Pace) -> Self {
        Self { head: reply(status, "", ""), body: Vec::new(), pace }
    }

    /// A template for everyone, which includes the rest of its own URL.
    fn template(request: &Message) -> Self {
        let (_, src) = request.target().split_once(TEMPLATE_PREFIX).unwrap();
        let body = format!("<esi:include src=\"{src}\"/>").into_bytes();
        let headers = format!(
            "Cache-Control: public, max-age=3600\nSurrogate-Control: content=\"ESI/1.0\"\n\
             Content-Type: text/plain\nContent-Length: {}",
            body.len()
        );
        Self { head: head(200, &headers), body, pace: Pace::Prompt }
    }
}

struct Field {
    name: &'static str,
    value: String,
}

fn validator(
    resource: &Resource,
    answer: &Answer,
    coding: Option<&str>,
    version: u64,
    modified: SystemTime,
) -> Option<Field> {
    const LONG_AGO_SECONDS: u64 = 1_500_000_000;
    let coding = coding.filter(|_| !resource.behaviour.is_gzipped);
    let tag =
        |text| Field { name: "ETag", value: format!("\"{text}{}\"", coding.unwrap_or_default()) };
    let date = |time| Field { name: "Last-Modified", value: fmt_http_date(time) };
    match resource.validator {
        _ if answer.role != Role::Content => None,
        Validator::Absent => None,
        Validator::OwnTag => Some(tag(format!("{version}-{}-{}", answer.variant, answer.owner))),
        Validator::SharedTag => Some(tag(version.to_string())),
        Validator::OldDate => {
            Some(date(SystemTime::UNIX_EPOCH + Duration::from_secs(LONG_AGO_SECONDS + version)))
        }
        Validator::TrueDate => Some(date(modified)),
    }
}

fn wanted_range(request: &Message, length: usize) -> Option<Range<usize>> {
    let header = request.header("Range")?;
    let (first, last) = header.strip_prefix("bytes=")?.split_once('-')?;
    let end = if last.is_empty() { length } else { length.min(last.parse::<usize>().ok()? + 1) };
    Some(first.parse().ok()?..end).filter(|range| !range.is_empty())
}

/// A request's line, headers and trailers, with Basic passwords decoded.
fn readable(request: &Message) -> String {
    let fields = request.headers.iter().chain(&request.trailers).map(|(name, value)| {
        let decoded = value.strip_prefix("Basic ").and_then(|it| BASE64_STANDARD.decode(it).ok());
        format!(
            "{name}: {}",
            String::from_utf8_lossy(decoded.as_deref().unwrap_or(value.as_bytes()))
        )
    });
    [request.line.clone()].into_iter().chain(fields).collect::<Vec<_>>().join("\n")
}
