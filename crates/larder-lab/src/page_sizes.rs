//! How large the pages of a workload are: by a distribution, or as measured from a list of URLs.

use std::io::Read;
use std::time::Duration;

use fastrand::Rng;
use futures_util::StreamExt;
use larder_policy::{Config, PolicyKind};
use larder_rpc::{Client, Protocol};
use larder_store::Store;

use crate::live::LocalProxy;
use crate::trace::{Columns, Request, Rows, Source, each_line, open};

/// Log-normal: the median page has this size, and one in forty is over seven times as large.
const MEDIAN: f64 = 60_000.0;
const SIGMA: f64 = 1.0;
const MAX_LISTED: usize = 10_000_000;
const FETCHES_AT_ONCE: usize = 4;
const TIMEOUT: Duration = Duration::from_secs(60);

/// Measured sizes. If the list is empty, sizes come from the log-normal distribution.
#[derive(Clone, Default)]
pub struct PageSizes(Vec<u64>);

impl PageSizes {
    pub(crate) fn draw(&self, count: usize, rng: &mut Rng) -> Vec<u64> {
        if self.0.is_empty() {
            return (0..count).map(|_| log_normal(MEDIAN, SIGMA, rng).ceil() as u64).collect();
        }
        let mut sizes = self.0.clone();
        rng.shuffle(&mut sizes);
        sizes.into_iter().cycle().take(count).collect()
    }

    /// Reads a table of URLs and sizes. A row without a size is an error, since it would silently
    /// change every result.
    pub fn read(input: impl Read + 'static) -> Result<Self, String> {
        let Source { reader, start, .. } =
            open(Box::new(input)).map_err(|error| error.to_string())?;
        let columns =
            Columns::of_size_file(&start).ok_or("it needs a url column and a size column")?;
        let mut sizes = Vec::new();
        let read = Rows::new(columns).read(reader, |line, parsed| {
            let why = match parsed {
                Ok(Request { size: size @ 1..0x100_0000_0000, .. }) if sizes.len() < MAX_LISTED => {
                    sizes.push(size);
                    return Ok(());
                }
                Ok(_) => "the size is out of range, or there are too many",
                Err(why) => why.meaning(),
            };
            Err(std::io::Error::other(format!("line {line}: {why}")))
        });
        read.map_err(|error| error.to_string())?;
        if sizes.is_empty() { Err("it has no sizes".into()) } else { Ok(Self(sizes)) }
    }

    pub fn describe(&self) -> String {
        match self.0.len() {
            0 => "Page sizes are log-normal, with a median of 60 KB and σ = 1.".into(),
            count => format!("Page sizes are those of {count} real pages."),
        }
    }
}

pub(crate) fn log_normal(median: f64, sigma: f64, rng: &mut Rng) -> f64 {
    let normal = (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (std::f64::consts::TAU * rng.f64()).cos();
    median * (sigma * normal).exp()
}

/// Reads one URL a line, or a table with a `url` column. Blank lines and `#` comments are ignored.
pub fn read_urls(input: impl Read + 'static) -> Result<Vec<String>, String> {
    let Source { reader, start, .. } = open(Box::new(input)).map_err(|error| error.to_string())?;
    let mut urls = Vec::new();
    let mut add = |line: u64, text: &[u8]| {
        let wrong =
            |why: &dyn std::fmt::Display| std::io::Error::other(format!("line {line}: {why}"));
        let text = std::str::from_utf8(text)
            .map_err(|_| wrong(&"it is not UTF-8; save the file as UTF-8"))?;
        // A spreadsheet saves one column with quotes, or with empty cells after it.
        let text = text.trim().trim_end_matches([',', ';']).trim_matches('"');
        let first_word = text.split([' ', '/']).next().unwrap_or_default();
        let is_title =
            urls.is_empty() && !first_word.contains(['.', ':']) && first_word != "localhost";
        if text.is_empty() || text.starts_with('#') || is_title {
            return Ok(());
        }
        larder_rpc::read_address(text).map_err(|failure| wrong(&failure))?;
        urls.push(text.to_owned());
        if urls.len() > MAX_LISTED { Err(wrong(&"there are too many URLs")) } else { Ok(()) }
    };
    let read = match Columns::of_url_list(&start) {
        Some(columns) => Rows::new(columns).read(reader, |line, parsed| {
            let request = parsed
                .map_err(|why| std::io::Error::other(format!("line {line}: {}", why.meaning())))?;
            add(line, request.key)
        }),
        None => each_line(reader, add),
    };
    read.map_err(|error| error.to_string())?;
    if urls.is_empty() { Err("it has no URL".into()) } else { Ok(urls) }
}

/// Fetches each distinct URL once, and gives the contents of a size file. `note` is called with each
/// URL, and with the error if its fetch failed.
pub async fn measure(
    urls: &[String],
    note: &dyn Fn(&str, Option<String>),
) -> Result<Vec<u8>, String> {
    let proxy =
        LocalProxy::start(Store::new(Config::new(PolicyKind::default(), 0)), Protocol::Http)?;
    let mut seen = std::collections::HashSet::new();
    let fetches = urls.iter().filter(|url| seen.insert(*url)).map(|url| {
        let mut client = Client::new(proxy.via.clone(), TIMEOUT);
        async move { (url, client.fetch_web_page(url).await.map(|body| body.len())) }
    });
    let mut fetched = futures_util::stream::iter(fetches).buffered(FETCHES_AT_ONCE);
    let mut file = csv::Writer::from_writer(Vec::new());
    let mut has_sizes = false;
    // Writing to memory cannot fail.
    _ = file.write_record(["url", "size"]);
    while let Some((url, size)) = fetched.next().await {
        let size = size
            .map_err(|error| error.to_string())
            .and_then(|size| if size > 0 { Ok(size) } else { Err("it is empty".into()) });
        if let (Ok(size), Ok(url)) = (&size, larder_rpc::read_address(url)) {
            has_sizes |= file.write_record([url.to_string(), size.to_string()]).is_ok();
        }
        note(url, size.err());
    }
    if has_sizes {
        Ok(file.into_inner().unwrap_or_default())
    } else {
        Err("none of its URLs could be fetched".into())
    }
}
