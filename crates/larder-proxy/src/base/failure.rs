use std::fmt;

use larder_http::StatusCode;
use larder_rules::Reason;

/// Why larder itself, and not an origin, answers a request with an error.
#[derive(Clone, Debug)]
pub struct Failure {
    pub status: StatusCode,
    pub reason: Reason,
    /// What failed, on which input, and what to do about it.
    pub text: String,
}

impl Failure {
    pub fn new(status: StatusCode, reason: Reason, text: impl Into<String>) -> Self {
        Self { status, reason, text: text.into() }
    }

    pub fn bad_request(text: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, Reason::BadRequest, text)
    }

    pub fn denied(text: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, Reason::Denied, text)
    }

    pub fn bad_gateway(text: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_GATEWAY, Reason::OriginFailed, text)
    }

    pub fn gateway_timeout(text: impl Into<String>) -> Self {
        Self::new(StatusCode::GATEWAY_TIMEOUT, Reason::OriginFailed, text)
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for Failure {}
