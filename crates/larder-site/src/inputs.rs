//! What a rule has read of a request to choose its reply. larder's own key covers all of it, and a cache downstream
//! must be told.

use crate::NameSet;

#[derive(Clone, Default)]
pub(crate) struct Inputs {
    pub(crate) headers: NameSet,
    /// Something that `Vary` cannot name, such as the client's address.
    pub(crate) has_others: bool,
}

impl Inputs {
    pub(crate) fn add(&mut self, other: &Self) {
        self.headers.add(&other.headers);
        self.has_others |= other.has_others;
    }

    pub(crate) fn add_header(&mut self, pattern: &str) {
        if pattern.contains('*') {
            self.has_others = true;
        } else {
            self.headers.insert(pattern);
        }
    }
}
