//! Edge Side Includes: a template's markup, and taking an assembled page apart again.

use larder_scenarios::Message;

use crate::resource::Resource;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Include {
    /// The name of the fragment's row.
    pub(crate) behaviour: &'static str,
    pub(crate) on_error: OnError,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OnError {
    BreakOff,
    Continue,
}

/// An include, with the resource that it names in this round.
pub(crate) struct Fragment {
    /// A [`Resource::id`].
    pub(crate) resource: usize,
    pub(crate) on_error: OnError,
    path: String,
}

/// An assembled page, taken apart.
pub(crate) struct Parts {
    /// The page with each fragment's tag put back.
    pub(crate) template: Vec<u8>,
    /// What stood in the place of each tag, as far as the page came.
    pub(crate) fragments: Vec<Message>,
}

impl Fragment {
    pub(crate) fn of(include: Include, resources: &[Resource]) -> Self {
        let resource = resources.iter().find(|it| it.behaviour.name == include.behaviour).unwrap();
        Self { resource: resource.id, on_error: include.on_error, path: resource.path.clone() }
    }

    /// The tag, between two marks that show where the fragment is in the page.
    pub(crate) fn markup(&self) -> String {
        [self.start_mark(), self.tag(), self.end_mark()].concat()
    }

    fn tag(&self) -> String {
        match self.on_error {
            OnError::BreakOff => format!("<esi:include src=\"{}\"/>", self.path),
            OnError::Continue => {
                format!("<esi:include src=\"{}\" onerror=\"continue\"/>", self.path)
            }
        }
    }

    fn start_mark(&self) -> String {
        format!("[start of {}]", self.path)
    }

    fn end_mark(&self) -> String {
        format!("[end of {}]", self.path)
    }
}

impl Parts {
    pub(crate) fn of(page: &[u8], fragments: &[Fragment]) -> Self {
        let page = String::from_utf8_lossy(page);
        let mut rest = &*page;
        let mut template = String::new();
        let mut found = Vec::new();
        for fragment in fragments {
            let Some((before, after)) = rest.split_once(&fragment.start_mark()) else { break };
            template += before;
            let Some((body, after)) = after.split_once(&fragment.end_mark()) else {
                // The page may have broken off inside the end mark.
                let mark = fragment.end_mark();
                let mut starts = (0..mark.len()).rev().map(|length| &mark[..length]);
                let body = starts.find_map(|start| after.strip_suffix(start)).unwrap();
                found.push(Message { is_whole: false, ..as_reply(body) });
                rest = "";
                break;
            };
            template += &fragment.markup();
            found.push(as_reply(body));
            rest = after;
        }
        Self { template: (template + rest).into(), fragments: found }
    }
}

fn as_reply(fragment: &str) -> Message {
    let line = "ESI 200".into();
    Message { line, body: fragment.into(), is_whole: true, ..Message::default() }
}
