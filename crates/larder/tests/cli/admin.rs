//! The admin listener's flags, the commands that ask it, and reloading.

use std::fs;
use std::io::Write;
use std::process::Stdio;

use larder_scenarios::*;

use crate::running::{Serving, larder, output, program, refuses, text};

fn site() -> Origin {
    Origin::with(|asked, _| match asked.target() {
        "/private" => reply(200, "Cache-Control: private", ""),
        _ => reply(200, &format!("{FRESH}\nCache-Tag: t\nVary: Accept"), noise(1000)),
    })
}

fn admin(proxy: &Serving) -> &str {
    proxy.greeting.split_once("admin   ").unwrap().1.lines().next().unwrap()
}

#[test]
fn commands_print_for_a_person_or_as_json() {
    let (origin, proxy) =
        (site(), Serving::with("--threads 1 --admin-token secret --purge-from 127.0.0.1"));
    let ask = |arguments: &str| {
        text(
            larder(&format!("{arguments} --admin {}", admin(&proxy)))
                .env("LARDER_ADMIN_TOKEN", "secret"),
        )
    };
    ["/a", "/a", "/b", "/c", "/d", "/e", "/private"]
        .iter()
        .for_each(|path| drop(proxy.get(&origin.url(path), "")));
    let stats = ask("stats");
    assert!(
        ["7 (hit 1, miss 6)", "14.3%", "private 1", "in 5 objects"]
            .iter()
            .all(|part| stats.contains(part)),
        "{stats}"
    );
    assert_eq!(ask("stats --json").parse::<serde_json::Value>().unwrap()["hits"], 1);
    assert!(ask(&format!("explain {}", origin.url("/private"))).contains("--force-ttl"));
    assert_eq!(
        ask(&format!("purge {} {}", origin.url("/a"), origin.url("/x"))),
        "purged 1 object\n"
    );
    assert_eq!(ask("purge --prefix /b"), "purged 1 object\n");
    proxy.start("PURGE", &origin.url("/c"), "").finish().is(200, "purged 1\n");
    assert_eq!(ask("purge --tag t"), "purged 2 objects\n");
    assert!(ask("advise").contains("too little traffic"));
    let mut client = proxy.connect();
    (0..1000)
        .for_each(|_| drop(client.send(Client::head_of("GET", &origin.url("/a"), "")).finish()));
    let advice = ask("advise");
    assert!(
        advice.starts_with("More memory would not help")
            && advice.contains("2 GiB")
            && advice.contains("s3fifo"),
        "{advice}"
    );

    refuses(&format!("stats --admin {}", admin(&proxy)), 1, &["--admin-token"]);
    refuses(
        &format!("purge ftp://a.test --admin {} --admin-token secret", admin(&proxy)),
        2,
        &["invalid url"],
    );
    refuses(&format!("stats --admin {}", proxy.address), 1, &["not larder's admin"]);
    refuses(
        &format!("stats --admin {}", DeadPort::refusing().address),
        1,
        &["refused", "larder serve"],
    );
    refuses("purge", 2, &["--prefix"]);
}

#[test]
fn taken_default_port_is_a_warning_and_a_chosen_one_an_error() {
    // If another program has the port, that does as well.
    let _holder = std::net::TcpListener::bind("127.0.0.1:3129");
    let proxy = Serving::with("--admin 127.0.0.1:3129");
    assert!(
        proxy.greeting.starts_with("warning: running without the dashboard"),
        "{}",
        proxy.greeting
    );
    proxy.get("/", "").fails(400, "forward proxy");
    refuses(&format!("serve --listen 0 --admin {}", proxy.address), 1, &["in use", "--admin"]);
    refuses("serve --admin 0.0.0.0:0", 2, &["--admin-token"]);
    assert!(!Serving::with("--admin off").greeting.contains("admin"));
    let quiet = Serving::with("--no-advice");
    assert!(text(&mut larder(&format!("advise --admin {}", admin(&quiet)))).contains("turned off"));
}

