//! The header fields that larder acts on. A name is recognised once, when its line is parsed, so
//! that "is it there?" is a bit test afterwards.

macro_rules! fields {
    ($($variant:ident $name:literal)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Field { $($variant),* }

        const FIELDS: &[(Field, &str)] = &[$((Field::$variant, $name)),*];
    };
}

fields! {
    Host "Host"
    Accept "Accept"
    AcceptEncoding "Accept-Encoding"
    AcceptLanguage "Accept-Language"
    Age "Age"
    AltSvc "Alt-Svc"
    Authorization "Authorization"
    CacheControl "Cache-Control"
    CacheStatus "Cache-Status"
    CacheTag "Cache-Tag"
    CdnCacheControl "CDN-Cache-Control"
    Connection "Connection"
    ContentDigest "Content-Digest"
    ContentEncoding "Content-Encoding"
    ContentLanguage "Content-Language"
    ContentLength "Content-Length"
    ContentLocation "Content-Location"
    ContentMd5 "Content-MD5"
    ContentRange "Content-Range"
    ContentType "Content-Type"
    Cookie "Cookie"
    Date "Date"
    ETag "ETag"
    Expect "Expect"
    Expires "Expires"
    Forwarded "Forwarded"
    IfMatch "If-Match"
    IfModifiedSince "If-Modified-Since"
    IfNoneMatch "If-None-Match"
    IfRange "If-Range"
    IfUnmodifiedSince "If-Unmodified-Since"
    KeepAlive "Keep-Alive"
    LarderKey "Larder-Key"
    LarderMember "Larder-Member"
    LarderTags "Larder-Tags"
    LastModified "Last-Modified"
    Link "Link"
    Location "Location"
    MaxForwards "Max-Forwards"
    Pragma "Pragma"
    ProxyAuthenticate "Proxy-Authenticate"
    ProxyAuthenticationInfo "Proxy-Authentication-Info"
    ProxyAuthorization "Proxy-Authorization"
    ProxyConnection "Proxy-Connection"
    Range "Range"
    Referer "Referer"
    SetCookie "Set-Cookie"
    StrictTransportSecurity "Strict-Transport-Security"
    SurrogateControl "Surrogate-Control"
    SurrogateKey "Surrogate-Key"
    Te "TE"
    Trailer "Trailer"
    TransferEncoding "Transfer-Encoding"
    Upgrade "Upgrade"
    UserAgent "User-Agent"
    Vary "Vary"
    Via "Via"
    WwwAuthenticate "WWW-Authenticate"
    XForwardedFor "X-Forwarded-For"
    XForwardedHost "X-Forwarded-Host"
    XForwardedProto "X-Forwarded-Proto"
    XHttpMethod "X-HTTP-Method"
    XHttpMethodOverride "X-HTTP-Method-Override"
    XMethodOverride "X-Method-Override"
}

const _: () = assert!(FIELDS.len() <= u64::BITS as usize, "FieldSet is full");

/// A hash table with linear probing.
const BY_NAME: [Option<Field>; 256] = {
    let mut table = [None; 256];
    let mut rest = FIELDS;
    while let [(field, name), others @ ..] = rest {
        let mut slot = hash_name(name.as_bytes());
        while table[slot as usize].is_some() {
            slot = slot.wrapping_add(1);
        }
        table[slot as usize] = Some(*field);
        rest = others;
    }
    table
};

const fn hash_name(name: &[u8]) -> u8 {
    let (Some(first), Some(last)) = (name.first(), name.last()) else { return 0 };
    (name.len() * 37 + (*first | 0x20) as usize * 11 + (*last | 0x20) as usize) as u8
}

impl Field {
    pub const fn name(self) -> &'static str {
        FIELDS[self as usize].1
    }

    pub fn recognise(name: &[u8]) -> Option<Self> {
        let mut slot = hash_name(name);
        loop {
            let field = BY_NAME[usize::from(slot)]?;
            let known = field.name().as_bytes();
            if name == known || name.eq_ignore_ascii_case(known) {
                return Some(field);
            }
            slot = slot.wrapping_add(1);
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FieldSet(u64);

impl FieldSet {
    pub const NONE: Self = Self(0);

    /// Fields that describe one connection (RFC 9110 section 7.6.1) or address one proxy.
    pub const HOP_BY_HOP: Self = Self::of(&[
        Field::Connection,
        Field::KeepAlive,
        Field::LarderMember,
        Field::ProxyAuthenticate,
        Field::ProxyAuthenticationInfo,
        Field::ProxyAuthorization,
        Field::ProxyConnection,
        Field::Te,
        Field::TransferEncoding,
        Field::Upgrade,
    ]);

    pub const fn of(fields: &[Field]) -> Self {
        match fields {
            [] => Self::NONE,
            [first, rest @ ..] => Self::of(rest).with(*first),
        }
    }

    #[must_use]
    pub const fn with(self, field: Field) -> Self {
        Self(self.0 | 1 << field as u64)
    }

    #[must_use]
    pub const fn without(self, field: Field) -> Self {
        Self(self.0 & !(1 << field as u64))
    }

    #[must_use]
    pub const fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub const fn contains(self, field: Field) -> bool {
        self.0 & 1 << field as u64 != 0
    }

    pub const fn overlaps(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

#[cfg(test)]
mod tests {
    use super::{FIELDS, Field};

    #[test]
    fn every_name_is_recognised_in_any_case_and_no_other_is() {
        for &(field, name) in FIELDS {
            for spelling in [name.to_owned(), name.to_lowercase(), name.to_uppercase()] {
                assert_eq!(Field::recognise(spelling.as_bytes()), Some(field));
            }
            let mut other = name.as_bytes().to_vec();
            other[1] = b'_';
            assert_eq!(Field::recognise(&other), None);
        }
        assert_eq!(Field::recognise(b""), None);
    }
}
