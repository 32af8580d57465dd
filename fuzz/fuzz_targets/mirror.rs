#![no_main]

use std::sync::{Arc, LazyLock};

use larder_http::{Field, Headers, ResponseHead, StatusCode, Url};
use larder_mirror::{Kind, Rewriter, Rewritten, Rules, Target, bearer};

static RULES: LazyLock<Rules> = LazyLock::new(|| {
    let mirror = |kind| Arc::new(format!("{kind}=https://up.example/simple").parse().unwrap());
    Rules { mirrors: Kind::all().map(mirror).collect(), ..Rules::default() }
});

fn rewrite(kind: Kind, url: &Url, headers: &Headers, input: &[u8], step: usize) -> Option<Vec<u8>> {
    let head = ResponseHead::new(StatusCode::OK, headers.clone());
    let (mut rewriter, mut out) = (Rewriter::new(kind, url, &head).ok()?, Vec::new());
    let replace = &mut |url: &Url| Some(url.path().to_owned());
    for mut piece in input.chunks(step) {
        while !piece.is_empty() {
            let Rewritten { consumed, text } = rewriter.push(piece, replace).ok()?;
            out.extend(text);
            piece = &piece[consumed..];
        }
    }
    Some([out, rewriter.finish(replace).ok()?].concat())
}

// The same bytes as an index, a challenge, a token, a configuration and a client's path.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let url: Url = "https://up.example/v2/a/manifests/1".parse().unwrap();
    let mut headers = Headers::default();
    for kind in Kind::all() {
        let [whole, cut] = [usize::MAX, 7].map(|step| rewrite(kind, &url, &headers, input, step));
        // Only a link of over 16 KiB may be missed.
        assert!(whole == cut || input.len() > 16 * 1024);
    }
    headers.add(Field::ContentEncoding, "gzip");
    for kind in Kind::all() {
        rewrite(kind, &url, &headers, input, 7);
    }

    headers.add(Field::WwwAuthenticate, input);
    headers.add(Field::Authorization, input);
    _ = (
        bearer::token_url(&url, &headers),
        bearer::redeem_token(&mut headers),
        bearer::read_token(input),
    );
    for config in Kind::all().filter_map(|kind| kind.download_config) {
        _ = (config.rewrite)(input, "http://cache.example/mirror");
    }

    let text = String::from_utf8_lossy(input);
    for prefix in ["apt/", "pypi/", "pypi/_link/", "npm/_link/", "cargo/_dl/", "v2/"] {
        let Ok(asked) = format!("http://cache.example/{prefix}{text}").parse() else { continue };
        let Some(Ok(request)) = RULES.mirror_request(&asked) else { continue };
        match &request.target {
            Target::Upstream(url) | Target::Linked { index: url, .. } => {
                assert!(request.mirror.path_to(url).is_some() && !url.has_parent_segment());
                _ = (request.mirror.preset(url), bearer::token_url(url, &headers));
            }
            Target::Download(wanted) => {
                let url = wanted.url("https://up.example/{prefix}/{crate}/{version}").unwrap();
                assert!(url.host() == "up.example" && !url.has_parent_segment());
            }
            Target::Token => {}
        }
    }
});
