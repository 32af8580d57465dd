//! What every application's tests need: its servers, a larder in front, and visitors with cookies.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::process::Command;
use std::time::{Duration, Instant};

use larder_scenarios::{Client, Message};
use tempfile::NamedTempFile;

use crate::running::{Serving, Stopper};

pub(crate) const NO_RULES: &str = "";
pub(crate) const TTL_RULE: &str = "[[rule]]\nttl = '1h'";
/// A database or an interpreter can be slow to start on a busy machine.
const START_TIMEOUT: Duration = Duration::from_secs(60);

/// One of an application's processes. It is killed when this is dropped.
pub(crate) struct Server {
    process: Stopper,
    log: NamedTempFile,
}

impl Server {
    #[track_caller]
    pub(crate) fn start(command: &mut Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let writer = || log.as_file().try_clone().unwrap();
        let child = command.stdout(writer()).stderr(writer()).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Self { process: Stopper(child), log }
    }

    /// Waits for a whole line of output with this phrase, and gives the rest of that line.
    #[track_caller]
    pub(crate) fn says(&mut self, phrase: &str) -> String {
        let began = Instant::now();
        loop {
            let is_running = self.process.0.try_wait().unwrap().is_none();
            let log = fs::read_to_string(&self.log).unwrap();
            if let Some((_, after)) = log.split_once(phrase)
                && let Some((rest, _)) = after.split_once('\n')
            {
                return rest.into();
            }
            assert!(is_running && began.elapsed() < START_TIMEOUT, "no {phrase:?} in: {log}");
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// Waits for `php -S` to listen, and gives its URL.
    #[track_caller]
    pub(crate) fn php_url(&mut self) -> String {
        self.says("Development Server (").split(')').next().unwrap().into()
    }
}

/// A reverse proxy for the application at `origin`, with these rules in its configuration file.
pub(crate) fn larder_for(origin: &str, rules: &str) -> Serving {
    let mut config = NamedTempFile::new().unwrap();
    config.write_all(rules.as_bytes()).unwrap();
    Serving::with(&format!("--origin {origin} --keep-host --config {}", config.path().display()))
}

/// A reverse proxy with nothing but this preset, which takes purges from loopback.
pub(crate) fn larder_with_preset(origin: &str, preset: &str) -> Serving {
    Serving::with(&format!("--origin {origin} --preset {preset} --purge-from 127.0.0.1"))
}

/// Asks for a page as two strangers. The second must get a hit, which is returned.
#[track_caller]
pub(crate) fn shared_page(larder: &Client, target: &str) -> Message {
    let first = larder.get(target, "");
    let second = larder.get(target, "");
    second.hit().is(200, first.text());
    second
}

/// A form's `<input>` of this name, as `name=value` for a URL-encoded body.
#[track_caller]
pub(crate) fn form_field(page: &Message, name: &str) -> String {
    let html = page.text().replace('\'', "\"");
    let input = html.split('<').find(|tag| tag.contains(&format!(" name=\"{name}\"")));
    let value = input.and_then(|tag| tag.split_once(" value=\"")?.1.split('"').next());
    let value = value.unwrap_or_else(|| panic!("no {name} in {page:?}"));
    let encoded: String = value.bytes().map(|byte| format!("%{byte:02X}")).collect();
    format!("{name}={encoded}")
}

/// A browser at `site.test`. It sends back every cookie that it was given, whatever the cookie's path.
pub(crate) struct Visitor<'a> {
    larder: &'a Client,
    cookies: BTreeMap<String, String>,
}

impl<'a> Visitor<'a> {
    pub(crate) fn new(larder: &'a Client) -> Self {
        Self { larder, cookies: BTreeMap::new() }
    }

    #[track_caller]
    pub(crate) fn get(&mut self, target: &str) -> Message {
        let reply = self.larder.get(target, &self.cookie_header());
        self.store_cookies(&reply);
        reply
    }

    /// Posts a form, whose fields are URL-encoded.
    #[track_caller]
    pub(crate) fn submit(&mut self, target: &str, fields: &str) -> Message {
        let headers =
            format!("Content-Type: application/x-www-form-urlencoded\n{}", self.cookie_header());
        let reply = self.larder.send("POST", target, &headers, fields);
        self.store_cookies(&reply);
        reply
    }

    /// Asserts that this visitor's page has `words` and the page that strangers share does not,
    /// both before and after strangers have asked.
    #[track_caller]
    pub(crate) fn alone_sees(&mut self, target: &str, words: &str) {
        for _ in 0..2 {
            let own = self.get(target);
            assert!(own.text().contains(words), "no {words:?} at {target}: {own:?}");
            let shared = shared_page(self.larder, target);
            assert!(!shared.text().contains(words), "strangers see {words:?} at {target}");
        }
    }

    fn cookie_header(&self) -> String {
        let pairs: Vec<_> =
            self.cookies.iter().map(|(name, value)| format!("{name}={value}")).collect();
        if pairs.is_empty() { String::new() } else { format!("Cookie: {}", pairs.join("; ")) }
    }

    fn store_cookies(&mut self, reply: &Message) {
        for (header, cookie) in &reply.headers {
            if header.eq_ignore_ascii_case("Set-Cookie") {
                let (name, value) = cookie.split(';').next().unwrap().split_once('=').unwrap();
                self.cookies.insert(name.into(), value.into());
            }
        }
    }
}
