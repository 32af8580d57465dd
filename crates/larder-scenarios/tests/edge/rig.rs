use larder_proxy::{Options, Route, Settings};
use larder_scenarios::*;

pub(crate) const TEXT: &str = "Cache-Control: max-age=60\nContent-Type: text/html; charset=utf-8";
pub(crate) const GZIP: &str = "Accept-Encoding: gzip";
pub(crate) const BROWSER: &str = "Accept-Encoding: gzip, deflate, br, zstd";
pub(crate) const CODINGS: [&str; 3] = ["gzip", "br", "zstd"];

pub(crate) fn accepting(list: &str) -> String {
    format!("Accept-Encoding: {list}")
}

pub(crate) fn compressing(origin: &Origin) -> Larder {
    Larder::reverse_with(origin, |setup| setup.settings.options.compress = true)
}

pub(crate) fn reload(larder: &Larder, options: Options) {
    let same = |route: &Route| Route::new(route.origins().cloned().collect());
    let routes = larder.proxy.settings.routes.iter().map(same).collect();
    larder.proxy.reload(Settings { routes, options, ..Settings::default() }, None);
}

/// Where a larder keeps its objects.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Tiers {
    Memory,
    Disk,
    Both,
}

impl Tiers {
    pub(crate) const ALL: [Self; 3] = [Self::Memory, Self::Disk, Self::Both];

    pub(crate) fn start(self, origin: &Origin, options: Options) -> Larder {
        Larder::reverse_with(origin, |setup| {
            setup.settings.options = options;
            match self {
                Self::Memory => {}
                Self::Disk => setup.disk(0, Drive::new(), 64 << 20),
                Self::Both => setup.disk(32 << 20, Drive::new(), 64 << 20),
            }
        })
    }
}

pub(crate) fn compress() -> Options {
    Options { compress: true, ..Options::default() }
}

/// Answers conditions and single ranges as a web server does. `tag` is the `ETag`.
pub(crate) fn serve(asked: &Message, headers: &str, tag: &str, body: &[u8]) -> Vec<u8> {
    let headers = format!("{headers}\nETag: {tag}\nAccept-Ranges: bytes");
    let is_current = |it: String| it == tag || headers.contains(&format!("Last-Modified: {it}"));
    let range = asked.header("Range").filter(|_| asked.header("If-Range").is_none_or(is_current));
    if asked.header("If-None-Match").as_deref() == Some(tag) {
        head(304, &headers)
    } else if asked.line.starts_with("HEAD") {
        head(200, &format!("{headers}\nContent-Length: {}", body.len()))
    } else if let Some(range) = range {
        let (first, last) = range.trim_start_matches("bytes=").split_once('-').unwrap();
        let first: usize = first.parse().unwrap();
        let last = last.parse().unwrap_or(usize::MAX).min(body.len() - 1);
        let headers = format!("{headers}\nContent-Range: bytes {first}-{last}/{}", body.len());
        reply(206, &headers, &body[first..=last])
    } else {
        reply(200, &headers, body)
    }
}

pub(crate) const TEMPLATE: &str =
    "Cache-Control: max-age=60\nContent-Type: text/html\nSurrogate-Control: content=\"ESI/1.0\"";

pub(crate) fn esi() -> Options {
    Options { esi: true, ..Options::default() }
}

pub(crate) fn assembling(origin: &Origin) -> Larder {
    Tiers::Memory.start(origin, esi())
}

pub(crate) fn include(src: &str) -> String {
    format!("<esi:include src=\"{src}\"/>")
}

pub(crate) fn optional(src: &str) -> String {
    format!("<esi:include src=\"{src}\" onerror=\"continue\"/>")
}

/// Has this template at `/`. Any other path is a fresh fragment that names itself, as in `[/a]`.
pub(crate) fn site(template: String) -> Origin {
    Origin::with(move |asked, _| match asked.target() {
        "/" => reply(200, TEMPLATE, &template),
        path => reply(200, FRESH, format!("[{path}]")),
    })
}
