//! A Varnish of the test's own, in front of the test's origin.

use std::fs;
use std::ops::Deref;
use std::time::{Duration, Instant};

use larder_scenarios::{Client, Origin};
use tempfile::TempDir;

use crate::running::{Stopper, program};

/// Varnish compiles its VCL with a C compiler, which can be slow on a busy machine.
const START_TIMEOUT: Duration = Duration::from_secs(60);

/// A running Varnish, which is also a [`Client`] of itself. It is stopped when this is dropped.
pub(crate) struct Varnish {
    client: Client,
    manager: Stopper,
    _folder: TempDir,
}

impl Varnish {
    /// `vcl` has the imports and the subroutines. The version and the backend are added here.
    #[track_caller]
    pub(crate) fn start(origin: &Origin, vcl: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let [vcl_path, log_path, state] =
            ["site.vcl", "log", "state"].map(|name| folder.path().join(name));
        let backend = origin.url("").replace("http://", "");
        let backend = format!("backend default {{ .host = \"{backend}\"; }}");
        fs::write(&vcl_path, format!("vcl 4.1;\n{backend}\n{vcl}\n")).unwrap();

        let log = fs::File::create(&log_path).unwrap();
        let mut command = program(
            "varnishd",
            "-F -j none -a 127.0.0.1:0 -T 127.0.0.1:0 -s malloc,32m -l 2m -p thread_pool_min=10",
        );
        command.arg("-f").arg(&vcl_path).arg("-n").arg(&state);
        let child = command.stdout(log.try_clone().unwrap()).stderr(log).spawn();
        let mut manager = Stopper(child.expect("cannot run varnishd"));

        let began = Instant::now();
        loop {
            let mut ask = program("varnishadm", "-t 1 -n");
            let said = ask.arg(&state).arg("debug.listen_address").output().unwrap();
            // The line has the socket's name, its address and its port.
            let said = String::from_utf8_lossy(&said.stdout);
            let port = said.split_once("127.0.0.1 ").map(|(_, port)| port.trim().parse::<u16>());
            if let Some(Ok(port @ 1..)) = port {
                let client = Client { address: ([127, 0, 0, 1], port).into() };
                return Self { client, manager, _folder: folder };
            }
            let is_running = manager.0.try_wait().unwrap().is_none();
            assert!(
                is_running && began.elapsed() < START_TIMEOUT,
                "Varnish did not start: {}",
                fs::read_to_string(&log_path).unwrap()
            );
            std::thread::sleep(Duration::from_millis(100));
        }
    }
}

impl Drop for Varnish {
    /// On SIGTERM, the manager stops its worker process before it exits.
    fn drop(&mut self) {
        let terminate = format!("kill -TERM {}", self.manager.0.id());
        if program("sh", "-c").arg(terminate).status().is_ok_and(|status| status.success()) {
            let _ = self.manager.0.wait();
        }
    }
}

impl Deref for Varnish {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
