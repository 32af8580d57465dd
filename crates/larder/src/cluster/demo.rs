//! `larder cluster demo`: a Redis and a few larders, as children of this process.

use std::io::{self, BufRead, BufReader};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use clap::{Args, ValueEnum};

use crate::problem::{Problem, block_on, tell};
use crate::serve::{PlacementName, SignalAction, Signals};
use crate::values;

const REDIS_START_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Args)]
pub(crate) struct Flags {
    /// How many nodes there are, beside a dispatcher and two roots
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=64))]
    nodes: u8,
    /// How objects are placed on them
    #[arg(long, value_name = "NAME", default_value = "hash", ignore_case = true)]
    placement: PlacementName,
    /// The dispatcher's HTTP listener
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3128", value_parser = values::listen_address)]
    listen: SocketAddr,
    /// The dispatcher's dashboard
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3129", value_parser = values::listen_address)]
    admin: SocketAddr,
}

/// Child processes, which are killed when this is dropped.
#[derive(Default)]
struct Children(Vec<Child>);

impl Drop for Children {
    fn drop(&mut self) {
        for child in self.0.iter_mut().rev() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}

pub(super) fn run(flags: &Flags) -> Result<(), Problem> {
    let failed =
        |error: io::Error| Problem::Failure(format!("cannot start the demonstration: {error}"));
    block_on(async {
        let mut signals = Signals::listen()?;
        let mut children = Children::default();
        let redis = children.start_redis()?;
        tell(&format!("{:<11}{redis:<24}process {}", "redis", children.0[0].id()));
        let placement =
            flags.placement.to_possible_value().map(|value| value.get_name().to_owned());
        let common = format!("--cluster {redis} --placement {}", placement.unwrap_or_default());
        for role in ["root", "root"].into_iter().chain((0..flags.nodes).map(|_| "node")) {
            children.start_member(
                role,
                &format!("{common} --listen 127.0.0.1:0 --admin off --memory 64MiB"),
            )?;
        }
        let Addresses { proxy, admin } = children.start_member(
            "dispatcher",
            &format!("{common} --listen {} --admin {}", flags.listen, flags.admin),
        )?;
        tell(&format!(
            "\n  watch   http://{admin}/, or: larder cluster status --admin {admin}\n  \
             try     curl -i -x http://{proxy} http://example.com/\n  \
             then    kill any of the processes above, and try again. Ctrl-C ends them all"
        ));
        while signals.next().await == SignalAction::ReopenLog {}
        Ok(())
    })?
    .map_err(failed)
}

/// The addresses of a member's listeners.
struct Addresses {
    proxy: String,
    admin: String,
}

impl Children {
    fn start_redis(&mut self) -> io::Result<String> {
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        let start = |name| {
            let mut command = Command::new(name);
            command.args([
                "--bind",
                "127.0.0.1",
                "--save",
                "",
                "--port",
                &address.port().to_string(),
            ]);
            // Otherwise Redis would load a dump.rdb that happens to be in this folder.
            command.args(["--dbfilename", &format!("larder-demo-{}.rdb", std::process::id())]);
            command.stdin(Stdio::null()).stdout(Stdio::null()).spawn()
        };
        let missing = |error| {
            io::Error::other(format!("it needs redis-server or valkey-server on the PATH: {error}"))
        };
        self.0.push(start("redis-server").or_else(|_| start("valkey-server")).map_err(missing)?);
        let began = Instant::now();
        while let Err(error) = TcpStream::connect(address) {
            if began.elapsed() > REDIS_START_TIMEOUT {
                return Err(io::Error::other(format!("Redis did not start: {error}")));
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(format!("redis://{address}"))
    }

    fn start_member(&mut self, role: &str, flags: &str) -> io::Result<Addresses> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["serve", "--role", role]).args(flags.split(' '));
        let mut child =
            command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?;
        let id = child.id();
        let mut stderr = child.stderr.take().map(BufReader::new);
        let mut greeting = String::new();
        self.0.push(child);
        while !greeting.contains("  try ") {
            if stderr.as_mut().map_or(Ok(0), |stderr| stderr.read_line(&mut greeting))? == 0 {
                return Err(io::Error::other(format!("the {role} said {}", greeting.trim())));
            }
        }
        let after =
            |words| greeting.split(words).nth(1).and_then(|rest| rest.split([' ', '/']).next());
        let [proxy, admin] = ["listening on ", "admin   http://"]
            .map(|words| after(words).unwrap_or_default().to_owned());
        tell(&format!("{role:<11}{proxy:<24}process {id}"));
        let name = format!("{role} {proxy}");
        let lines = stderr.into_iter().flat_map(BufRead::lines).map_while(Result::ok);
        let warnings = lines.filter(|line| line.contains("WARN"));
        std::thread::Builder::new()
            .spawn(move || warnings.for_each(|line| tell(&format!("{name}: {line}"))))?;
        Ok(Addresses { proxy, admin })
    }
}
