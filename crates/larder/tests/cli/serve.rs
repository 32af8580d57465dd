//! Each flag reaches the proxy. What the proxy then does is for the scenario tests.

use std::fs;

use larder_scenarios::*;

use crate::running::{Serving, output, program, refuses};

/// Replies to `/NAME/SIZE` with that many bytes.
fn sized() -> Origin {
    Origin::with(|asked, _| {
        reply(200, FRESH, noise(asked.target().rsplit('/').next().unwrap().parse().unwrap()))
    })
}

fn hits(larder: &Client, paths: &str) -> String {
    let is_hit = |path: &str| larder.get(&format!("/{path}"), "").cache_status() == "hit";
    paths.split(' ').map(|path| if is_hit(path) { 'H' } else { '-' }).collect()
}

#[test]
fn with_no_flags_it_is_a_forward_proxy_that_reports_when_stopped() {
    for signal in ["TERM", "INT"] {
        let (origin, larder) = (sized(), Serving::with(""));
        assert!(
            larder.greeting.contains(&format!("curl -i -x {}", larder.url()))
                && larder.greeting.contains("256 MiB")
        );
        for path in ["/100", "/100", "/100", "/700"] {
            larder.get(&origin.url(path), "");
        }
        larder.signal(signal);
        let expected = "hit ratio              0.5000  (2 of 4 requests)\n\
                        byte hit ratio         0.2000  (200 B saved of 1000 B sent; 800 B fetched)\n\
                        evictions per request  0.0000  (0 in all)\n";
        assert_eq!(larder.exits(), expected);
    }
}

#[test]
fn first_signal_drains_and_second_stops() {
    let origin = Origin::scripted();
    let mut larder = Serving::with(&format!("--origin {} --drain-timeout 1h", origin.url("")));
    let (mut finishing, call) = (larder.start("GET", "/a", ""), origin.call());
    let _stuck = (larder.start("GET", "/b", ""), origin.call());
    larder.signal("TERM");
    larder.says("finishing");
    call.answer(reply(200, "", "done"));
    finishing.finish().is(200, "done");
    larder.signal("TERM");
    assert!(larder.exits().contains("hit ratio"));
}

#[test]
fn each_policy_evicts_its_own_victim() {
    let origin = sized();
    // Of a, b and c: a is the oldest, b the least recent, c the least used, and a the largest.
    let warm_up = "a/30 b/10 b/10 b/10 c/20 a/30 d/1";
    let victims = [("LRU", "b/10"), ("lfu", "c/20"), ("fifo", "a/30"), ("maxs", "a/30")];
    for (policy, victim) in victims {
        let larder = Serving::with(&format!(
            "--origin {} --max-entries 3 --policy {policy}",
            origin.url("")
        ));
        assert_eq!(hits(&larder, warm_up), "--HH-H-");
        let survivors = "a/30 b/10 c/20 ".replace(&format!("{victim} "), "");
        assert_eq!(hits(&larder, &format!("{survivors}{victim}")), "HH-", "{policy}");
    }
}

#[test]
fn random_policy_repeats_with_its_seed() {
    let (origin, paths) = (sized(), ["1 2 3 4 5"; 8].join(" "));
    let run = |seed| {
        hits(
            &Serving::with(&format!(
                "--origin {} --max-entries 3 --policy rr --seed {seed}",
                origin.url("")
            )),
            &paths,
        )
    };
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}

#[test]
fn memory_bounds_the_cache_and_zero_or_none_turns_it_off() {
    let origin = sized();
    for (flags, expected) in [
        ("--memory 100KB --policy lru", "-H--"),
        ("--memory 1M", "-H-H"),
        ("--memory 0", "----"),
        ("--policy none", "----"),
        ("--max-entries 0", "----"),
    ] {
        // A second thread may still hold the last body, which it has just sent, and so leave no room for the next.
        let larder = Serving::with(&format!("--threads 1 --origin {} {flags}", origin.url("")));
        assert_eq!(hits(&larder, "a/60000 a/60000 b/60000 a/60000"), expected, "{flags}");
    }
}

#[test]
fn force_ttl_offline_and_ignore_no_cache_apply() {
    let origin = Origin::always(reply(200, "Cache-Control: no-store", ""));
    let larder = Serving::with("--force-ttl 5m --ignore-no-cache");
    larder.get(&origin.url("/"), "");
    larder.get(&origin.url("/"), "Cache-Control: no-cache").hit();
    let mut offline = Serving::with("--offline");
    offline.says("starts empty");
    offline.get(&origin.url("/"), "").fails(504, "offline");
}

