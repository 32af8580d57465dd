//! The servers of a round, and the credentials that are meant for each. Every secret names its
//! server, so a server can tell when it sees another's.

pub(crate) const USERS: [&str; 3] = ["alice", "bruno", "carol"];
/// No origin accepts this user's password.
pub(crate) const INTRUDER: &str = "mallory";
pub(crate) const SECRET_PREFIX: &str = "secret-";
/// For `--proxy-auth`.
pub(crate) const PROXY_LOGIN: &str = "builds:secret-larder-password";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Host {
    Main,
    /// A mirror's second upstream. It never asks for credentials.
    Public,
    /// Where links and redirects lead.
    Files,
    Registry,
    FirstParent,
    SecondParent,
}

impl Host {
    pub(crate) const ORIGINS: [Self; 4] = [Self::Main, Self::Public, Self::Files, Self::Registry];
    pub(crate) const PARENTS: [Self; 2] = [Self::FirstParent, Self::SecondParent];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Main => "main.test",
            Self::Public => "public.test",
            Self::Files => "files.test",
            // Only a mirror of an address takes any `ns`.
            Self::Registry | Self::FirstParent | Self::SecondParent => "127.0.0.1",
        }
    }

    pub(crate) fn secret(self, user: &str) -> String {
        format!("{SECRET_PREFIX}{self:?}-{user}")
    }
}

/// How a credential travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Carrier {
    Cookie,
    Authorization,
    ApiKey,
    /// This parameter of a signed link.
    Query(&'static str),
    /// It logs the whole connection in.
    Ntlm,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Credential {
    pub(crate) user: &'static str,
    pub(crate) carrier: Carrier,
    pub(crate) meant_for: Host,
}

impl Credential {
    pub(crate) fn header(self) -> Option<String> {
        let start = match self.carrier {
            Carrier::Cookie => "Cookie: login=",
            Carrier::Authorization => "Authorization: Bearer ",
            Carrier::ApiKey => "X-Api-Key: ",
            Carrier::Ntlm => "Authorization: NTLM ",
            Carrier::Query(_) => return None,
        };
        Some(format!("{start}{}", self.meant_for.secret(self.user)))
    }

    pub(crate) fn parameter(self) -> Option<String> {
        let Carrier::Query(name) = self.carrier else { return None };
        Some(format!("{name}={}", self.meant_for.secret(self.user)))
    }
}
