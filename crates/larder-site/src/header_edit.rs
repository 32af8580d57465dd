//! Setting, adding and removing headers.

use larder_http::Headers;

use crate::template::{Escape, Template};
use crate::{NameSet, Variables};

#[derive(Clone)]
pub(crate) struct HeaderEdit {
    /// The lines that are removed first. To set a header is to remove it and add it.
    pub(crate) removed: NameSet,
    pub(crate) added: Option<NewHeader>,
}

#[derive(Clone)]
pub(crate) struct NewHeader {
    pub(crate) name: String,
    pub(crate) value: Template,
}

impl HeaderEdit {
    /// A header whose value comes out empty is not added.
    pub(crate) fn apply(&self, headers: &mut Headers, variables: &Variables<'_>) {
        if self.removes_from(headers) {
            headers.retain(|header| !self.removed.contains(header.name));
        }
        if let Some(NewHeader { name, value }) = &self.added {
            match value.render(variables, Escape::None).trim_ascii() {
                [] => {}
                value => headers.push(name.as_bytes(), value),
            }
        }
    }

    pub(crate) fn removes_from(&self, headers: &Headers) -> bool {
        headers.iter().any(|header| self.removed.contains(header.name))
    }

    pub(crate) fn reads_request(&self) -> bool {
        self.added.as_ref().is_some_and(|added| added.value.reads_request())
    }

    /// The names that the edit touches. Each may end in `*`.
    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.removed.iter().chain(self.added.as_ref().map(|added| added.name.as_str()))
    }
}
