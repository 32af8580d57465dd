use super::{Include, Node, OnError, parse};

/// Shows an include as `[src]`, or as `[src?]` if the page goes on without it.
fn outline(template: &str) -> String {
    let show = |node| match node {
        Node::Text(text) => text.to_vec(),
        Node::Include(Include { src, on_error }) => {
            let end = if on_error == OnError::Continue { "?]" } else { "]" };
            [b"[", &src[..], end.as_bytes()].concat()
        }
    };
    String::from_utf8(parse(template.as_bytes()).flat_map(show).collect()).unwrap()
}

#[test]
fn markup_is_replaced_or_left_out() {
    let cases = [
        (r#"a<esi:include src="/f"/>b"#, "a[/f]b"),
        (r#"a<esi:include src="/f"></esi:include>b"#, "a[/f]b"),
        ("a<esi:include\n src = '/f?a=1&amp;b=&lt;&x' alt=\"/g\" />b", "a[/f?a=1&b=<&x]b"),
        ("a<esi:include src=/f onerror=continue />b", "a[/f?]b"),
        (r#"a<esi:include onerror="continue" src="/f?x=>"/>b"#, "a[/f?x=>?]b"),
        (r#"a<esi:include src="/f" onerror="stop"/>b"#, "a[/f]b"),
        (r#"<a href="<esi:include src="/f"/>">"#, r#"<a href="[/f]">"#),
        (r#"1 < 2 <esi:include src="/f"/>"#, "1 < 2 [/f]"),
        (r#"a<esi:remove>x<esi:include src="/f"/>y</esi:remove>b"#, "ab"),
        ("a<esi:remove><!-- </esi:remove> -->x</esi:remove >b", "ab"),
        ("a<esi:remove><!--esi x --></esi:remove>b", "ab"),
        (r#"a<esi:comment text="it's > 1"/>b"#, "ab"),
        (r#"a<!--esi <p><esi:include src="/f"/></p> -->b"#, "a <p>[/f]</p> b"),
        ("a<!--esi--><!--esi-->b", "ab"),
        ("a<esi:vars>$(X)</esi:vars>b", "a$(X)b"),
    ];
    for (template, expected) in cases {
        assert_eq!(outline(template), expected, "{template}");
    }
}

#[test]
fn malformed_markup_includes_nothing() {
    let cases = [
        ("a<esi:include/>b", "ab"),
        (r#"a<esi:include src=""/>b"#, "ab"),
        (r#"a<esi:include src="/f" src="/g"/>b"#, "ab"),
        (r#"a<esi:include src="/f/>b"#, "ab"),
        (r#"a<esi:includes src="/f"/>b"#, "ab"),
        (r#"a</esi:include src="/f">b"#, "ab"),
        (r#"a<esi:include src="/f""#, "a"),
        ("a<esi:remove>x", "a"),
        ("a</esi:remove><esi:remove/>b", "ab"),
    ];
    for (template, expected) in cases {
        assert_eq!(outline(template), expected, "{template}");
    }
}

#[test]
fn other_text_passes_as_it_is() {
    let include = r#"<esi:include src="/f"/>"#;
    let around = [("<!-- ", " -->"), ("<![CDATA[", "]]>"), ("<!--", ""), ("<!--esi ", "")];
    let hidden = around.map(|(before, after)| format!("a{before}{include}{after}b"));
    for text in hidden.iter().map(String::as_str).chain(["", "<", "<esi", "a-->", "<ESI:remove>"]) {
        assert_eq!(outline(text), text);
    }
}

/// Each of these would take hours if any search began again at each piece.
#[test]
fn long_runs_of_unfinished_markup_are_read_in_one_pass() {
    for piece in
        ["<", "<!--", "<!--esi", "<![CDATA[", "<esi:", "<esi:a b='>", "<esi:a \"", "<esi:a/>"]
    {
        let template = piece.repeat(200_000);
        assert!(parse(template.as_bytes()).count() <= 1, "{piece}");
    }
}
