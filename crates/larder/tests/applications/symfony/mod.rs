//! The application in `index.php`, on Debian's Symfony, behind `--preset symfony`.

use std::fs;

use tempfile::TempDir;

use crate::rig::{Server, Visitor, larder_for};
use crate::running::{Serving, program};

const APPLICATION: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/applications/symfony");
const PRESET: &str = "preset = 'symfony'\npurge-from = ['127.0.0.1']\n";

struct Symfony {
    larder: Serving,
    _php: Server,
    /// Last, so that it is removed after the servers have stopped.
    folder: TempDir,
}

impl Symfony {
    fn start(rules: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut command = program("/usr/bin/php", "-S 127.0.0.1:0 -t");
        command.arg(APPLICATION).env_clear().env("TEST_FOLDER", folder.path());
        let mut php = Server::start(&mut command);
        let larder = larder_for(&php.php_url(), &format!("{PRESET}{rules}"));
        let symfony = Self { larder, _php: php, folder };
        symfony.set_headline("Open day");
        symfony
    }

    fn set_headline(&self, headline: &str) {
        fs::write(self.folder.path().join("headline"), headline).unwrap();
    }

    fn log_in(&self, name: &str) -> Visitor<'_> {
        let mut visitor = Visitor::new(&self.larder);
        visitor.submit("/login", &format!("name={name}")).is(200, "Welcome");
        visitor
    }
}

#[test]
#[ignore = "needs php-cli and php-symfony-framework-bundle"]
fn a_fragment_is_cached_until_its_tag_is_banned() {
    let symfony = Symfony::start("");
    let larder = &symfony.larder;
    larder.get("/", "").is(200, "Open day, for a guest").lacks("X-Cache-Tags");
    symfony.set_headline("Open evening");
    larder.get("/", "Cookie: _ga=GA1.1.7").is(200, "Open day, for a guest").hit();

    let ban = "X-Host: .*\nX-Url: .*\nX-Content-Type: .*\nX-Cache-Tags: (^|,)(news\\-1)(,|$)";
    assert_eq!(larder.send("BAN", "/", ban, "").status(), 200);
    larder.get("/", "").is(200, "Open evening, for a guest").hit();
}

#[test]
#[ignore = "needs php-cli and php-symfony-framework-bundle"]
fn a_logged_in_user_bypasses_the_cache_and_leaves_nothing() {
    let symfony = Symfony::start("");
    let mut ann = symfony.log_in("Ann");
    for _ in 0..2 {
        ann.get("/").is(200, "Open day, for Ann").cache("fwd=bypass; detail=rule");
        symfony.larder.get("/", "").is(200, "Open day, for a guest");
    }
}

#[test]
#[ignore = "needs php-cli and php-symfony-framework-bundle"]
fn without_the_bypass_users_share_the_page_but_not_the_personal_fragment() {
    let symfony = Symfony::start("[rules.share-pages]\nskip = 'symfony/logged-in'");
    let (mut ann, mut bob) = (symfony.log_in("Ann"), symfony.log_in("Bob"));
    ann.get("/").is(200, "Open day, for Ann");
    let page = bob.get("/");
    page.is(200, "Open day, for Bob").hit();
    assert!(page.header("Cache-Control").unwrap().contains("private"), "{page:?}");
    symfony.larder.get("/", "").is(200, "Open day, for a guest").hit();
}
