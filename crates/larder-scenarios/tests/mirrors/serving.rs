//! What a mirror takes, and what it refuses.

use larder_scenarios::*;

use crate::rig::*;

fn echo() -> Origin {
    Origin::with(|asked, _| reply(200, "", asked.target()))
}

#[test]
fn a_mirror_is_no_forward_proxy() {
    let (origin, bystander) = (echo(), echo());
    let larder = mirror("apt", &origin.url("/debian"));
    larder.start("CONNECT", &bystander.address.to_string(), "").finish().fails(403, "no tunnels");
    larder.get(&bystander.url("/x"), "").fails(404, "no mirror at this path; try /apt/");
    larder.get(&origin.url("/debian/x"), "").fails(404, "no mirror");
    larder.get("/apt/../x", "").fails(403, ".. segment");
    assert_eq!(origin.fetches(), 0);
    larder.get(&bystander.url("/apt/x"), "").is(200, "/debian/x");
    larder.get("/apt/x", &format!("Host: {}", bystander.address)).is(200, "/debian/x");
    origin.last().has("Host", &origin.address.to_string());
    assert_eq!(bystander.connections(), 0);
}

#[test]
fn a_mirrors_path_comes_before_a_routes() {
    let (origin, site) = (echo(), echo());
    let larder = Larder::reverse_with(&site, |setup| {
        add(setup, "apt", &origin.url("/debian"));
        add(setup, "safe:apt", &origin.url("/security"));
    });
    larder.get("/apt/x", "").is(200, "/debian/x");
    larder.get("/safe/x", "").is(200, "/security/x");
    larder.get("/aptitude", "").is(200, "/aptitude");
    assert_eq!(site.fetches(), 1);
}

#[test]
fn all_but_npm_take_get_and_head_alone() {
    let origin = echo();
    for (kind, path) in
        [("apt", DEB), ("pypi", "/pypi/"), ("cargo", "/cargo/x"), ("oci", "/v2/_token")]
    {
        let larder = mirror(kind, &origin.url(""));
        for method in ["POST", "PUT", "DELETE"] {
            larder
                .send(method, path, "", "x")
                .fails(405, "only GET and HEAD")
                .has("Allow", "GET, HEAD");
        }
    }
    assert_eq!(origin.fetches(), 0);
}

#[test]
fn links_have_the_address_that_a_trusted_proxy_was_asked_for() {
    let origin = Origin::always(reply(200, "", "<a href=a-1.whl>"));
    let larder = Larder::with(|setup| {
        add(setup, "pypi", &origin.url(""));
        setup.settings.trusted_proxies = vec!["127.0.0.1/32".parse().unwrap()];
    });
    larder
        .get("/pypi/a/", "X-Forwarded-Proto: https\nX-Forwarded-Host: cache.example")
        .is(200, "<a href=\"https://cache.example/pypi/a/a-1.whl\">");
}

#[test]
fn a_mirror_behind_a_parent_takes_requests_that_name_larder_by_its_address() {
    let origin = echo();
    let parent = Larder::forward();
    let larder = Larder::with(|setup| {
        add(setup, "apt", &origin.url("/debian"));
        setup.settings.parent = Some(parent.address.to_string().parse().unwrap());
    });
    for host in [larder.address.to_string(), format!("localhost:{}", larder.address.port())] {
        for path in ["/dists/stable/InRelease", "/pool/a_1_all.deb"] {
            for credentials in ["", ANN] {
                let headers = format!("Host: {host}\n{credentials}");
                larder.get(&format!("/apt{path}"), &headers).is(200, format!("/debian{path}"));
            }
        }
    }
    assert!(origin.last().header("Via").is_some_and(|via| via.matches("larder").count() == 2));
}

#[test]
fn a_file_hides_the_upstreams_host_headers_on_a_miss_and_on_a_hit() {
    let headers = "Strict-Transport-Security: max-age=9\nAlt-Svc: h3=\":443\"\nX-Kept: 1";
    let origin = Origin::always(reply(200, headers, "package"));
    let larder = mirror("apt", &origin.url("/debian"));
    for request in ["", "", "Range: bytes=0-1", ANN] {
        let reply = larder.get(DEB, request);
        reply.has("X-Kept", "1").lacks("Strict-Transport-Security").lacks("Alt-Svc");
    }
    assert_eq!(origin.fetches(), 1);
}
