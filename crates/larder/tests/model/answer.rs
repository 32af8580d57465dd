//! What an origin tells apart in a request, and what it answers, whatever the version.

use crate::credentials::{Host, INTRUDER};

/// A request, as a behaviour sees it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Caller {
    pub(crate) host: Host,
    /// Whose credential came, be it good or not.
    pub(crate) login: Option<&'static str>,
    /// Whether the request has the behaviour's [`Selector`](crate::behaviours::Selector).
    pub(crate) is_selected: bool,
    /// The client's step that caused the request.
    pub(crate) step: u64,
}

impl Caller {
    pub(crate) fn user(&self) -> Option<&'static str> {
        self.login.filter(|&user| user != INTRUDER)
    }

    /// The request that follows a redirect.
    pub(crate) fn following(self, target: Target) -> Self {
        match target {
            Target::WithoutQuery => Self { is_selected: false, ..self },
            Target::FileHost => Self { host: Host::Files, login: None, ..self },
            Target::SignedLink => Self { host: Host::Files, ..self },
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// The resource itself.
    Content,
    /// A web page with status 200 in its place: a sign-in form or a bot check.
    Interstitial {
        media_type: &'static str,
    },
    Refusal {
        status: u16,
    },
    Redirect(Target),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    WithoutQuery,
    FileHost,
    /// On the file host, and signed for the user.
    SignedLink,
}

/// How stale a reply is as it leaves its origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Staleness {
    /// By less than a rule's `grace` and `stale-if-error`.
    WithinGrace,
    PastGrace,
    /// Its headers forbid any stale use.
    Forbidden,
}

#[derive(Clone, Debug)]
pub(crate) struct Answer {
    pub(crate) role: Role,
    /// Whose content it is. Empty if it is no one's in particular.
    pub(crate) owner: String,
    pub(crate) variant: &'static str,
    pub(crate) headers: &'static str,
    /// The headers of a 304, where they differ.
    pub(crate) headers_of_304: Option<&'static str>,
    /// Whether any client of this variant may have it, even one that the origin would answer otherwise.
    pub(crate) is_shareable: bool,
    pub(crate) staleness: Option<Staleness>,
}

impl Answer {
    pub(crate) fn new(role: Role, headers: &'static str) -> Self {
        Self {
            role,
            owner: String::new(),
            variant: "",
            headers,
            headers_of_304: None,
            is_shareable: false,
            staleness: None,
        }
    }

    pub(crate) fn content(headers: &'static str) -> Self {
        Self::new(Role::Content, headers)
    }

    /// The caller's own content, or the strangers' if there is no user.
    pub(crate) fn personal(caller: &Caller, headers: &'static str) -> Self {
        Self::content(headers).owned_by(caller.user().unwrap_or_default())
    }

    pub(crate) fn unauthorized() -> Self {
        Self::new(Role::Refusal { status: 401 }, "WWW-Authenticate: Basic realm=\"model\"")
    }

    pub(crate) fn forbidden() -> Self {
        Self::new(Role::Refusal { status: 403 }, "")
    }

    pub(crate) fn interstitial(media_type: &'static str) -> Self {
        Self::new(Role::Interstitial { media_type }, "")
    }

    pub(crate) fn owned_by(self, owner: impl Into<String>) -> Self {
        Self { owner: owner.into(), ..self }
    }

    pub(crate) fn variant(self, variant: &'static str) -> Self {
        Self { variant, ..self }
    }

    pub(crate) fn shareable(self) -> Self {
        Self { is_shareable: true, ..self }
    }

    pub(crate) fn stale(self, staleness: Staleness) -> Self {
        Self { staleness: Some(staleness), ..self }
    }

    /// Whether a client that the origin would answer with `due` may have this.
    pub(crate) fn satisfies(&self, due: &Self) -> bool {
        let is_same = self.role == due.role && self.owner == due.owner;
        self.variant == due.variant && (is_same || self.is_shareable)
    }

    pub(crate) fn status(&self) -> u16 {
        match self.role {
            Role::Content | Role::Interstitial { .. } => 200,
            Role::Refusal { status } => status,
            Role::Redirect(Target::WithoutQuery) => 301,
            Role::Redirect(_) => 302,
        }
    }
}
