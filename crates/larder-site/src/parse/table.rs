//! Typed access to TOML tables, with errors that point at the key or the value.

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::Error;
use crate::values;

#[derive(Clone, Copy)]
pub(super) struct Table<'a>(&'a DeTable<'a>);

#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    pub(super) key: &'a str,
    key_start: usize,
    value: &'a Spanned<DeValue<'a>>,
}

/// Keys may be written with underscores, as in the rest of the file.
pub(super) fn is_spelling(written: &str, key: &str) -> bool {
    written.replace('_', "-") == key
}

impl<'a> Table<'a> {
    /// In the file's order.
    pub(super) fn entries(self) -> impl Iterator<Item = Value<'a>> {
        let entry = |(key, value): (&'a Spanned<toml::de::DeString<'a>>, _)| Value {
            key: key.get_ref(),
            key_start: key.span().start,
            value,
        };
        let mut entries: Vec<_> = self.0.iter().map(entry).collect();
        entries.sort_by_key(|entry| entry.key_start);
        entries.into_iter()
    }

    pub(super) fn get(self, key: &str) -> Option<Value<'a>> {
        self.entries().find(|entry| is_spelling(entry.key, key))
    }

    /// Refuses a key that is not `known`, or is there in two spellings.
    pub(super) fn check_keys(self, known: &[&str], help: &str) -> Result<(), Error> {
        for entry in self.entries() {
            let key = entry.key.replace('_', "-");
            if !known.contains(&key.as_str()) {
                let hint = values::suggestion(&key.to_lowercase(), known.iter().copied());
                let wrong = entry.key.escape_debug();
                return Err(entry.key_error(&format!("unknown key '{wrong}': {hint}{help}")));
            } else if self.get(&key).is_some_and(|first| first.key != entry.key) {
                return Err(entry.key_error(&format!("'{key}' is given twice")));
            }
        }
        Ok(())
    }

    pub(super) fn one<T>(
        self,
        key: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, Error> {
        self.get(key).map(|value| value.one(parse)).transpose()
    }

    pub(super) fn list<T>(
        self,
        key: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<Vec<T>>, Error> {
        self.get(key).map(|value| value.list(parse)).transpose()
    }

    pub(super) fn switch(self, key: &str) -> Result<Option<bool>, Error> {
        self.one(key, switch)
    }
}

pub(super) fn switch(text: &str) -> Result<bool, String> {
    text.parse().map_err(|_| "write true or false".into())
}

impl<'a> Value<'a> {
    pub(super) fn new(key: &'a str, value: &'a Spanned<DeValue<'a>>) -> Self {
        Self { key, key_start: value.span().start, value }
    }

    pub(super) fn key_error(self, text: &str) -> Error {
        Error { span: self.key_start..self.key_start, text: text.into() }
    }

    pub(super) fn error(self, text: &str) -> Error {
        Error { span: self.value.span(), text: text.into() }
    }

    pub(super) fn invalid(self, why: &str) -> Error {
        self.error(&format!("invalid value for '{}': {why}", self.key.escape_debug()))
    }

    pub(super) fn table(self) -> Result<Table<'a>, Error> {
        let key = self.key.escape_debug();
        let table = self.value.get_ref().as_table();
        table.map(Table).ok_or_else(|| self.invalid(&format!("write {key}.NAME = VALUE")))
    }

    pub(super) fn one<T>(self, parse: impl Fn(&str) -> Result<T, String>) -> Result<T, Error> {
        let text = match self.value.get_ref() {
            DeValue::String(text) => text.to_string(),
            DeValue::Integer(integer) => integer.to_string(),
            DeValue::Boolean(boolean) => boolean.to_string(),
            other => {
                let kind = other.type_str();
                return Err(self.invalid(&format!("it takes one value in quotes, not this {kind}")));
            }
        };
        parse(&text).map_err(|why| self.invalid(&why))
    }

    /// A list, or a single value in its place.
    pub(super) fn list<T>(
        self,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Vec<T>, Error> {
        self.items().map(|item| item.one(&parse)).collect()
    }

    /// The items of a list, or else the value itself.
    pub(super) fn items(self) -> impl Iterator<Item = Self> {
        let items = match self.value.get_ref() {
            DeValue::Array(items) => &items[..],
            _ => std::slice::from_ref(self.value),
        };
        items.iter().map(move |value| Self { value, ..self })
    }

    pub(super) fn as_str(self) -> Option<&'a str> {
        self.value.get_ref().as_str()
    }
}
