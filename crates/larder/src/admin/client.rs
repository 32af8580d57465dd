//! One request to a running larder's admin listener.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use clap::Args;
use larder_http::h1::{ParsedHead, parse_response};
use larder_http::{Authority, Url};
use serde_json::Value;

use crate::problem::Problem;
use crate::values;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const IO_TIMEOUT: Duration = Duration::from_secs(120);
const LONGEST_REPLY: u64 = 64 << 20;

#[derive(Args)]
pub(crate) struct Target {
    /// The admin listener of the larder to ask
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3129", value_parser = address)]
    admin: Authority,
    /// Its --admin-token, if it has one
    #[arg(long, alias = "token", value_name = "TOKEN", env = "LARDER_ADMIN_TOKEN", hide_env_values = true, value_parser = values::token)]
    admin_token: Option<String>,
    /// Print the API's own answer
    #[arg(long)]
    pub(super) json: bool,
}

fn address(text: &str) -> Result<Authority, String> {
    let port = text.trim_start_matches(':').parse::<u16>().map(|port| format!("127.0.0.1:{port}"));
    let url = format!("http://{}", port.as_deref().unwrap_or(text).trim_start_matches("http://"))
        .parse::<Url>();
    url.map(|url| url.authority())
        .map_err(|_| "write an address and a port, such as 127.0.0.1:3129".into())
}

impl Target {
    /// A GET, or with a `body` a POST.
    pub(crate) fn request(&self, path: &str, body: Option<Value>) -> Result<Value, Problem> {
        let admin = &self.admin;
        let reply = self.exchange(path, body).map_err(|error| {
            Problem::Failure(format!(
                "cannot ask {admin}: {error}. Is `larder serve` running, with that as its --admin?"
            ))
        })?;
        let parsed = parse_response(&reply).ok().flatten();
        match parsed.and_then(|ParsedHead { head, length }| {
            Some((head.status, serde_json::from_slice::<Value>(&reply[length..]).ok()?))
        }) {
            Some((status, json)) if status.is_success() => Ok(json),
            Some((status, json)) => {
                let why = json["error"].as_str().unwrap_or("it refused").to_owned();
                Err(if status == 400 { Problem::Usage(why) } else { Problem::Failure(why) })
            }
            None => Err(Problem::Failure(format!("{admin} is not larder's admin listener"))),
        }
    }

    fn exchange(&self, path: &str, body: Option<Value>) -> io::Result<Vec<u8>> {
        let (method, body) = body.map_or(("GET", String::new()), |body| ("POST", body.to_string()));
        let token = self
            .admin_token
            .as_ref()
            .map(|token| format!("Authorization: Bearer {token}\r\n"))
            .unwrap_or_default();
        let mut addresses = (self.admin.bare_host(), self.admin.port).to_socket_addrs()?;
        let connect = |address| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT);
        let first = addresses.next().map_or(Err(io::ErrorKind::NotFound.into()), connect);
        let mut stream =
            addresses.fold(first, |so_far, address| so_far.or_else(|_| connect(address)))?;
        stream.set_read_timeout(Some(IO_TIMEOUT))?;
        stream.set_write_timeout(Some(IO_TIMEOUT))?;
        let request = format!(
            "{method} {path} HTTP/1.1\r\nHost: {}\r\n{token}Connection: close\r\n\
             Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{body}",
            self.admin,
            body.len()
        );
        stream.write_all(request.as_bytes())?;
        let mut reply = Vec::new();
        stream.take(LONGEST_REPLY).read_to_end(&mut reply).map(|_| reply)
    }
}
