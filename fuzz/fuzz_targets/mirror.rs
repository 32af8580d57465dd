#![no_main]

use std::sync::{Arc, LazyLock};

use larder_http::{Field, Headers, ResponseHead, StatusCode, Url};
use larder_mirror::{Kind, Target, Rewriter, Rules, cargo, oci};

static RULES: LazyLock<Rules> = LazyLock::new(|| {
    let mirror = |kind| Arc::new(format!("{kind}=https://up.example/simple").parse().unwrap());
    Rules { mirrors: Kind::ALL.map(mirror).into(), ..Rules::default() }
});

fn rewrite(kind: Kind, url: &Url, headers: &Headers, input: &[u8], step: usize) -> Option<Vec<u8>> {
    let head = ResponseHead::new(StatusCode::OK, headers.clone());
    let (mut rewriter, mut out) = (Rewriter::new(kind, url, &head).ok()?, Vec::new());
    let replace = &mut |url: &Url| Some(url.path().to_owned());
    for mut piece in input.chunks(step) {
        while !piece.is_empty() {
            let (taken, text) = rewriter.push(piece, replace).ok()?;
            out.extend(text);
            piece = &piece[taken..];
        }
    }
    Some([out, rewriter.finish(replace).ok()?].concat())
}

// The same bytes as an index, a challenge, a token, a configuration and a client's path.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let url: Url = "https://up.example/v2/a/manifests/1".parse().unwrap();
    let mut headers = Headers::default();
    for kind in [Kind::Pypi, Kind::Npm] {
        let [whole, cut] = [usize::MAX, 7].map(|step| rewrite(kind, &url, &headers, input, step));
        // Only a link of over 16 KiB may be missed.
        assert!(whole == cut || input.len() > 16 * 1024);
    }
    headers.add(Field::ContentEncoding, "gzip");
    rewrite(Kind::Pypi, &url, &headers, input, 7);

    headers.add(Field::WwwAuthenticate, input);
    headers.add(Field::Authorization, input);
    _ = (oci::token_url(&url, &headers), oci::redeem_token(&mut headers), oci::read_token(input));
    _ = cargo::redirect_downloads(input, "http://cache.example/cargo");

    let text = String::from_utf8_lossy(input);
    for prefix in ["apt/", "pypi/", "pypi/_link/", "npm/_link/", "cargo/_dl/", "v2/"] {
        let Ok(asked) = format!("http://cache.example/{prefix}{text}").parse() else { continue };
        let Some(Ok(visit)) = RULES.visit(&asked) else { continue };
        match &visit.place {
            Target::Upstream(url) | Target::Linked { index: url, .. } => {
                assert!(visit.mirror.path_to(url).is_some() && !url.climbs());
                _ = (visit.mirror.treatment(url), oci::token_url(url, &headers));
            }
            Target::Crate(wanted) => {
                let url = wanted.url("https://up.example/{prefix}/{crate}/{version}").unwrap();
                assert!(url.host() == "up.example" && !url.climbs());
            }
            Target::Token => {}
        }
    }
});
