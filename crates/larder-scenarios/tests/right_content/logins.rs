//! Connections that NTLM or Negotiate has logged in.

use larder_scenarios::*;

use crate::rig::*;

#[test]
fn nothing_from_a_logged_in_connection_is_stored_in_any_mode() {
    let origin = Origin::always(reply(200, FRESH, "private"));
    let modes = [
        (mirror("pypi", &origin), WHEEL.to_owned()),
        (mirror("pypi", &origin), "/pypi/a/".into()),
        (mirror("oci", &origin), "/v2/a/manifests/1".into()),
        (Larder::with(|setup| add_host(setup, "pypi")), origin.url("/a-1.whl")),
        (Larder::with(|setup| add_host(setup, "oci")), origin.url("/v2/a/manifests/1")),
        (ruled(rechecking(for_good())), origin.url("/")),
    ];
    for (larder, url) in modes {
        for scheme in ["NTLM", "Negotiate"] {
            let mut user = larder.start(
                "GET",
                &format!("{url}?first"),
                &format!("Authorization: {scheme} TlRM"),
            );
            user.finish().is(200, "private");
            user.send(Client::head_of("GET", &url, "")).finish().is(200, "private");
            larder.get(&url, "Cache-Control: only-if-cached, max-stale").fails(504, "no reply");
        }
    }
}

#[test]
fn a_login_that_is_not_the_first_authorization_keeps_its_connection_from_others() {
    let origin = Origin::always(reply(200, "", ""));
    let larder = Larder::reverse(&origin);
    larder.get("/", "Authorization: Basic ann\nAuthorization: NTLM TlRM");
    larder.get("/", "");
    assert_eq!(origin.connections(), 2);
}
