//! Debian's MediaWiki on PHP's own server, with a new SQLite database, behind `--preset mediawiki`.

mod preset;

use std::fs;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::rig::{Server, larder_with_preset};
use crate::running::{Serving, output, program};

const INSTALLED: &str = "/usr/share/mediawiki";
const SETTINGS: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/tests/applications/mediawiki/settings.php");
const PASSWORD: &str = "open-sesame-4711";

struct Wiki {
    larder: Serving,
    _php: Server,
    /// Last, so that it is removed after the servers have stopped.
    _folder: TempDir,
}

impl Wiki {
    fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        install(folder.path());
        let mut command = php(Path::new(SETTINGS));
        command.env("TEST_FOLDER", folder.path()).args(["-S", "127.0.0.1:0", "-t", INSTALLED]);
        let mut php = Server::start(&mut command);
        let larder = larder_with_preset(&php.php_url(), "mediawiki");
        fs::write(folder.path().join("cache-address"), larder.address.to_string()).unwrap();
        Self { larder, _php: php, _folder: folder }
    }
}

fn install(folder: &Path) {
    let mut command = php(&folder.join("LocalSettings.php"));
    command.arg(format!("{INSTALLED}/maintenance/install.php"));
    command.args(["--dbtype", "sqlite", "--server", "http://site.test", "--scriptpath", ""]);
    command.arg("--dbpath").arg(folder).arg("--confpath").arg(folder);
    output(command.args(["--skins", "Vector", "--pass", PASSWORD, "Wiki", "Admin"]));
}

fn php(settings: &Path) -> Command {
    let mut command = program("/usr/bin/php", "");
    command.env_clear().env("MW_CONFIG_FILE", settings);
    command
}