#[test]
fn access_flags_apply() {
    let origin = Origin::always(reply(200, "", ""));
    let url = origin.url("/").replace("127.0.0.1", "www.site.test");
    let cases = [
        ("--allow-from 10.0.0.0/8,127.0.0.1", 200),
        ("--allow-from 10.0.0.0/8", 403),
        ("--allow-domain site.test", 200),
        ("--allow-domain other.test", 403),
        ("--deny-domain site.test", 403),
        ("--proxy-auth me:secret", 407),
    ];
    for (flags, status) in cases {
        let larder = Serving::with(&format!("--resolve WWW.site.test=127.0.0.1 {flags}"));
        assert_eq!(larder.get(&url, "").status(), status, "{flags}");
    }
}

#[test]
fn allow_to_opens_a_link_local_address() {
    // The stand-in parent takes every request, so nothing connects to that address.
    let parent = Origin::always(reply(200, "", ""));
    for (flags, status) in [("", 403), ("--allow-to 169.254.7.0/24", 200)] {
        let larder = Serving::with(&format!("--parent {} {flags}", parent.address));
        assert_eq!(larder.get("http://169.254.7.7/", "").status(), status);
    }
}

#[test]
fn upstream_flags_apply() {
    let (folder, certificate) = (tempfile::tempdir().unwrap(), Certificate::new("127.0.0.1"));
    let (origin, dead) =
        (Origin::always(reply(200, "", "")).over_tls(&certificate), DeadPort::refusing());
    let roots = folder.path().join("ca.pem");
    fs::write(&roots, format!("\u{feff}{}", certificate.root_pem.replace('\n', "\r\n"))).unwrap();
    let flags =
        format!("--upstream-ca {} --parent http://me:secret@{}", roots.display(), dead.address);
    Serving::with(&flags).get(&origin.url("/"), "").fails(502, "the parent proxy");
    let larder =
        Serving::with(&format!("{flags} --parent-bypass 127.0.0.1 --forward-client-address"));
    larder.get(&origin.url("/"), "").is(200, "");
    origin.last().has("X-Forwarded-For", "127.0.0.1");
    assert!(!larder.greeting.contains("secret"));
}

#[test]
fn reverse_flags_apply() {
    let (dead, origin) = (DeadPort::refusing(), Origin::always(reply(200, "", "")));
    let origins = format!("--origin {} --origin {}", dead.url(""), origin.url(""));
    Serving::with(&format!("{origins} --keep-host --trusted-proxy 127.0.0.1"))
        .get("/", "X-Forwarded-For: 192.0.2.1");
    origin.last().has("Host", "site.test").has("X-Forwarded-For", "192.0.2.1, 127.0.0.1");
}

#[test]
fn limit_flags_apply() {
    let (origin, silent) = (Origin::scripted(), DeadPort::silent("127.0.0.1:0".parse().unwrap()));
    let larder = Serving::with(
        "--connect-timeout 601ms --origin-timeout 102ms --header-timeout 103ms --upload-timeout 104ms --tunnel-timeout 105ms",
    );
    larder.get(&silent.url("/"), "").fails(504, "601ms");
    larder.get(&origin.url("/"), "").fails(504, "102ms");
    larder.raw("GET").finish().fails(408, "103ms");
    larder.start("PUT", &origin.url("/"), "Content-Length: 1").finish().fails(408, "104ms");
    let mut tunnel = larder.start("CONNECT", &origin.address.to_string(), "");
    tunnel.bare_head();
    tunnel.expect_closed();
    Serving::with("--idle-timeout 100ms").connect().expect_closed();
    let full = Serving::with("--max-connections 1");
    let _held = full.connect();
    full.get("/", "").fails(503, "limit of 1");
}

#[test]
fn send_collapse_and_drain_timeouts_apply() {
    let origin = Origin::scripted();
    let flags = "--send-timeout 100ms --collapse-timeout 1ms --drain-timeout 100ms";
    let mut larder = Serving::with(&format!("--origin {} {flags}", origin.url("")));
    let _stuck = (larder.start("GET", "/", ""), origin.call());
    let (_stalled, mut call) = (larder.start("GET", "/", ""), origin.call());
    call.send(head(200, "")).send_until_stalled(&[0; 1 << 20], 256 << 20);
    call.expect_closed();
    larder.signal("TERM");
    larder.says("were cut");
}

