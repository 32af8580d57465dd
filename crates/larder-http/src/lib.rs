//! HTTP messages, and their HTTP/1 form on the wire. Nothing here does I/O.
//!
//! This crate is internal to larder, and may change in any release.

pub mod claims;
pub mod credentials;
mod field;
pub mod h1;
mod headers;
mod hosts;
mod message;
pub mod raw_bytes;
pub mod secrets;
pub mod syntax;
pub mod trailers;
mod url;

pub use field::{Field, FieldSet};
pub use headers::{Header, Headers};
pub use hosts::{HostPattern, host_name};
pub use http::{Method, StatusCode};
pub use message::{RequestHead, ResponseHead, Version};
pub use url::{Authority, Scheme, Url, UrlError, loose_form};
