//! A blog behind `--preset wordpress`.

use std::fs;

use super::{SCRIPTS, WordPress, administrator, php};
use crate::rig::{Visitor, larder_with_preset, shared_page};
use crate::running::{Serving, output, program, text};

const POST: &str = "/open-day/";
const PROTECTED_POST: &str = "/members/";
const RUSSIAN_POST: &str = "/%d0%bf%d1%80%d0%b8%d0%b2%d0%b5%d1%82/";

/// The requests that plugins send. `mu-plugins/purge.php` knows each by its name.
#[derive(Clone, Copy, Debug)]
enum PurgeStyle {
    Url,
    Pattern,
    Get,
}

struct Blog {
    larder: Serving,
    wordpress: WordPress,
}

impl Blog {
    fn start() -> Self {
        let wordpress = WordPress::start();
        output(php(wordpress.folder.path()).arg(format!("{SCRIPTS}/blog.php")));
        Self { larder: larder_with_preset(&wordpress.url, "wordpress"), wordpress }
    }

    fn send_purges(&self, style: PurgeStyle) {
        let settings = format!("{} {style:?}", self.larder.address);
        fs::write(self.wordpress.folder.path().join("purges"), settings).unwrap();
    }
}

#[test]
#[ignore = "needs wordpress, php-cli and mariadb-server-core"]
fn anonymous_visitors_share_pages_whatever_their_cookies_and_tracking_parameters() {
    let blog = Blog::start();
    // WordPress would copy the parameter into the link that cancels a reply.
    let first = blog.larder.get(&format!("{POST}?utm_source=newsletter"), "Cookie: _ga=GA1.1.7");
    first.cache("fwd=uri-miss; stored");
    assert!(first.text().contains("Open day") && !first.text().contains("newsletter"));

    for headers in
        ["", "Cookie: _ga=GA1.1.8; wordpress_test_cookie=1; banner=closed", "Pragma: no-cache"]
    {
        blog.larder.get(POST, headers).hit().is(200, first.text());
    }
    for target in ["/", "/feed/", "/wp-includes/css/dashicons.css"] {
        shared_page(&blog.larder, target);
    }
    blog.larder.get("/open-day?fbclid=1", "").has("Location", "http://site.test/open-day/");
}

#[test]
#[ignore = "needs wordpress, php-cli and mariadb-server-core"]
fn a_logged_in_user_sees_private_posts_and_leaves_nothing() {
    let blog = Blog::start();
    let mut administrator = administrator(&blog.larder);
    for target in ["/", "/feed/"] {
        administrator.alone_sees(target, "Secret plan");
    }
    assert!(administrator.get("/wp-admin/profile.php").text().contains("admin@site.test"));
    assert_eq!(Visitor::new(&blog.larder).get("/wp-admin/profile.php").status(), 302);
}

#[test]
#[ignore = "needs wordpress, php-cli and mariadb-server-core"]
fn a_commenter_sees_her_waiting_comment_and_leaves_nothing() {
    let blog = Blog::start();
    shared_page(&blog.larder, POST);
    let mut ann = Visitor::new(&blog.larder);
    assert!(ann.get(POST).hit().text().contains("wp-comments-post.php"));
    let comment = "comment_post_ID=1&author=Ann&email=ann@site.test&comment=Count+me+in\
                   &wp-comment-cookies-consent=yes";
    assert_eq!(ann.submit("/wp-comments-post.php", comment).status(), 302);
    ann.alone_sees(POST, "Count me in");
    ann.alone_sees(POST, "ann@site.test");
}

#[test]
#[ignore = "needs wordpress, php-cli and mariadb-server-core"]
fn the_reader_of_a_protected_post_leaves_nothing() {
    let blog = Blog::start();
    let mut reader = Visitor::new(&blog.larder);
    reader.submit("/wp-login.php?action=postpass", "post_password=friend");
    reader.alone_sees(PROTECTED_POST, "The door code is 4711");
}

#[test]
#[ignore = "needs wordpress, php-cli and mariadb-server-core"]
fn each_first_visitor_can_log_in() {
    let blog = Blog::start();
    let mut visitors = [(); 2].map(|()| Visitor::new(&blog.larder));
    for visitor in &mut visitors {
        visitor.get("/wp-login.php");
    }
    for visitor in &mut visitors {
        let reply = visitor.submit("/wp-login.php", "log=admin&pwd=sesame&testcookie=1");
        assert_eq!(reply.status(), 302, "{reply:?}");
    }
}

#[test]
#[ignore = "needs wordpress, php-cli and mariadb-server-core"]
fn an_edit_shows_at_once_with_each_style_of_purge() {
    let blog = Blog::start();
    let mut administrator = administrator(&blog.larder);
    let nonce = administrator.get("/wp-admin/admin-ajax.php?action=rest-nonce").text();
    for style in [PurgeStyle::Url, PurgeStyle::Pattern, PurgeStyle::Get] {
        blog.send_purges(style);
        for (id, post) in [(1, POST), (40, RUSSIAN_POST)] {
            let pages = ["/", post];
            for page in pages {
                shared_page(&blog.larder, page);
            }
            let title = format!("Edit{id}{style:?}");
            let fields = format!("title={title}&_wpnonce={nonce}");
            let saved = administrator.submit(&format!("/wp-json/wp/v2/posts/{id}"), &fields);
            assert_eq!(saved.status(), 200, "{saved:?}");
            for page in pages {
                assert!(blog.larder.get(page, "").text().contains(&title), "{title} at {page}");
            }
        }
    }
}

#[test]
#[ignore = "needs wordpress, php-cli, mariadb-server-core, chromium, node and playwright-core"]
fn visitors_comment_unlock_log_in_and_edit_in_chromium() {
    let blog = Blog::start();
    blog.send_purges(PurgeStyle::Url);
    let mut node = program("node", "");
    node.arg(format!("{SCRIPTS}/visitors.cjs")).arg(blog.larder.address.to_string());
    assert_eq!(text(&mut node), "passed\n");
}