#[test]
#[cfg(target_os = "linux")]
fn threads_sets_the_number_of_workers() {
    let larder = Serving::with("--threads 5");
    let threads = || fs::read_dir(format!("/proc/{}/task", larder.id())).unwrap();
    let is_worker = |task: &fs::DirEntry| {
        fs::read_to_string(task.path().join("comm")).unwrap() == "larder-worker\n"
    };
    eventually(|| threads().flatten().filter(is_worker).count() == 5);
    Serving::with("--threads 1").get("/", "").fails(400, "forward proxy");
}

#[test]
fn access_log_is_rotated_by_a_signal() {
    let (folder, origin) = (tempfile::tempdir().unwrap(), sized());
    let (log, rotated) = (folder.path().join("log"), folder.path().join("log.1"));
    let larder =
        Serving::with(&format!("--origin {} --access-log {}", origin.url(""), log.display()));
    larder.get("/1", "");
    eventually(|| fs::metadata(&log).unwrap().len() > 0);
    fs::rename(&log, &rotated).unwrap();
    larder.signal("HUP");
    eventually(|| log.exists());
    larder.get("/2", "");
    larder.signal("TERM");
    larder.exits();
    for (file, request) in [(rotated, "\"GET /1 "), (log, "\"GET /2 ")] {
        let lines = fs::read_to_string(file).unwrap();
        assert!(lines.contains(request) && lines.lines().count() == 1, "{lines}");
    }
}

#[test]
fn json_log_on_standard_output_has_nothing_else_in_it() {
    let larder = Serving::with("--access-log - --access-log-format JSON --proxy-auth me:secret");
    larder.get("/", "Proxy-Authorization: Basic bWU6c2VjcmV0");
    larder.signal("TERM");
    let line: serde_json::Value = larder.exits().parse().unwrap();
    assert!(line["status"] == 400 && line["user"] == "me");
}

#[test]
fn log_that_no_one_reads_holds_up_no_request() {
    let (folder, origin) = (tempfile::tempdir().unwrap(), sized());
    let pipe = folder.path().join("pipe");
    output(program("mkfifo", "").arg(&pipe));
    let _never_read = fs::File::options().read(true).write(true).open(&pipe).unwrap();
    let larder =
        Serving::with(&format!("--origin {} --access-log {}", origin.url(""), pipe.display()));
    let (mut client, agent) = (larder.connect(), format!("User-Agent: {}", "x".repeat(30_000)));
    for _ in 0..200 {
        client.send(Client::head_of("GET", "/1", &agent)).finish().is(200, noise(1));
    }
    larder.signal("TERM");
    assert!(larder.exits().contains("199 of 200"));
}

#[test]
fn wrong_call_exits_2_and_says_what_to_write() {
    let cases: [(&str, &[&str]); 12] = [
        ("--memroy 1G", &["--memroy", "--memory"]),
        ("--memory lots", &["--memory", "2GiB"]),
        ("--policy lur", &["did you mean 'lru'", "largest"]),
        ("--force-ttl 30", &["--force-ttl", "30s"]),
        ("--threads 0", &["--threads"]),
        ("--listen 127.0.0.1", &["--listen", "port"]),
        ("--origin site.test:80", &["--origin", "http://"]),
        ("--parent socks5://site.test", &["--parent", "http://"]),
        ("--deny-domain http://site.test/", &["--deny-domain", "host name alone"]),
        ("--listen 0.0.0.0:0", &["--allow-from"]),
        ("--origin http://site.test --proxy-auth a:b", &["--proxy-auth", "forward proxy"]),
        ("--upstream-ca Cargo.toml", &["Cargo.toml", "no certificate"]),
    ];
    cases.iter().for_each(|(flags, phrases)| _ = refuses(&format!("serve {flags}"), 2, phrases));
}

#[test]
fn failure_to_start_exits_1_and_names_the_cause() {
    let first = Serving::with("");
    refuses(&format!("serve --listen {}", first.address), 1, &["in use", "--listen"]);
    refuses("serve --listen 0 --access-log Cargo.toml/log", 1, &["Cargo.toml/log"]);
}
