//! A Redis server of the test's own.

use std::net::{TcpListener, TcpStream};
use std::process::Stdio;

use larder_scenarios::eventually;
use tempfile::TempDir;

use crate::running::{Stopper, program, text};

pub(crate) struct Redis {
    pub(crate) port: u16,
    flags: String,
    folder: TempDir,
    child: Option<Stopper>,
}

/// Below the ports that the system gives out, so that none is taken while its server is down.
pub(crate) fn free_port() -> u16 {
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let next = || 20_000 + ((std::process::id() * 97 + NEXT.fetch_add(1, SeqCst)) % 10_000) as u16;
    std::iter::repeat_with(next)
        .find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok())
        .unwrap()
}

impl Redis {
    pub(crate) fn start() -> Self {
        Self::with("--port PORT")
    }

    /// `PORT` in the flags stands for its port.
    pub(crate) fn with(flags: &str) -> Self {
        let (port, folder) = (free_port(), tempfile::tempdir().unwrap());
        let mut redis =
            Self { port, flags: flags.replace("PORT", &port.to_string()), folder, child: None };
        redis.restart();
        redis
    }

    /// Three servers that share the slots.
    pub(crate) fn cluster() -> [Self; 3] {
        let servers = [(); 3].map(|()| {
            Self::with(&format!("--port PORT --cluster-enabled yes --cluster-port {}", free_port()))
        });
        let addresses = servers.each_ref().map(|server| format!("127.0.0.1:{}", server.port));
        text(&mut program(
            "redis-cli",
            &format!("--cluster create {} --cluster-yes", addresses.join(" ")),
        ));
        eventually(|| {
            servers.iter().all(|server| server.ask("CLUSTER INFO").contains("cluster_state:ok"))
        });
        servers
    }

    /// It comes back empty, or as it was last told to `SAVE`.
    pub(crate) fn restart(&mut self) {
        self.kill();
        let mut command = program("redis-server", &format!("--bind 127.0.0.1 {}", self.flags));
        command.args(["--save", ""]).current_dir(&self.folder).stdout(Stdio::null());
        self.child = Some(Stopper(command.spawn().expect("cannot run redis-server")));
        eventually(|| TcpStream::connect(("127.0.0.1", self.port)).is_ok());
    }

    pub(crate) fn kill(&mut self) {
        self.child = None;
    }

    pub(crate) fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub(crate) fn ask(&self, command: &str) -> String {
        text(&mut program("redis-cli", &format!("-p {} {command}", self.port)))
    }

    /// A figure from `INFO`, after these words.
    pub(crate) fn figure(&self, section: &str, words: &str) -> f64 {
        let info = self.ask(&format!("INFO {section}"));
        info.split(words)
            .nth(1)
            .map_or(0.0, |rest| rest.split([',', '\r']).next().unwrap().parse().unwrap())
    }
}
