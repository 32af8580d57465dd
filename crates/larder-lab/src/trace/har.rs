//! A browser's HTTP Archive. Entries are parsed one at a time, and their bodies are not kept.

use std::fmt;
use std::io::{self, BufRead};

use serde::Deserialize;
use serde::de::{DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::{Collector, Skip, logged_request};

pub(super) fn is_har(start: &[u8]) -> bool {
    let rest = start.trim_ascii_start().strip_prefix(b"{").map(<[u8]>::trim_ascii_start);
    let after = |text: &[u8], word: &[u8]| {
        memchr::memmem::find(text, word)
            .map(|at| text[at + word.len()..].trim_ascii_start().to_vec())
    };
    // A container's JSON log also has a `log` key, but its value is a string.
    let value = rest.and_then(|rest| after(rest, b"\"log\"")).and_then(|rest| after(&rest, b":"));
    value.is_some_and(|value| value.starts_with(b"{"))
}

/// Several archives may follow each other.
pub(super) fn read(mut input: impl BufRead, collector: &mut Collector) -> io::Result<String> {
    while let Some(&next) = input.fill_buf()?.first() {
        if next == b'{' {
            let seed = Path { keys: &["log", "entries"], collector };
            let result = seed.deserialize(&mut serde_json::Deserializer::from_reader(&mut input));
            result.map_err(|error| {
                io::Error::other(format!("it is not a valid HAR file: {error}"))
            })?;
        } else {
            input.consume(1);
        }
    }
    Ok("HAR".into())
}

/// An entry, or its `request`, `response` or `content`.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Part {
    method: Option<String>,
    url: Option<String>,
    status: Option<f64>,
    size: Option<f64>,
    body_size: Option<f64>,
    request: Option<Box<Part>>,
    response: Option<Box<Part>>,
    content: Option<Box<Part>>,
}

/// Descends through `keys` to the list of entries, and adds each entry to `collector`.
struct Path<'a> {
    keys: &'static [&'static str],
    collector: &'a mut Collector,
}

impl<'de> DeserializeSeed<'de> for Path<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<(), D::Error> {
        if self.keys.is_empty() { input.deserialize_seq(self) } else { input.deserialize_map(self) }
    }
}

impl<'de> Visitor<'de> for Path<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list at log.entries")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(key) = map.next_key::<String>()? {
            match self.keys.split_first() {
                Some((wanted, keys)) if *wanted == key => {
                    map.next_value_seed(Path { keys, collector: self.collector })?
                }
                _ => _ = map.next_value::<IgnoredAny>()?,
            }
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        let mut number = 0;
        while let Some(entry) = entries.next_element::<Part>()? {
            number += 1;
            let request = entry.request.unwrap_or_default();
            let response = entry.response.unwrap_or_default();
            // Prefer `content.size`. `bodySize` is 0 or -1 when the browser had the reply cached, and
            // a different size would count as a different object.
            let sizes = [response.content.and_then(|content| content.size), response.body_size];
            let size = sizes.into_iter().flatten().find(|&size| size > 0.0).unwrap_or(0.0) as u64;
            let method = request.method.unwrap_or_default();
            let url = request.url.unwrap_or_default();
            let status = response.status.unwrap_or(0.0).to_string();
            let key = url.split('#').next().unwrap_or_default();
            let is_http =
                key.split_once(':').is_none_or(|(scheme, _)| matches!(scheme, "http" | "https"));
            let parsed = if is_http {
                logged_request(method.as_bytes(), status.as_bytes(), key.as_bytes(), Ok(size))
            } else {
                Err(Skip::NotHttp)
            };
            self.collector.add(number, parsed).map_err(A::Error::custom)?;
        }
        Ok(())
    }
}
