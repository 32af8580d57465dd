//! A rule's `if` and `unless` tables.

use std::ops::RangeInclusive;

use larder_http::{Method, Scheme};

use super::Error;
use super::table::{Table, Value, is_spelling, switch};
use crate::conditions::Test;
use crate::named_test::NamedTests;
use crate::reply_rules::{ReplyConditions, ReplyTests};
use crate::{Conditions, values};

const KEYS: [&str; 13] = [
    "host",
    "path",
    "path-regex",
    "method",
    "scheme",
    "query",
    "header",
    "cookie",
    "client",
    "fragment",
    "status",
    "content-type",
    "response-header",
];

pub(super) fn is_key(written: &str) -> bool {
    KEYS.iter().any(|key| is_spelling(written, key))
}

pub(super) struct Parsed {
    pub(super) on_request: Conditions,
    pub(super) on_reply: ReplyConditions,
}

#[derive(Default)]
struct Tests {
    on_request: Vec<Test>,
    on_reply: ReplyTests,
}

pub(super) fn parse(rule: Table<'_>) -> Result<Parsed, Error> {
    let required = rule.get("if").map(tests).transpose()?.unwrap_or_default();
    let excluded = rule.get("unless").map(tests).transpose()?.unwrap_or_default();
    Ok(Parsed {
        on_request: Conditions { required: required.on_request, excluded: excluded.on_request },
        on_reply: ReplyConditions { required: required.on_reply, excluded: excluded.on_reply },
    })
}

fn tests(value: Value<'_>) -> Result<Tests, Error> {
    let table = value.table()?;
    table.check_keys(&KEYS, &format!("the conditions are {}", KEYS.join(", ")))?;
    let mut tests = Tests::default();
    for entry in table.entries() {
        let takes_names = ["query", "cookie", "header"].iter().any(|it| entry.key.ends_with(it));
        if takes_names && entry.table().is_ok() {
            let key = entry.key;
            return Err(entry.invalid(&format!(
                "the name goes in the quotes: write {key} = \"NAME=VALUE\", or 'NAME~REGEX' for a part of the value"
            )));
        } else if entry.list(|_| Ok(()))?.is_empty() {
            return Err(entry.invalid("an empty list matches nothing; leave the condition out"));
        }
        let named = || entry.list(str::parse).map(NamedTests::new);
        let Tests { on_request, on_reply } = &mut tests;
        match entry.key.replace('_', "-").as_str() {
            "host" => on_request.push(Test::Host(entry.list(str::parse)?)),
            "path" => on_request.push(Test::Path(entry.list(str::parse)?)),
            "path-regex" => on_request.push(Test::PathRegex(entry.list(values::regex)?)),
            "method" => on_request.push(Test::Method(entry.list(methods)?.concat())),
            "scheme" => on_request.push(Test::Scheme(entry.list(scheme)?)),
            "query" => on_request.push(Test::Query(named()?)),
            "header" => on_request.push(Test::Header(named()?)),
            "cookie" => on_request.push(Test::Cookie(named()?)),
            "client" => on_request.push(Test::Client(entry.list(values::network)?)),
            "fragment" => on_request.push(Test::Fragment(entry.one(switch)?)),
            "status" => on_reply.statuses = entry.list(statuses)?,
            "content-type" => on_reply.content_types = entry.list(media_type)?.into(),
            _ => on_reply.headers = named()?,
        }
    }
    tests.on_request.sort_by_key(Test::cost);
    Ok(tests)
}

/// A HEAD is answered from a GET's stored reply, so rules must treat the two alike.
fn methods(text: &str) -> Result<Vec<Method>, String> {
    match text.to_ascii_uppercase().parse() {
        Ok(Method::GET) => Ok(vec![Method::GET, Method::HEAD]),
        Ok(method) => Ok(vec![method]),
        Err(_) => Err("write a method or a list of them, such as [\"POST\", \"PUT\"]".into()),
    }
}

fn scheme(text: &str) -> Result<Scheme, String> {
    Scheme::parse(text).ok_or_else(|| "write http or https".into())
}

fn statuses(text: &str) -> Result<RangeInclusive<u16>, String> {
    let lowered = text.to_ascii_lowercase();
    let bound = |digit: &str| lowered.replace('x', digit).parse::<u16>().ok();
    let is_class = !lowered.contains('x') || lowered.get(1..) == Some("xx");
    let range = bound("0").zip(bound("9")).map(|(first, last)| first..=last);
    range
        .filter(|range| is_class && *range.start() >= 200 && *range.end() <= 599)
        .ok_or_else(|| "write a status such as 404, or a class such as \"5xx\"".into())
}

fn media_type(text: &str) -> Result<String, String> {
    let stem = text.strip_suffix('*').unwrap_or(text);
    match stem.contains('/') && !stem.contains([';', ' ', '*', ',']) {
        true => Ok(text.into()),
        false => Err("write a media type such as text/html or image/*, without parameters".into()),
    }
}
