#![no_main]

#[path = "../../crates/larder-proxy/src/front/purge_method/tag_pattern.rs"]
mod tag_pattern;

use larder_http::{Headers, Method, ResponseHead, StatusCode, Url};
use larder_site::{
    Deployment, Preset, ReplyVariables, RequestView, RuleSet, Sharing, SiteSettings, Variables,
};

// A file of rules, a request's target and a header line, with a NUL between them.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let text = String::from_utf8_lossy(input);
    let _ = tag_pattern::parse(&text);
    let mut parts = text.split('\0');
    let mut next = || parts.next().unwrap_or_default();
    let rules = larder_site::parse::rules_in(next()).unwrap_or_default();
    larder_site::warnings(&rules, &Deployment::default());
    let Ok(url) = format!("http://site.test/{}", next()).parse::<Url>() else { return };
    let headers = Headers::from_iter([("Cookie", next()), ("X", next())]);
    let client = [127, 0, 0, 1].into();
    let request = RequestView {
        method: &Method::GET,
        url: &url,
        headers: &headers,
        client,
        is_fragment: false,
    };
    let preset = Preset::all().nth(input.len() % 16);
    let rules = RuleSet::new(preset, &rules);
    let effects = rules.effects(&rules.matching(request, preset), SiteSettings::default());

    let variables = Variables::of(request);
    if let Some(link) = effects.local_reply(&variables).and_then(|reply| reply.location) {
        assert!(link.bytes().all(|byte| byte.is_ascii_graphic()) && !link.starts_with("//"));
    }
    let _ = (effects.rewrite(&variables), effects.purge_request(&variables));
    if let Some(filtered) = effects.filter_query(&url) {
        assert!(effects.filter_query(&filtered).is_none());
    }
    let mut edited = headers.clone();
    effects.filter_cookies(&mut edited);
    effects.edit_request_headers(&mut edited, &variables);
    effects.key_parts().fingerprint(&edited);

    let status = StatusCode::BAD_GATEWAY;
    let variables =
        Variables { reply: Some(ReplyVariables { status, cache: "miss" }), ..variables };
    let mut reply = ResponseHead::new(status, edited);
    for rule in &effects.on_delivery {
        rule.error_page(&mut reply, &variables);
        rule.set_cache_control(&mut reply, Sharing::Allowed);
        rule.edit_headers(&mut reply, &variables);
    }
    assert!(reply.headers.iter().all(|header| !header.value.contains(&b'\n')));
});
