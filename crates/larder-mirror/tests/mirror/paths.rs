//! From larder's URLs to the registry's, and back.

use std::sync::Arc;

use larder_mirror::{MirrorRequest, Rules, Target};

use crate::url;

fn request(mirrors: &str, path: &str) -> Option<Result<MirrorRequest, String>> {
    let mirrors = mirrors.split(' ').map(|text| Arc::new(text.parse().unwrap())).collect();
    Rules { mirrors, ..Rules::default() }
        .mirror_request(&url(&format!("http://cache.example{path}")))
}

#[track_caller]
fn leads(mirrors: &str, paths: &str, wanted: &str) {
    for path in paths.split(' ') {
        let Target::Upstream(url) = request(mirrors, path).unwrap().unwrap().target else {
            panic!()
        };
        assert_eq!(url.as_str(), wanted, "{path}");
    }
}

#[test]
fn a_mirror_is_under_its_name_or_its_kind() {
    let mirrors = "apt=http://a.example/debian/ safe:apt=http://b.example";
    leads(mirrors, "/apt/x?y", "http://a.example/debian/x?y");
    leads(mirrors, "/safe /safe/", "http://b.example/");
    assert!(["/aptitude/x", "/", "/v2/"].iter().all(|path| request(mirrors, path).is_none()));
}

#[test]
fn simple_may_be_in_the_mirrors_url_or_the_clients_or_both() {
    let (with, without) = ("pypi=https://p.example/simple", "pypi=https://p.example");
    leads(with, "/pypi/a/ /pypi/simple/a/", "https://p.example/simple/a/");
    leads(with, "/pypi/ /pypi/simple/ /pypi/simple", "https://p.example/simple/");
    leads(with, "/pypi/simple/simple/", "https://p.example/simple/simple/");
    leads(with, "/pypi/simplejson/", "https://p.example/simple/simplejson/");
    leads(without, "/pypi/simple/a/", "https://p.example/simple/a/");
}

#[test]
fn the_first_unnamed_container_registry_or_else_the_first_is_at_v2() {
    let named = "one:oci=https://1.example two:oci=https://2.example/team";
    leads(named, "/v2/a /v2/one/a /one/v2/a", "https://1.example/v2/a");
    leads(named, "/v2/two/a /two/v2/a", "https://2.example/v2/team/a");
    let all = format!("{named} oci=https://3.example/api/docker/v2");
    leads(&all, "/v2/oci/a", "https://3.example/api/docker/v2/oci/a");
}

#[test]
fn containerd_gets_the_registry_that_it_names_and_no_other() {
    let all = "oci=https://1.example b:oci=https://2.example:5000 c.example:oci=https://3.example \
        d:oci=https://registry-1.d.example e:oci=https://eu.e.example";
    for (name, host) in [
        ("1.example", "1.example"),
        ("2.example%3A5000", "2.example:5000"),
        ("c.example", "3.example"),
        ("d.example", "registry-1.d.example"),
    ] {
        leads(all, &format!("/v2/a?ns={name}"), &format!("https://{host}/v2/a?ns={name}"));
    }
    let refusal = request(all, "/v2/a?ns=e.example").unwrap().err().unwrap();
    assert!(refusal.contains("no mirror for the registry e.example"), "{refusal}");
    leads(all, "/v2/b/a?ns=1.example", "https://1.example/v2/b/a?ns=1.example");
    leads(all, "/v2/e/a?ns=e.example", "https://eu.e.example/v2/a?ns=e.example");
    leads(
        "oci=http://10.0.0.1:5000",
        "/v2/a?ns=e.example",
        "http://10.0.0.1:5000/v2/a?ns=e.example",
    );
}

#[test]
fn no_path_climbs_out_of_its_mirror() {
    for path in ["/npm/../x", "/npm/%2e%2E/x", "/npm/a%2f..%2f..%2fx", "/npm/..\\x", "/npm/..;/x"] {
        assert!(request("npm=https://n.example/team", path).unwrap().is_err(), "{path}");
    }
}

#[test]
fn a_link_names_its_index_and_its_file_and_is_for_packages_alone() {
    let mirror = "pypi=https://p.example/simple";
    let (index, file) = (url("https://p.example/simple/a/"), url("http://[::1]:81/a%2b1.whl?x=1"));
    let at_index = request(mirror, "/pypi/simple/a/").unwrap().unwrap();
    let link = url(&at_index.link_url(&index, &file).unwrap());
    let target = request(mirror, link.path_and_query()).unwrap().unwrap().target;
    assert!(matches!(target, Target::Linked { index: i, file: f } if (&i, &f) == (&index, &file)));
    assert_eq!(at_index.link_url(&index, &url("https://f.example/secrets")), None);
    assert!(request(mirror, &link.path().replace(".whl", "")).unwrap().is_err());
}

#[test]
fn a_crate_is_where_the_template_says() {
    let (mirror, sum) = ("cargo=https://i.example", "ab".repeat(32));
    for (name, template, wanted) in [
        ("a", "/dl", "/dl/a/1.0.0+x/download"),
        ("ab", "/{prefix}/{crate}-{version}.crate", "/2/ab-1.0.0+x.crate"),
        ("Abc", "/{prefix}/{lowerprefix}", "/3/A/3/a"),
        ("Abcde", "/{lowerprefix}/{sha256-checksum}", &format!("/ab/cd/{sum}")),
    ] {
        let request =
            request(mirror, &format!("/cargo/_dl/{name}/1.0.0%2Bx/{sum}")).unwrap().unwrap();
        let Target::Download(found) = request.target else { panic!() };
        assert_eq!(found.url(&format!("https://d.example{template}")).unwrap().path(), wanted);
    }
    for path in [format!("../1/{sum}"), format!("a/../{sum}"), format!("é/1/{sum}"), "a/1/0".into()]
    {
        assert!(request(mirror, &format!("/cargo/_dl/{path}")).unwrap().is_err(), "{path}");
    }
}
