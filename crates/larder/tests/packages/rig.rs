//! The larder that the clients use, and what every kind of mirror must do.

use larder_scenarios::*;
use tempfile::TempDir;

use crate::registry::Registry;
use crate::running::Serving;

/// The line that larder printed for the client of its first mirror.
pub(crate) fn client_line(larder: &Serving) -> String {
    let mut lines = larder.greeting.lines().skip_while(|line| !line.starts_with("  mirror"));
    lines.nth(1).unwrap().trim().into()
}

pub(crate) struct Disk(TempDir);

impl Disk {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
    }

    pub(crate) fn serve(&self, flags: &str) -> Serving {
        let larder = Serving::with(&format!("--disk {}/cache {flags}", self.0.path().display()));
        eventually(|| larder.api("stats")["disk"]["is_loaded"] == true);
        larder
    }

    /// At the same address, which lock files have.
    pub(crate) fn restart(&self, larder: Serving, flags: &str) -> Serving {
        let address = larder.address;
        larder.signal("TERM");
        larder.exits();
        self.serve(&format!("{flags} --listen {address}"))
    }
}

/// `install` is given larder's line for the client, and must install every package on a new machine.
/// Each cache is first overfilled with objects that are asked for more often than the packages are.
pub(crate) fn downloads_once(
    kind: &str,
    (mut registry, path): (Registry, &str),
    install: impl Fn(&str),
) {
    let (popular, disk) = (Origin::always(reply(200, "", noise(100_000))), Disk::new());
    let mirrors = format!(
        "--threads 1 --mirror {kind}={} --mirror popular:apt={}",
        registry.front.url(path),
        popular.url("")
    );
    let larders = [
        Serving::with(&format!("{mirrors} --memory 4MiB")),
        disk.serve(&format!("{mirrors} --memory 512KiB --disk-size 6MiB")),
    ];
    for larder in &larders {
        let before = popular.fetches();
        for number in (0..80).cycle().take(160).flat_map(|number| [number; 2]) {
            let reply = larder.get(&format!("/popular/p_{number}_all.deb"), "");
            assert!(reply.status() == 200 && reply.is_whole, "{reply:?}");
        }
        assert!((81..=160).contains(&(popular.fetches() - before)), "it is not full of them");

        install(&client_line(larder));
        registry.has_sent_each_package_once();
        install(&client_line(larder));
        assert_eq!(registry.moved(), 0, "{}", larder.greeting);
    }
    registry.stop();
    larders.iter().for_each(|larder| install(&client_line(larder)));
}
