//! larder assembles the same pages as Varnish, and fetches their parts as often.

use std::collections::HashMap;
use std::sync::Mutex;

use larder_scenarios::{FRESH, Origin, encode, head, reply};

use crate::rig::Varnish;
use crate::running::Serving;

const VCL: &str = r#"
    sub vcl_recv { return (hash); }
    sub vcl_backend_response {
        if (beresp.http.Surrogate-Control ~ "ESI/1.0") {
            unset beresp.http.Surrogate-Control;
            set beresp.do_esi = true;
        }
    }"#;

/// Each is served at `/pages/N`, after a `<p>`. `SELF` stands for that path.
const TEMPLATES: &[&str] = &[
    r#"a<esi:include src="/shared"/>b<esi:include src="/user"/>c<esi:include src="/shared"/>"#,
    r#"a<esi:include src="/shared">b</esi:include>c"#,
    "a<esi:include\n  src='/query?a=1&amp;b=2'\n  alt=\"/unused\" onerror=\"continue\" />b",
    "a<esi:include src=/shared />b",
    r#"a<esi:include src="sibling"/>b"#,
    r#"a<esi:include src="http://site.test/shared"/>b"#,
    r#"a<esi:include src="/nested"/>b"#,
    r#"a<esi:include src="/markup"/>b"#,
    r#"a<esi:include src="/gzip"/>b"#,
    r#"a<esi:include src="/empty"/>b"#,
    r#"a<esi:include src="/missing" onerror="continue"/>b"#,
    r#"a<esi:include src="SELF"/>b"#,
    r#"a<esi:include/><esi:include src="/shared" src="/user"/>b"#,
    r#"a<esi:remove>x<esi:include src="/user"/>y</esi:remove>b"#,
    "a<esi:remove>x<esi:remove>y</esi:remove>z</esi:remove>b",
    "a<esi:remove><!-- </esi:remove> -->x</esi:remove>b",
    "a<esi:remove>never closed",
    r#"a<esi:comment text="unseen"/>b"#,
    r#"a<!--esi <b><esi:include src="/shared"/></b> -->b"#,
    "a<!--esi never closed",
    r#"a<!-- <esi:include src="/shared"/> -->b"#,
    r#"a<![CDATA[<esi:include src="/shared"/>]]>b"#,
    "a<esi:vars>$(HTTP_HOST)</esi:vars>b",
];

/// A fragment names its path, and how often it has been fetched.
fn site() -> Origin {
    let counts = Mutex::new(HashMap::<String, usize>::new());
    Origin::with(move |asked, _| {
        let path = asked.target();
        let count =
            *counts.lock().unwrap().entry(path.into()).and_modify(|it| *it += 1).or_insert(1);
        let template = format!("{FRESH}\nSurrogate-Control: content=\"ESI/1.0\"");
        let nested = r#"<i><esi:include src="/shared"/></i>"#;
        let number = path.strip_prefix("/pages/").and_then(|number| number.parse::<usize>().ok());
        match (number, path) {
            (Some(number), _) => reply(
                200,
                &template,
                format!("<p>{count}{}", TEMPLATES[number].replace("SELF", path)),
            ),
            (_, "/nested") => reply(200, &template, nested),
            (_, "/markup") => reply(200, FRESH, nested),
            (_, "/gzip") => {
                reply(200, &format!("{template}\nContent-Encoding: gzip"), encode("gzip", nested))
            }
            (_, "/empty") => head(204, FRESH),
            // Some versions of Varnish include an error's body, so this error has none.
            (_, "/missing") => reply(404, "", ""),
            (_, "/user") => {
                let user = asked.header("Cookie").unwrap_or_default();
                reply(
                    200,
                    "Cache-Control: private\nSet-Cookie: seen=1",
                    format!("[{user} {count}]"),
                )
            }
            _ => reply(200, FRESH, format!("[{path} {count}]")),
        }
    })
}

#[test]
#[ignore = "needs varnish"]
fn pages_are_assembled_as_varnish_assembles_them() {
    let origins = [site(), site()];
    let varnish = Varnish::start(&origins[0], VCL);
    let larder = Serving::with(&format!("--esi --origin {}", origins[1].url("")));
    for headers in ["", "Cookie: ann", "Cookie: bob"] {
        for (number, template) in TEMPLATES.iter().enumerate() {
            let [theirs, ours] =
                [*varnish, *larder].map(|it| it.get(&format!("/pages/{number}"), headers));
            assert!(theirs.text().starts_with("<p>1a"), "{theirs:?}");
            assert_eq!(ours.text(), theirs.text(), "{template}");
            for page in [&ours, &theirs] {
                page.is(200, theirs.text()).lacks("Surrogate-Control").lacks("Set-Cookie");
            }
        }
    }
}
