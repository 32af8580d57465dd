//! Sizes and durations as users write them, for the lab and for `larder serve`.

use bytesize::ByteSize;
pub use larder_site::values::{delay, duration};

pub fn size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    // `bytesize` reads a bare K as 1000. Here K is 1024, as in nginx and Varnish.
    let is_bare = text.ends_with(['k', 'K', 'm', 'M', 'g', 'G', 't', 'T']);
    let size = format!("{text}{}", if is_bare { "iB" } else { "" }).parse::<ByteSize>();
    let size = size.map_err(|_| "write bytes, or a size such as 64K, 500MB or 2GiB")?.as_u64();
    i64::try_from(size).map(|_| size).map_err(|_| "no machine has that many bytes".into())
}

pub fn show_size(bytes: u64) -> String {
    ByteSize(bytes).to_string().replace(".0 ", " ")
}

/// A cache's size as it was most likely written: `1524 KB`, `4 MiB`, or else rounded.
pub fn show_cache_size(bytes: u64) -> String {
    let units = [
        (1 << 30, "GiB"),
        (1_000_000_000, "GB"),
        (1 << 20, "MiB"),
        (1_000_000, "MB"),
        (1000, "KB"),
        (1 << 10, "KiB"),
    ];
    let exact = units
        .into_iter()
        .find(|&(unit, _)| bytes.is_multiple_of(unit) && (1..10_000).contains(&(bytes / unit)));
    exact.map_or_else(|| show_size(bytes), |(unit, name)| format!("{} {name}", bytes / unit))
}

/// Bytes a second, written as `10MB` or `10MB/s`.
pub fn bandwidth(text: &str) -> Result<u64, String> {
    Some(size(text.trim().trim_end_matches("/s"))?)
        .filter(|&rate| rate > 0)
        .ok_or_else(|| "it must be more than zero".into())
}

/// `1234567` as `1,234,567`.
pub fn grouped(number: u64) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}
