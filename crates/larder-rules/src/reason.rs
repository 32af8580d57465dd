macro_rules! reasons {
    ($($variant:ident $name:literal $meaning:literal)*) => {
        /// Why a request was not answered from the cache, or why a reply was not stored.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Reason { $(#[doc = $meaning] $variant),* }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The spelling in `Cache-Status` and the log.
            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            pub const fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning),* }
            }
        }
    };
}

reasons! {
    UriMiss "uri-miss" "Nothing is stored for this URL."
    VaryMiss "vary-miss" "What is stored is for other values of the headers named in `Vary`."
    Partial "partial" "Only a part of the object is stored, and the request needs more."
    Stale "stale" "The stored reply is too old, or must be checked on every use."
    Method "method" "Replies to this method are not stored."
    RequestNoCache "request-no-cache" "The client asked for a checked or a newer reply."
    RequestNoStore "request-no-store" "The client sent `no-store`."
    Precondition "precondition" "Only the origin may judge `If-Match` or `If-Unmodified-Since`."
    Authorization "authorization" "The request has credentials, and the reply is not marked public with a lifetime."
    Cookie "cookie" "The request has a cookie, and the reply states no lifetime above zero."
    RequestBody "request-body" "The request has a body, which the key does not cover."
    Upgrade "upgrade" "The client asked to switch protocols."
    Rule "rule" "A rule says to bypass the cache."
    CacheOff "cache-off" "The cache's size is 0, or its policy is `none`."
    CutOff "cut-off" "This member is out of touch with its cluster, and may have missed a purge."
    NoStore "no-store" "The reply says `no-store`."
    Private "private" "The reply says `private`."
    Status "status" "Replies with this status are not stored, or not without a stated lifetime."
    NoLifetime "no-lifetime" "The reply is never fresh, and has no `ETag` or `Last-Modified`."
    SetCookie "set-cookie" "The reply sets a cookie, and does not state a lifetime."
    SessionCookie "session-cookie" "The reply sets a cookie, and is likely to be a form or a page that needs it."
    VaryAll "vary-all" "The reply varies on `*`, or on the client's address."
    EventStream "event-stream" "The reply is an event stream."
    SignedLink "signed-link" "The reply redirects to a link that may expire."
    IgnoredQuery "ignored-query" "The reply is a redirect or an error that may depend on a parameter which the key leaves out."
    NotTheFile "not-the-file" "A file was asked for, and the reply is a web page, an error message or empty."
    Fragment "fragment" "The reply is a 206 that does not hold exactly one stated range, or whose digest cannot be checked."
    TooLarge "too-large" "The reply is larger than the cache."
    MemoryFull "memory-full" "Transfers under way hold the memory that the reply needs."
    Disk "disk" "The disk is full, slow or failing, or transfers under way hold its space."
    NotAdmitted "not-admitted" "The policy does not find it worth storing, so far."
    Invalidated "invalidated" "The URL was changed or purged while the reply was on its way."
    Superseded "superseded" "A newer reply for the URL arrived while this one was on its way."
    Revalidating "revalidating" "A stale reply was served while a new one is fetched."
    OriginFailed "origin-failed" "The origin could not be reached, or its reply was broken."
    Offline "offline" "larder is offline, and answers from the cache alone."
    OnlyIfCached "only-if-cached" "The client sent `only-if-cached`, and nothing usable is stored."
    CredentialsRemoved "credentials-removed" "The upstream wants credentials, and the client's were removed, since `--mirror-private` does not name this mirror."
    BadRequest "bad-request" "The request is malformed, or past a limit."
    Denied "denied" "The access rules, or a site rule, refuse the request."
    NoRoute "no-route" "No route matches the request's host and path."
    Loop "loop" "The request has passed through this larder before."
    Overloaded "overloaded" "larder is at its limit of connections."
    RuleReply "rule-reply" "A rule gave the reply: a redirect, or a fixed one."
    Addressed "addressed-to-proxy" "The request was for the proxy itself, not for an origin."
}

impl Reason {
    /// The `fwd` value of RFC 9211 for a request that went upstream for this reason.
    pub const fn forward(self) -> &'static str {
        match self {
            Self::UriMiss | Self::VaryMiss | Self::Partial | Self::Stale | Self::Method => {
                self.name()
            }
            Self::RequestNoCache
            | Self::RequestNoStore
            | Self::Precondition
            | Self::Authorization
            | Self::Cookie => "request",
            _ => "bypass",
        }
    }
}
