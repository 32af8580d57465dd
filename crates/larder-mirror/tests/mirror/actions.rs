//! Written rules, merged over the kinds' presets.

use std::borrow::Cow;
use std::time::Duration;

use larder_mirror::{Actions, Mirror, ResourceType, Rule, Rules};

use crate::url;

fn ignoring(name: &str, host: &str, path: &str) -> Rule {
    let ignore_query = Some(["utm_*".into(), "X-Amz-*".into()].into());
    Rule {
        hosts: vec![host.parse().unwrap()],
        paths: vec![path.parse().unwrap()],
        actions: Actions { name: name.into(), ignore_query, ..Actions::default() },
    }
}

#[test]
fn each_pair_of_a_rule_and_a_preset_has_its_own_borrowed_actions() {
    let written =
        vec![ignoring("one", "a.example", "/1/**"), ignoring("two", "a.example", "/2/**")];
    let rules = Rules { written, ..Rules::default() };
    let name = |path: &str, kind: Option<&str>| {
        let url = url(&format!("http://a.example{path}"));
        let mirror = kind.map(|it| format!("{it}=http://a.example").parse::<Mirror>().unwrap());
        let actions = rules.actions(&url, [], mirror.and_then(|mirror| mirror.preset(&url)))?;
        assert!(matches!(actions, Cow::Borrowed(_)));
        assert_eq!(actions.recheck.is_some(), kind.is_some());
        Some(actions.name.to_string())
    };
    for _ in 0..2 {
        assert_eq!(name("/a", None), None);
        assert_eq!(name("/1/a?utm_a=1", None).unwrap(), "one");
        assert_eq!(name("/a", Some("apt")).unwrap(), "apt index");
        assert_eq!(name("/1/a", Some("apt")).unwrap(), "one, over apt index");
        assert_eq!(name("/2/a", Some("apt")).unwrap(), "two, over apt index");
        assert_eq!(name("/2/a.whl", Some("pypi")).unwrap(), "two, over pypi package");
        assert_eq!(name("/2/a", Some("oci")).unwrap(), "two, over oci api");
    }
}

#[test]
fn a_signature_is_rechecked_and_changes_no_other_requests_actions() {
    let rules =
        Rules { written: vec![ignoring("one", "origin.example", "**")], ..Rules::default() };
    let signed = url("http://a.example/a?utm_a=1&b=2&X-Amz-Signature=3");
    assert!(rules.actions(&signed, [], None).is_none());
    let actions = rules.actions(&signed, ["origin.example"], None).unwrap();
    assert_eq!(actions.recheck, Some(Duration::from_secs(600)));
    let split = actions.split_query(&signed).unwrap();
    assert_eq!(split.key_url.as_str(), "http://a.example/a?b=2");
    assert_eq!(split.signature, ["X-Amz-Signature=3"]);
    assert_eq!(rules.actions(&split.key_url, ["origin.example"], None).unwrap().recheck, None);
    assert!(actions.split_query(&split.key_url).is_none());
}

#[test]
fn the_resource_type_is_sent_to_members_as_nature() {
    let actions = Actions { resource_type: Some(ResourceType::File), ..Actions::default() };
    assert_eq!(serde_json::to_value(actions).unwrap()["nature"], "File");
}
