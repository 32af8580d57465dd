//! Debian's WordPress on PHP's own server, with a new database and the posts in `install.php`.

mod logging_in;
mod preset;
mod private_posts;

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::rig::{Server, Visitor, larder_for};
use crate::running::{Serving, output, program};

const INSTALLED: &str = "/usr/share/wordpress";
const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/applications/wordpress");

struct WordPress {
    url: String,
    _php: Server,
    _database: Server,
    /// Last, so that it is removed after the servers have stopped.
    folder: TempDir,
}

impl WordPress {
    fn start() -> Self {
        // Not under `target`, since a socket's path must be short.
        let folder = tempfile::tempdir().unwrap();
        let database = start_database(folder.path());
        let site = folder.path().join("site");
        link_site(&site);
        output(php(folder.path()).arg(format!("{SCRIPTS}/install.php")));

        let mut php = Server::start(php(folder.path()).args(["-S", "127.0.0.1:0", "-t"]).arg(site));
        Self { url: php.php_url(), _php: php, _database: database, folder }
    }

    fn behind_larder(&self, rules: &str) -> Serving {
        larder_for(&self.url, rules)
    }
}

/// A visitor who has logged in as the administrator.
fn administrator(larder: &Serving) -> Visitor<'_> {
    let mut visitor = Visitor::new(larder);
    let reply = visitor.submit("/wp-login.php", "log=admin&pwd=sesame");
    assert_eq!(reply.status(), 302, "{reply:?}");
    visitor
}

/// Without grant tables or InnoDB, MariaDB needs no installing, and an empty folder is a database.
fn start_database(folder: &Path) -> Server {
    let data = folder.join("data");
    fs::create_dir_all(data.join("wordpress")).unwrap();
    let mut command = program(
        "/usr/sbin/mariadbd",
        "--no-defaults --user=root --skip-networking --skip-grant-tables --skip-innodb \
         --default-storage-engine=MyISAM",
    );
    command.arg("--datadir").arg(data).arg("--tmpdir").arg(folder);
    command.arg("--socket").arg(folder.join("database.sock"));
    let mut database = Server::start(&mut command);
    database.says("ready for connections");
    database
}

/// Makes a folder of links to Debian's files, with our `wp-config.php` in place of Debian's.
fn link_site(site: &Path) {
    fs::create_dir(site).unwrap();
    for entry in fs::read_dir(INSTALLED).expect(INSTALLED) {
        let name = entry.unwrap().file_name();
        let source = if name == "wp-config.php" { SCRIPTS } else { INSTALLED };
        symlink(Path::new(source).join(&name), site.join(&name)).unwrap();
    }
}

fn php(folder: &Path) -> Command {
    let mut command = program("/usr/bin/php", "-d");
    command.arg(format!("auto_prepend_file=\"{SCRIPTS}/prepend.php\""));
    command.env_clear().env("TEST_FOLDER", folder);
    command
}
