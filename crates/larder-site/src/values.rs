//! Values that both flags and rules take. Each error says what to write instead.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use larder_http::syntax::is_token;
use larder_rules::FOREVER;

/// A duration that may be zero.
pub fn delay(text: &str) -> Result<Duration, String> {
    const CENTURY: Duration = Duration::from_secs(100 * 366 * 24 * 60 * 60);
    let delay = humantime::parse_duration(text.trim()).map(|delay| delay.min(CENTURY));
    delay.map_err(|_| "write a duration with its unit, such as 30s, 5m, 12h or 7d".into())
}

pub fn duration(text: &str) -> Result<Duration, String> {
    Some(delay(text)?)
        .filter(|delay| !delay.is_zero())
        .ok_or_else(|| "it must be longer than zero".into())
}

/// A duration, or a bare `0` for "off".
pub fn duration_or_off(text: &str) -> Result<Duration, String> {
    if text.trim() == "0" { Ok(Duration::ZERO) } else { delay(text) }
}

pub fn lifetime(text: &str) -> Result<Duration, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "forever" => Ok(FOREVER),
        "0" | "0s" => Ok(Duration::ZERO),
        _ => duration(text)
            .map(|ttl| ttl.min(FOREVER))
            .map_err(|why| format!("{why}; or 0, or forever")),
    }
}

pub fn network(text: &str) -> Result<IpNet, String> {
    let network = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
    let network = network.map_err(|_| "write an address or a network, such as 10.0.0.0/8")?;
    // Addresses are compared in their IPv4 form, so a mapped network must be too.
    let mapped_length = network.prefix_len().checked_sub(96).filter(|_| network.addr().is_ipv6());
    Ok(match (network.addr().to_canonical(), mapped_length) {
        (v4 @ IpAddr::V4(_), Some(length)) => IpNet::new(v4, length).unwrap_or(network),
        _ => network,
    })
}

pub fn parameter_name(text: &str) -> Result<String, String> {
    name_pattern(text, &['*', '=', '&', '?', ',', ' '], "utm_*")
}

pub fn cookie_name(text: &str) -> Result<String, String> {
    name_pattern(text, &['*', '=', ';', ',', ' '], "_ga*")
}

fn name_pattern(text: &str, forbidden: &[char], example: &str) -> Result<String, String> {
    let name = text.strip_suffix('*').unwrap_or(text);
    match text.is_empty() || name.contains(forbidden) {
        true => Err(format!(
            "write a list of names, each of which may end in *, such as [\"{example}\"]"
        )),
        false => Ok(text.into()),
    }
}

pub fn header_name(text: &str) -> Result<String, String> {
    let name = Some(text.trim()).filter(|name| is_token(name.as_bytes()) && *name != "*");
    name.map(String::from).ok_or("write the names of request headers, such as Accept".into())
}

/// "did you mean ...? ", or nothing if no name is near.
pub fn suggestion<'a>(wrong: &str, names: impl Iterator<Item = &'a str>) -> String {
    let scored = names.map(|name| {
        (strsim::jaro(wrong, name).max(strsim::normalized_damerau_levenshtein(wrong, name)), name)
    });
    let best = scored.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|(score, _)| *score > 0.65);
    best.map(|(_, name)| format!("did you mean '{name}'? ")).unwrap_or_default()
}

/// Matches bytes, so that no input is invalid. A `.` matches a line break too, since a path can hide one.
pub(crate) fn regex(text: &str) -> Result<regex::bytes::Regex, String> {
    let mut builder = regex::bytes::RegexBuilder::new(text);
    builder.unicode(false).dot_matches_new_line(true).size_limit(1 << 20);
    builder.build().map_err(|error| {
        let error = error.to_string();
        let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
        format!("this is no regular expression that larder takes: {cause}")
    })
}
