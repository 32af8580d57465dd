//! What was fetched with credentials goes only to those whom the origin has lately accepted.

use std::sync::{Arc, Mutex};

use larder_store::disk::Folder;

use crate::*;

fn rechecking(actions: Actions) -> Actions {
    Actions { recheck: Some(Duration::from_secs(600)), ..actions }
}

fn user(name: &str) -> String {
    format!("Authorization: Bearer {name}")
}

/// An origin with one file, and the users that it accepts.
fn private_file() -> (Origin, Arc<Mutex<Vec<&'static str>>>) {
    let users = Arc::new(Mutex::new(vec!["Bearer ann", "Bearer bob"]));
    let accepted = Arc::clone(&users);
    let origin = Origin::with(move |request, _| {
        let offered =
            request.header("Authorization").or(request.header("X-Api-Key")).unwrap_or_default();
        match accepted.lock().unwrap().contains(&offered.as_str()) {
            false => head(404, "Content-Length: 0"),
            true if request.line.starts_with("HEAD") => {
                head(200, &format!("{TAG}\nContent-Length: 6"))
            }
            true => reply(200, &format!("{TAG}\nCache-Control: private"), "secret"),
        }
    });
    (origin, users)
}

#[test]
fn acceptance_holds_for_the_stated_time_and_for_that_client_alone() {
    let ((mut origin, users), larder) = (private_file(), ruled(rechecking(for_good())));
    let url = origin.url("/file");
    larder.get(&url, &user("ann")).is(200, "secret").cache("fwd=uri-miss; stored");
    for stranger in [user("eve"), "X-Api-Key: eve".into(), String::new()] {
        larder.get(&url, &stranger).is(404, "");
    }
    larder.get(&url, "X-Api-Key: Bearer bob").is(200, "secret");
    assert!(origin.last().line.starts_with("HEAD"));

    users.lock().unwrap().retain(|user| !user.ends_with("ann"));
    larder.skip(590);
    larder.get(&url, &user("ann")).is(200, "secret").hit();
    larder.skip(20);
    larder.get(&url, &user("ann")).is(404, "");
    larder.get(&url, &user("bob")).is(200, "secret");

    origin.stop();
    larder.get(&url, &user("bob")).is(200, "secret").hit();
    larder.get(&url, &user("eve")).fails(502, "");
    larder.skip(601);
    larder.get(&url, &user("bob")).fails(502, "");
}

#[test]
fn lifetime_alone_is_not_for_requests_with_credentials() {
    let ((origin, _), larder) = (private_file(), ruled(for_good()));
    larder.get(&origin.url("/"), &user("ann")).cache("fwd=uri-miss; detail=private");
    larder.get(&origin.url("/"), "X-Api-Key: Bearer ann").cache("fwd=uri-miss; detail=private");
    larder.get(&origin.url("/"), "").is(404, "");
}

#[test]
fn file_that_anyone_can_fetch_is_shared_with_those_who_have_credentials() {
    let (origin, larder) = (Origin::always(reply(200, "", "file")), ruled(rechecking(for_good())));
    larder.get(&origin.url("/"), "npm-session: 1\nnpm-auth-type: legacy");
    larder.get(&origin.url("/"), &user("ann")).is(200, "file").hit();
}

#[test]
fn index_that_differs_by_user_is_never_shown_to_another() {
    const MODIFIED: &str = "Last-Modified: Sat, 01 Jan 2000 00:00:00 GMT";
    for actions in [lasting(0), lasting(60)] {
        let mut origin = Origin::with(|request, _| match request.header("If-Modified-Since") {
            Some(_) => head(304, ""),
            None if request.line.starts_with("HEAD") => head(200, "Content-Length: 10"),
            None => reply(200, MODIFIED, request.header("Authorization").unwrap_or_default()),
        });
        let (larder, url) = (ruled(rechecking(actions)), origin.url("/"));
        for name in ["ann", "bob", "ann", "bob", "bob"] {
            larder.get(&url, &user(name)).is(200, format!("Bearer {name}"));
        }
        origin.stop();
        larder.get(&url, &user("bob")).is(200, "Bearer bob");
        larder.get(&url, &user("ann")).is(200, "Bearer ann");
        larder.get(&url, &user("eve")).fails(502, "");
    }
}

#[test]
fn fetch_under_way_is_shared_only_after_a_check() {
    let (origin, larder) = (Origin::scripted(), ruled(rechecking(for_good())));
    let start = |name| larder.start("GET", &origin.url("/"), &user(name));
    let (mut ann, mut fetch) = (start("ann"), origin.call());
    fetch.send(head(200, &format!("{TAG}\nContent-Length: 6"))).send("sec");
    ann.head();
    let mut bob = start("bob");
    origin.call().answer(head(200, &format!("{TAG}\nContent-Length: 6")));
    bob.head().cache("fwd=uri-miss; collapsed");
    let mut eve = start("eve");
    (0..2).for_each(|_| origin.call().answer(head(401, "Content-Length: 0")));
    eve.finish().is(401, "");
    fetch.send("ret");
    [ann, bob].iter_mut().for_each(|client| _ = client.finish().is(200, "secret"));
}

#[test]
fn ignored_signature_is_a_credential_and_is_checked_by_one_byte_where_head_is_refused() {
    let origin = Origin::with(|request, _| match request.header("Range") {
        _ if request.line.starts_with("HEAD") || !request.target().contains("sig=good") => {
            head(403, "Content-Length: 0")
        }
        Some(_) => reply(206, &format!("{TAG}\nContent-Range: bytes 0-0/6"), "s"),
        None => reply(200, TAG, "secret"),
    });
    let larder = ruled(Actions { ignore_query: Some(["sig".to_owned()].into()), ..for_good() });
    larder.get(&origin.url("/?sig=good-1"), "").is(200, "secret");
    larder.get(&origin.url("/?sig=good-2"), "").is(200, "secret");
    origin.last().has("Range", "bytes=0-0");
    larder.get(&origin.url("/?sig=forged"), "").is(403, "");
    larder.get(&origin.url("/"), "").is(403, "");
}

#[test]
fn guard_outlasts_a_restart_and_the_rule_and_no_credential_is_written() {
    let ((origin, _), folder) = (private_file(), tempfile::tempdir().unwrap());
    let start = |actions: Option<Actions>, offline| {
        Larder::with(|setup| {
            setup.disk(1 << 20, Folder::open(folder.path()).unwrap(), 16 << 20);
            (setup.settings.rules.written, setup.settings.options.offline) =
                (actions.map(rule).into_iter().collect(), offline);
        })
    };
    let (url, guard) = (origin.url("/"), || Some(rechecking(for_good())));
    let larder = start(guard(), false);
    larder.get(&url, &user("ann")).is(200, "secret");
    larder.disk().close();
    drop(larder);
    let files = std::fs::read_dir(folder.path())
        .unwrap()
        .map(|file| std::fs::read(file.unwrap().path()).unwrap());
    let written =
        files.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()).collect::<String>();
    assert!(written.contains("secret") && !written.contains("Bearer"));
    for (actions, credentials) in
        [(None, String::new()), (guard(), String::new()), (guard(), user("ann"))]
    {
        start(actions, true).get(&url, &credentials).fails(504, "offline");
    }
    start(guard(), false).get(&url, &user("ann")).is(200, "secret");
    assert!(origin.last().line.starts_with("HEAD"));
}
