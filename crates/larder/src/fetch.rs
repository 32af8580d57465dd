//! `larder fetch`.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::Args;
use larder_rpc::{Client, FetchError, Header, Page, Via};

use crate::problem::{Problem, block_on, tell};
use crate::values;

#[derive(Args)]
pub(crate) struct Flags {
    /// Pages to fetch, written as in a browser's address bar
    #[arg(required = true, value_name = "URL")]
    urls: Vec<String>,
    /// The larder to ask: http://ADDR, thrift://ADDR or sunrpc://ADDR, with USER:PASSWORD@ if need be
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:3128")]
    via: Via,
    /// Save the body in this file
    #[arg(short, long, value_name = "FILE", conflicts_with = "output_dir")]
    output: Option<PathBuf>,
    /// Save each body in this folder, named after its URL. No file is overwritten
    #[arg(short = 'd', long, value_name = "DIR")]
    output_dir: Option<PathBuf>,
    /// Send this request header (repeatable)
    #[arg(short = 'H', long, value_name = "NAME: VALUE", value_parser = header)]
    header: Vec<Header>,
    /// Give up on a page after this long
    #[arg(long, value_name = "DURATION", default_value = "10m", value_parser = values::duration)]
    timeout: Duration,
    /// Say on standard error what the cache did, and how long it took
    #[arg(short, long)]
    verbose: bool,
}

fn header(text: &str) -> Result<Header, String> {
    let (name, value) = text.split_once(':').ok_or("write it as 'Accept: text/html'")?;
    Ok(Header { name: name.into(), value: value.trim().into() })
}

pub(crate) fn run(flags: &Flags) -> Result<(), Problem> {
    if flags.output.is_some() && flags.urls.len() > 1 {
        return Err(Problem::Usage(
            "--output holds one page; for several, use --output-dir".into(),
        ));
    }
    block_on(fetch_all(flags))?
}

async fn fetch_all(flags: &Flags) -> Result<(), Problem> {
    let mut client = Client::new(flags.via.clone(), flags.timeout);
    let mut failures = 0;
    for url in &flags.urls {
        let began = Instant::now();
        let fetched = client.fetch(url, &flags.header).await;
        let url = larder_http::syntax::without_credentials(url);
        if flags.verbose
            && let Ok(page) = &fetched
        {
            let millis = began.elapsed().as_secs_f64() * 1000.0;
            let bytes = page.body.len();
            let Page { status, outcome, url, cache_status, .. } = page;
            tell(&format!(
                "{status} {outcome} {millis:.1} ms {bytes} bytes {url} ({cache_status})"
            ));
        }
        match fetched.and_then(Page::into_success).map(|page| save(flags, &page)) {
            // The reader has closed the pipe, as `head` does.
            Ok(Err(error)) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
            Ok(Err(error)) => return Err(Problem::Failure(format!("cannot save {url}: {error}"))),
            Ok(Ok(())) => {}
            Err(error @ FetchError::Unreachable(_)) => {
                return Err(Problem::Failure(error.to_string()));
            }
            Err(error) if flags.urls.len() == 1 => {
                return Err(Problem::Failure(format!("{url}: {error}")));
            }
            Err(error) => {
                tell(&format!("error: {url}: {error}"));
                failures += 1;
            }
        }
    }
    match failures {
        0 => Ok(()),
        _ => Err(Problem::Failure(format!("{failures} of {} pages failed", flags.urls.len()))),
    }
}

fn save(flags: &Flags, page: &Page) -> io::Result<()> {
    let with_path =
        |path: &Path, error: io::Error| io::Error::other(format!("{}: {error}", path.display()));
    match (&flags.output, &flags.output_dir) {
        (Some(path), _) if path != Path::new("-") => {
            fs::write(path, &page.body).map_err(|e| with_path(path, e))
        }
        (_, Some(folder)) => {
            let file = create_unused(folder, &file_name(&page.url));
            file.and_then(|mut file| file.write_all(&page.body)).map_err(|e| with_path(folder, e))
        }
        _ => io::stdout().write_all(&page.body).and_then(|()| io::stdout().flush()),
    }
}

/// The path's last segment, in characters that are safe anywhere.
fn file_name(url: &str) -> String {
    let last = url.split('?').next().and_then(|path| path.rsplit('/').next()).unwrap_or_default();
    let decoded = percent_encoding::percent_decode_str(last).decode_utf8_lossy();
    let safe = |c: char| if c.is_alphanumeric() || "-_.+~".contains(c) { c } else { '_' };
    // A long name loses its beginning, since its end says what kind of file it is.
    let name: String =
        decoded.chars().skip(decoded.chars().count().saturating_sub(60)).map(safe).collect();
    match name.trim_start_matches(['.', '-']) {
        "" => "index.html".into(),
        name => name.into(),
    }
}

/// `name`, or `name.1`, `name.2` and so on, as wget does.
fn create_unused(folder: &Path, name: &str) -> io::Result<File> {
    fs::create_dir_all(folder)?;
    let names = [name.to_owned()].into_iter().chain((1..100_000).map(|n| format!("{name}.{n}")));
    let mut attempts = names.map(|name| File::create_new(folder.join(name)));
    let is_taken = |attempt: &io::Result<File>| {
        attempt.as_ref().is_err_and(|e| e.kind() == ErrorKind::AlreadyExists)
    };
    attempts.find(|attempt| !is_taken(attempt)).unwrap_or(Err(ErrorKind::AlreadyExists.into()))
}
