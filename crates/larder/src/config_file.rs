//! The TOML file. Its keys are a command's flags, and each is checked by that flag's own parser, so
//! a key and its flag can never differ.

use std::ffi::OsString;
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};

use clap::{Arg, ArgAction, Command, ValueHint};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::problem::Problem;
use crate::toml_errors;
use crate::values::suggestion;

const LARGEST_FILE: u64 = 16 << 20;

pub(crate) struct ConfigFile {
    path: PathBuf,
    text: String,
}

/// Reads a file that a user named, which may be a device that never ends.
pub(crate) fn read_bounded(path: &Path) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(LARGEST_FILE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > LARGEST_FILE {
        return Err(std::io::Error::other("it is larger than 16 MiB"));
    }
    Ok(bytes)
}

impl ConfigFile {
    /// Takes UTF-8, or UTF-16 with a byte order mark, as Windows editors save it.
    pub(crate) fn read(path: &Path) -> Result<Self, Problem> {
        let unreadable = |error| Problem::Usage(format!("cannot read {}: {error}", path.display()));
        let bytes = read_bounded(path).map_err(unreadable)?;
        let (text, _, is_damaged) = encoding_rs::UTF_8.decode(&bytes);
        let file = Self { path: path.to_owned(), text: text.into_owned() };
        let damage = file.text.find(['\0', char::REPLACEMENT_CHARACTER]);
        match damage.filter(|_| is_damaged || file.text.contains('\0')) {
            Some(at) => Err(file.problem(at..at, "this is not UTF-8 text; save the file as UTF-8")),
            None => Ok(file),
        }
    }

    /// Reads a file that this one names. A relative path starts from this file's folder.
    pub(crate) fn read_beside(&self, name: &str) -> Result<Vec<u8>, String> {
        let path = self.path.parent().unwrap_or(Path::new("")).join(name);
        read_bounded(&path).map_err(|error| format!("cannot read {}: {error}", path.display()))
    }

    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    pub(crate) fn table(&self) -> Result<DeTable<'_>, Problem> {
        let table = DeTable::parse(&self.text).map(Spanned::into_inner);
        table.map_err(|error| {
            let span = error.span().unwrap_or(0..0);
            self.problem(span.clone(), &toml_errors::reword(error.message(), &self.text, span))
        })
    }

    /// A message that begins with the file, line and column.
    pub(crate) fn problem(&self, span: Range<usize>, text: &str) -> Problem {
        let before = self.text.get(..span.start).unwrap_or(&self.text);
        let line = before.matches('\n').count() + 1;
        let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
        Problem::Usage(format!("{}:{line}:{column}: {text}", self.path.display()))
    }

    /// Converts the table to flags for `command`. A key for which `is_overridden` is true is checked
    /// and left out. `other_keys` are valid in this table too, and are left for the caller to read.
    pub(crate) fn flags(
        &self,
        table: &DeTable<'_>,
        command: &Command,
        other_keys: &[&str],
        is_overridden: impl Fn(&Arg) -> bool,
    ) -> Result<Vec<OsString>, Problem> {
        let mut flags = Vec::new();
        let mut seen = Vec::new();
        for (key, value) in table {
            let name = key.get_ref().replace('_', "-");
            if other_keys.contains(&name.as_str()) {
                continue;
            }
            let Some(arg) = flag_for(command, &name) else {
                let known =
                    keys(command).filter_map(Arg::get_long).chain(other_keys.iter().copied());
                let wrong = key.get_ref().escape_debug();
                let hint = suggestion(&name.to_lowercase(), known);
                let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
                return Err(
                    self.problem(key.span(), &format!("unknown key '{wrong}': {hint}{help}"))
                );
            };
            if seen.contains(&arg.get_id()) {
                return Err(self.problem(key.span(), &format!("'{name}' is given twice")));
            }
            seen.push(arg.get_id());
            let values = match value.get_ref() {
                DeValue::Array(values) if matches!(arg.get_action(), ArgAction::Append) => {
                    &values[..]
                }
                _ => std::slice::from_ref(value),
            };
            for value in values {
                let flag = self.flag(command, arg, value)?;
                flags.extend((!is_overridden(arg)).then_some(flag));
            }
        }
        Ok(flags)
    }

    fn flag(
        &self,
        command: &Command,
        arg: &Arg,
        value: &Spanned<DeValue<'_>>,
    ) -> Result<OsString, Problem> {
        let name = arg.get_long().unwrap_or_default();
        let invalid =
            |why: &str| self.problem(value.span(), &format!("invalid value for '{name}': {why}"));
        let text = match value.get_ref() {
            DeValue::String(text) => text.to_string(),
            DeValue::Integer(integer) => integer.to_string(),
            DeValue::Float(float) => float.to_string(),
            DeValue::Boolean(boolean) => boolean.to_string(),
            other => {
                return Err(invalid(&format!("it takes one value, not this {}", other.type_str())));
            }
        };
        let mut flag = OsString::from(format!("--{name}="));
        // A relative path starts from the file's folder, wherever larder is started.
        match (arg.get_value_hint(), self.path.parent()) {
            (ValueHint::AnyPath, Some(folder)) if text != "-" => flag.push(folder.join(text)),
            _ => flag.push(text),
        }
        match command.clone().no_binary_name(true).try_get_matches_from([&flag]) {
            Ok(_) => Ok(flag),
            Err(error) => Err(invalid(&cause(&error, arg))),
        }
    }
}

fn keys(command: &Command) -> impl Iterator<Item = &Arg> {
    command
        .get_arguments()
        .filter(|arg| !matches!(arg.get_long(), None | Some("check" | "config" | "help")))
}

pub(crate) fn flag_for<'a>(command: &'a Command, key: &str) -> Option<&'a Arg> {
    let key = key.replace('_', "-");
    keys(command).find(|arg| names(arg).any(|known| known == key))
}

fn names(arg: &Arg) -> impl Iterator<Item = &str> {
    arg.get_long().into_iter().chain(arg.get_all_aliases().unwrap_or_default())
}

/// Why clap refused a value. The text leaves out the value, which may be a password.
fn cause(error: &clap::Error, arg: &Arg) -> String {
    std::error::Error::source(error).map(ToString::to_string).unwrap_or_else(|| {
        let choices = arg.get_possible_values();
        match choices.iter().map(|choice| choice.get_name()).collect::<Vec<_>>().join(" or ") {
            choices if choices.is_empty() => error.kind().to_string(),
            choices => format!("write {choices}"),
        }
    })
}
