//! The access log's two formats, and the figures at exit.

use std::fs;

use serde_json::Value;

use super::{Facts, shapes, site};
use crate::binary::{Binary, stop};

/// With a value for every field that can have one. The password is `ann:secret`.
const HEADERS: &str =
    "Referer: http://site.test/\nUser-Agent: agent/1\nProxy-Authorization: Basic YW5uOnNlY3JldA==";

pub(super) fn survey(binary: &Binary) -> Facts {
    let (site, scratch) = (site::start(), tempfile::tempdir().unwrap());
    let mut facts = Facts::new();
    for format in ["combined", "json"] {
        let log = scratch.path().join(format);
        let larder = binary.serve(&format!(
            "--parent {} --proxy-auth ann:secret --access-log {} --access-log-format {format}",
            site.url(""),
            log.display()
        ));
        for path in ["/page", "/page", "/checked", "/checked"] {
            larder.get(&format!("http://site.test{path}"), HEADERS).is(200, site::BODY);
        }
        assert_eq!(larder.get(site::PAGE, "").status(), 407);
        facts.extend(shapes::rows("at exit", &stop(larder)));
        for line in fs::read_to_string(log).unwrap().lines() {
            facts.extend(if format == "json" { json_fields(line) } else { combined_fields(line) });
        }
    }
    facts
}

fn json_fields(line: &str) -> Facts {
    let entry: Value = line.parse().unwrap();
    let mut facts = shapes::json("json $", &entry);
    for (name, value) in entry.as_object().unwrap() {
        let value = match name.as_str() {
            "time" => form_of_time(value.as_str().unwrap_or_default()),
            "duration_ms" => continue,
            "bytes" if entry["status"] != 200 => continue,
            _ => without_parameters(value.to_string().trim_matches('"')).to_owned(),
        };
        facts.insert(format!("json $.{name} can be {value}"));
    }
    facts
}

/// Programs read these by position.
fn combined_fields(line: &str) -> Facts {
    const TIME: usize = 4;
    const BYTES: usize = 7;
    let mut facts = Facts::new();
    for (number, field) in (1..).zip(split_fields(line)) {
        let value = match number {
            TIME => form_of_time(field),
            // The length of an error's text is no promise.
            BYTES if !line.contains("\" 200 ") => continue,
            _ => without_parameters(field).to_owned(),
        };
        facts.insert(format!("combined field {number} can be {value}"));
    }
    facts
}

/// At spaces outside quotes and brackets.
fn split_fields(line: &str) -> impl Iterator<Item = &str> {
    let mut is_enclosed = false;
    line.split(move |letter| {
        is_enclosed ^= matches!(letter, '"' | '[' | ']');
        letter == ' ' && !is_enclosed
    })
}

/// A `Cache-Status` up to its second parameter. Its own survey holds the rest.
fn without_parameters(field: &str) -> &str {
    let end = field.match_indices(';').nth(1).map_or(field.len(), |(at, _)| at);
    if field.contains("larder; ") { field[..end].trim_end_matches('"') } else { field }
}

/// Digits become `9`, and the name of a month `Mon`.
fn form_of_time(time: &str) -> String {
    let form = time.replace(|letter: char| letter.is_ascii_digit(), "9");
    let months = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(' ');
    months.fold(form, |form, month| form.replace(month, "Mon"))
}