#[test]
fn sighup_applies_a_good_file_and_reports_a_bad_one() {
    let (origin, folder) = (site(), tempfile::tempdir().unwrap());
    let path = folder.path().join("larder.toml");
    fs::write(&path, "memory = '1MiB'").unwrap();
    let mut proxy = Serving::with(&format!("--config {}", path.display()));
    let mut client = proxy.connect();
    let mut get = || client.send(Client::head_of("GET", &origin.url("/a"), "")).finish();
    get();
    let mut reload = |contents: &str, said: &str| {
        fs::write(&path, contents).unwrap();
        proxy.signal("HUP");
        proxy.says(said);
    };
    reload("memory = '2MiB'\npolicy = 'lfu'\naccess-log = 'log'", "cache 2 MiB of memory, lfu");
    get().hit();
    eventually(|| fs::read_to_string(folder.path().join("log")).unwrap().contains(" hit "));
    reload("memroy = 0\ndeny-domain = '127.0.0.1'", "larder.toml:1:1: unknown key");
    reload("origin = 'http://site.test'", "reverse mode needs a restart");
    reload("threads = 7\ndeny-domain = '127.0.0.1'", "needs a restart");
    get().hit();
    reload("deny-domain = '127.0.0.1'\nadmin-token = 'new'", "has reloaded");
    get().fails(403, "--deny-domain");
    refuses(&format!("stats --admin {}", admin(&proxy)), 1, &["--admin-token"]);

    let check = format!("serve --check --config {} --listen {}", path.display(), proxy.address);
    assert_eq!(text(&mut larder(&check)), "the configuration is valid\n");
    refuses(&format!("{check} --access-log missing/log"), 2, &["missing"]);
    refuses(&format!("{check} --access-log src"), 2, &["directory"]);
    fs::write(&path, "memory = 'lots'").unwrap();
    refuses(&check, 2, &["larder.toml:1:10"]);
}

#[test]
fn signed_query_values_never_reach_the_log() {
    let signed =
        "/f?v=1&X-Amz-Credential=hush&sig=hush&access_token=hush&next=%2Fg%3Fkey%3Dhush&monkey=2";
    for format in ["combined", "json"] {
        let (origin, proxy) = (
            site(),
            Serving::with(&format!("--thrift 0 --access-log - --access-log-format {format}")),
        );
        proxy.get(
            &origin.url(signed),
            "Referer: http://me:hush@a.test/?Signature=hush\nAuthorization: hush\nCookie: hush",
        );
        assert_eq!(origin.last().target(), signed);
        output(&mut larder(&format!("fetch {} --via {}", origin.url(signed), proxy.via("thrift"))));
        proxy.signal("TERM");
        let log = proxy.exits();
        assert!(
            !log.contains("hush")
                && log.matches("/f?v=1&X-Amz-Credential=REDACTED&").count() == 2
                && log.contains("&monkey=2"),
            "{log}"
        );
    }
}

#[test]
#[ignore = "needs promtool and curl"]
fn promtool_accepts_the_metrics() {
    let (origin, proxy) = (site(), Serving::with(""));
    ["/a", "/a", "/private"].iter().for_each(|path| drop(proxy.get(&origin.url(path), "")));
    let metrics = output(&mut program("curl", &format!("-qsSf {}metrics", admin(&proxy))));
    let mut promtool = program("promtool", "check metrics").stdin(Stdio::piped()).spawn().unwrap();
    promtool.stdin.take().unwrap().write_all(&metrics).unwrap();
    assert!(promtool.wait().unwrap().success() && metrics.len() > 1000);
}

#[test]
#[ignore = "needs chromium, node and playwright-core"]
fn dashboard_follows_traffic_explains_and_purges_in_chromium() {
    let origin = site();
    let proxy = Serving::with(&format!("--origin {}", origin.url("")));
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cli/dashboard.cjs");
    assert_eq!(text(program("node", "").args([script, admin(&proxy), &proxy.url()])), "passed\n");
}

#[test]
fn purge_takes_patterns_and_many_tags_and_can_be_soft() {
    let (origin, proxy) = (site(), Serving::with("--threads 1"));
    let purge = |arguments: &str| format!("purge {arguments} --admin {}", admin(&proxy));
    for path in ["/a", "/b", "/c"] {
        proxy.get(&origin.url(path), "");
    }
    for (arguments, said) in [
        ("--soft --pattern ^/[ab]$", "made 2 objects stale\n"),
        ("--pattern ^/a --host other.test", "purged 0 objects\n"),
        ("--pattern ^/a --host 127.0.0.1", "purged 1 object\n"),
        ("--tag absent --tag t", "purged 2 objects\n"),
    ] {
        assert_eq!(text(&mut larder(&purge(arguments))), said);
    }
    refuses(&purge("--pattern (a"), 2, &["unclosed group"]);
    refuses(&purge("--tag t --host a.test"), 2, &["--host"]);
}
