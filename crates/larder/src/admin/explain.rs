//! `larder explain`: asks a running larder about a request, or tries the request on a configuration file.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Args;
use larder_admin::{BadField, DescribedRequest};
use larder_site::Preset;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::{Target, list, show, text};
use crate::problem::Problem;

/// Stands in for `--origin` when a preset is tried by itself.
const SOME_ORIGIN: &str = "http://origin.invalid";

#[derive(Args)]
pub(crate) struct Explain {
    /// The URL, as clients ask for it
    url: String,
    /// The request's method [default: GET]
    #[arg(long, short = 'X')]
    method: Option<String>,
    /// A header of the request, as 'Name: value' (repeatable)
    #[arg(long, short = 'H')]
    header: Vec<String>,
    /// A cookie of the request, as name=value (repeatable)
    #[arg(long, short = 'b')]
    cookie: Vec<String>,
    /// The address that the request comes from [default: 127.0.0.1]
    #[arg(long, value_name = "ADDRESS")]
    client: Option<String>,
    /// Try the request on this configuration file, and ask no running larder
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Try the request on this preset, and ask no running larder
    #[arg(long, value_name = "NAME")]
    preset: Option<Preset>,
    /// With --config or --preset: the origin, if `larder serve` gets it as a flag
    #[arg(long, value_name = "URL")]
    origin: Option<String>,
    #[command(flatten)]
    target: Target,
}

pub(crate) fn explain(flags: &Explain) -> Result<(), Problem> {
    let cookies =
        (!flags.cookie.is_empty()).then(|| format!("Cookie: {}", flags.cookie.join("; ")));
    let request = DescribedRequest {
        url: flags.url.clone(),
        method: flags.method.clone(),
        headers: flags.header.iter().cloned().chain(cookies).collect(),
        client: flags.client.clone(),
    };
    let reply = match flags.config.is_some() || flags.preset.is_some() || flags.origin.is_some() {
        true => try_on_configuration(flags, &request)?,
        false => flags.target.request(&api_path(&request), None)?,
    };
    show(&flags.target, &reply, |reply| {
        list(&reply["explanation"]).iter().map(|line| text(line).to_owned()).collect()
    })
}

fn api_path(DescribedRequest { url, method, headers, client }: &DescribedRequest) -> String {
    let parameter =
        |name: &str, value| format!("{name}={}", utf8_percent_encode(value, NON_ALPHANUMERIC));
    let mut parameters = vec![parameter("url", url)];
    parameters.extend(method.iter().map(|it| parameter("method", it)));
    parameters.extend(client.iter().map(|it| parameter("client", it)));
    parameters.extend(headers.iter().map(|it| parameter("header", it)));
    format!("/api/explain?{}", parameters.join("&"))
}

fn try_on_configuration(flags: &Explain, request: &DescribedRequest) -> Result<Value, Problem> {
    let origin = flags.origin.as_deref().or(flags.config.is_none().then_some(SOME_ORIGIN));
    let mut arguments = Vec::<OsString>::new();
    arguments.extend(flags.config.iter().flat_map(|path| ["--config".into(), path.into()]));
    arguments.extend(flags.preset.map(|preset| format!("--preset={preset}").into()));
    arguments.extend(origin.map(|origin| format!("--origin={origin}").into()));
    let proxy = crate::serve::idle_proxy(arguments)?;
    larder_admin::explain_request(&proxy, request)
        .map_err(|BadField { field, why }| Problem::Usage(format!("invalid {field}: {why}")))
}
