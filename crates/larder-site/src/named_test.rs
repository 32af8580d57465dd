//! A condition on cookies, parameters or headers: `name`, `name=value` or `name~regex`.

use std::fmt;
use std::str::FromStr;

use larder_http::{Field, FieldSet, Headers};
use regex::bytes::Regex;
use serde::{Deserialize, Serialize};

use crate::names::{Initials, NamePattern, stem};
use crate::pairs::{self, Pair, decode};
use crate::values;

#[derive(Clone, Debug)]
pub(crate) struct NamedTest {
    name: NamePattern,
    value: ValueTest,
}

#[derive(Clone, Debug)]
enum ValueTest {
    Any,
    Equals(Box<str>),
    Matches(Regex),
}

impl FromStr for NamedTest {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, rest) = text.split_at(text.find(['=', '~']).unwrap_or(text.len()));
        if name.is_empty() || stem(name).contains(['*', ' ', ':', ';', '&']) {
            return Err(
                "write NAME, NAME=VALUE or NAME~REGEX, where NAME may begin or end with *".into()
            );
        }
        let value = match rest.split_at_checked(1) {
            None => ValueTest::Any,
            Some(("=", value)) => ValueTest::Equals(value.into()),
            Some((_, regex)) => ValueTest::Matches(values::regex(regex)?),
        };
        Ok(Self { name: NamePattern::new(name), value })
    }
}

impl fmt::Display for NamedTest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name.as_str())?;
        match &self.value {
            ValueTest::Any => Ok(()),
            ValueTest::Equals(value) => write!(f, "={value}"),
            ValueTest::Matches(regex) => write!(f, "~{}", regex.as_str()),
        }
    }
}

impl NamedTest {
    fn accepts(&self, value: &[u8]) -> bool {
        match &self.value {
            ValueTest::Any => true,
            ValueTest::Equals(ours) => ours.as_bytes() == value,
            ValueTest::Matches(regex) => regex.is_match(value),
        }
    }

    fn covers(&self, other: &Self) -> bool {
        self.name.covers(&other.name)
            && match (&self.value, &other.value) {
                (ValueTest::Any, _) => true,
                (_, ValueTest::Equals(value)) => self.accepts(value.as_bytes()),
                (ValueTest::Matches(ours), ValueTest::Matches(theirs)) => {
                    ours.as_str() == theirs.as_str()
                }
                _ => false,
            }
    }
}

/// Tests of which one must hold.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(try_from = "Vec<String>", into = "Vec<String>")]
pub(crate) struct NamedTests {
    tests: Vec<NamedTest>,
    initials: Initials,
    /// The headers of these names, if each is a known field that has only one spelling.
    fields: Option<FieldSet>,
}

impl NamedTests {
    pub(crate) fn new(tests: Vec<NamedTest>) -> Self {
        let mut initials = Initials::default();
        tests.iter().for_each(|test| initials.add(&test.name));
        let field = |test: &NamedTest| {
            Field::recognise(test.name.as_str().as_bytes()).filter(|it| !it.name().contains('-'))
        };
        let fields = tests.iter().try_fold(FieldSet::NONE, |set, it| Some(set.with(field(it)?)));
        Self { tests, initials, fields }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.tests.is_empty()
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.tests.iter().map(|test| test.name.as_str())
    }

    fn accept(&self, name: &[u8], value: &[u8]) -> bool {
        self.tests.iter().any(|test| test.name.matches(name) && test.accepts(value))
    }

    #[inline]
    pub(crate) fn hold_for_headers(&self, headers: &Headers) -> bool {
        self.fields.is_none_or(|fields| headers.has_any(fields))
            && headers
                .iter()
                .any(|it| self.initials.may_match(it.name) && self.accept(it.name, it.value))
    }

    #[inline]
    pub(crate) fn hold_for_cookies(&self, cookies: &[Pair<'_>]) -> bool {
        cookies
            .iter()
            .any(|it| self.initials.may_match(it.text) && self.accept(it.name(), it.value()))
    }

    pub(crate) fn hold_for_query(&self, query: &str) -> bool {
        pairs::parameters(query).any(|parameter| {
            let name = decode(parameter.name());
            self.initials.may_match(&name) && self.accept(&name, &decode(parameter.value()))
        })
    }

    /// Whether one of these tests holds whenever one of `other` does.
    pub(crate) fn cover(&self, other: &Self) -> bool {
        other.tests.iter().all(|theirs| self.tests.iter().any(|ours| ours.covers(theirs)))
    }
}

impl PartialEq for NamedTests {
    fn eq(&self, other: &Self) -> bool {
        self.cover(other) && other.cover(self)
    }
}

impl TryFrom<Vec<String>> for NamedTests {
    type Error = String;

    fn try_from(texts: Vec<String>) -> Result<Self, String> {
        texts.iter().map(|text| text.parse()).collect::<Result<_, _>>().map(Self::new)
    }
}

impl From<NamedTests> for Vec<String> {
    fn from(tests: NamedTests) -> Self {
        tests.tests.iter().map(ToString::to_string).collect()
    }
}
