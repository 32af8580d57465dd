//! The latest purges by tag. A fetch's tags are not known until its reply comes, so the fetch is checked
//! against these purges then.

use std::collections::VecDeque;
use std::time::Instant;

use larder_store::disk::TagSet;
use larder_store::{Object, tags_of};
use parking_lot::RwLock;

const MAX_PURGES: usize = 4096;
const MAX_TAGS: usize = 1 << 17;

#[derive(Default)]
pub(super) struct TagPurges(RwLock<Recent>);

#[derive(Default)]
struct Recent {
    purges: VecDeque<TagPurge>,
    tag_count: usize,
    /// The time of the latest purge that has been dropped to keep within the bounds.
    forgotten_until: Option<Instant>,
}

struct TagPurge {
    at: Instant,
    tags: TagSet,
}

impl TagPurges {
    pub(super) fn add(&self, tags: TagSet) {
        let mut recent = self.0.write();
        recent.tag_count += tags.len();
        recent.purges.push_back(TagPurge { at: Instant::now(), tags });
        while (recent.purges.len() > MAX_PURGES || recent.tag_count > MAX_TAGS)
            && let Some(oldest) = recent.purges.pop_front()
        {
            recent.tag_count -= oldest.tags.len();
            recent.forgotten_until = Some(oldest.at);
        }
    }

    /// Whether one of the object's tags was purged after the object was requested, or may have been.
    pub(super) fn outdate(&self, object: &Object) -> bool {
        if object.stored.tags().next().is_none() {
            return false;
        }
        let requested_at = object.provenance.requested_at;
        let recent = self.0.read();
        let mut since =
            recent.purges.iter().rev().take_while(|purge| purge.at >= requested_at).peekable();
        let tags = since.peek().map(|_| tags_of(&object.stored)).unwrap_or_default();
        recent.forgotten_until >= Some(requested_at)
            || since.any(|purge| purge.tags.overlaps(&tags))
    }
}
