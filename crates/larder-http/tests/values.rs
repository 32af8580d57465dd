//! URLs, header sections and field values.
#![cfg(test)]

use larder_http::syntax::{ContentRange, members, parse_date};
use larder_http::{Field, Headers, Url, UrlError};

#[test]
fn a_url_has_one_spelling_of_its_origin_and_keeps_its_path() {
    for (given, expected) in [
        ("HTTP://Example.COM:80", "http://example.com/"),
        ("https://example.com:443?a", "https://example.com/?a"),
        ("http://example.com:/A/../%7e//b?Z=1&a#top", "http://example.com/A/../%7e//b?Z=1&a"),
        ("http://0x7f.1:08080/", "http://127.0.0.1:8080/"),
        ("http://2130706433/", "http://127.0.0.1/"),
        ("http://[0:0::1]:81/", "http://[::1]:81/"),
        ("http://bücher.example/ü", "http://xn--bcher-kva.example/ü"),
        ("ws://my_host/chat", "http://my_host/chat"),
    ] {
        assert_eq!(given.parse::<Url>().unwrap().as_str(), expected);
    }
}

#[test]
fn a_bad_url_names_its_fault() {
    for (given, error) in [
        ("ftp://example.com/", UrlError::Scheme),
        ("example.com", UrlError::Scheme),
        ("http:///a", UrlError::Host),
        ("http://a b/", UrlError::Host),
        ("http://[::1/", UrlError::Host),
        ("http://a:0/", UrlError::Port),
        ("http://a:65536/", UrlError::Port),
        ("http://user:pw@a/", UrlError::UserInfo),
        ("http://a/\r\nb", UrlError::Character),
    ] {
        assert_eq!(given.parse::<Url>(), Err(error), "{given}");
    }
}

#[test]
fn links_resolve_against_a_url() {
    let base: Url = "http://a/b/c?d".parse().unwrap();
    for (link, expected) in [
        ("e", "http://a/b/e"),
        ("../e f", "http://a/e%20f"),
        ("/x/../e", "http://a/e"),
        ("/e?it's", "http://a/e?it's"),
        ("//z/e", "http://z/e"),
        ("https://z", "https://z/"),
    ] {
        assert_eq!(base.join(link.as_bytes()).unwrap().as_str(), expected);
    }
    assert_eq!(base.join(b"mailto:a@example.com"), None);
}

#[test]
fn hop_by_hop_fields_go_and_the_rest_keep_their_order_and_case() {
    let mut headers = Headers::from_iter([
        ("zeta", "1"),
        ("Connection", "keep-alive, X-Hop"),
        ("x-hop", "2"),
        ("Keep-Alive", "timeout=5"),
        ("ALPHA", "3"),
    ]);
    headers.remove_hop_by_hop();
    assert_eq!(headers, Headers::from_iter([("zeta", "1"), ("ALPHA", "3")]));
}

#[test]
fn a_value_cannot_start_a_new_line() {
    let mut headers = Headers::from_iter([("Via", "a"), ("via", "b")]);
    headers.append_member(Field::Via, "c\r\nEvil: 1");
    assert_eq!(headers.only(Field::Via).unwrap(), b"a, b, c  Evil: 1");
}

#[test]
fn lists_split_outside_quotes() {
    let split = |list: &'static str| members(list.as_bytes()).collect::<Vec<_>>();
    assert_eq!(split(r#", a="x,\",y" ,,b"#), [&br#"a="x,\",y""#[..], b"b"]);
    assert_eq!(split(r#"a="x, no-store"#), [&br#"a="x"#[..], b"no-store"]);
}

#[test]
fn dates_parse_in_three_forms_and_any_case() {
    for date in [
        "Sun, 06 Nov 1994 08:49:37 GMT",
        "SUN, 06 nov 1994 08:49:37 gmt",
        "Sunday, 06-Nov-94 08:49:37 GMT",
        "Sun Nov  6 08:49:37 1994",
    ] {
        assert_eq!(parse_date(date.as_bytes()), Some(784_111_777), "{date}");
    }
    for date in ["0", "", "Sun, 06 Nov 1994 08:49:37 UTC", "Sün, 06 Nov 1994 08:49:3 GMT"] {
        assert_eq!(parse_date(date.as_bytes()), None, "{date}");
    }
}

#[test]
fn a_content_range_must_be_consistent() {
    let parse = |text: &str| ContentRange::parse(text.as_bytes()).map(|range| range.to_string());
    assert_eq!(parse("bytes 0-0/1").unwrap(), "bytes 0-0/1");
    assert_eq!(parse("BYTES 5-9/*").unwrap(), "bytes 5-9/*");
    for bad in
        ["bytes 5-4/9", "bytes 0-9/9", "bytes */9", "items 0-1/9", "bytes 0-99999999999999999999/*"]
    {
        assert_eq!(parse(bad), None, "{bad}");
    }
}

#[test]
fn host_is_refused_if_its_ascii_form_is_too_long_to_be_read_again() {
    let parse = |labels| format!("http://{}test/", "é.".repeat(labels)).parse::<larder_http::Url>();
    let short = parse(100).unwrap();
    assert_eq!(short.as_str().parse(), Ok(short));
    assert_eq!(parse(200), Err(larder_http::UrlError::Host));
}

#[test]
fn any_byte_finds_a_match_at_every_place_of_every_length() {
    use larder_http::syntax::any_byte;
    for length in 0..70 {
        let plain = vec![b'a'; length];
        assert!(!any_byte(&plain, |byte| byte == b'.'));
        for at in 0..length {
            let mut bytes = plain.clone();
            bytes[at] = b'.';
            assert!(any_byte(&bytes, |byte| byte == b'.'), "{at} of {length}");
        }
    }
}
