//! URLs and bytes in, and rules, other URLs and other bytes out.
#![cfg(test)]

mod actions;
mod challenges;
mod kinds;
mod paths;
mod rewriting;

fn url(text: &str) -> larder_http::Url {
    text.parse().unwrap()
}
