//! Readers and editors of a wiki.

use larder_scenarios::Message;

use super::{PASSWORD, Wiki};
use crate::rig::{Visitor, form_field, shared_page};

const PAGE: &str = "/index.php/Main_Page";
const HISTORY: &str = "/index.php?title=Main_Page&action=history";
const LOGIN: &str = "/index.php?title=Special:UserLogin";
const LOGGED_IN: &str = r#""wgUserName":"Admin""#;
const STYLES: &str = "/load.php?lang=en&modules=skins.vector.styles.legacy&only=styles&skin=vector";

fn submit_login(visitor: &mut Visitor<'_>, form: &Message) {
    let hidden = ["wpLoginToken", "wpEditToken", "authAction"].map(|name| form_field(form, name));
    let hidden = hidden.join("&");
    let reply = visitor.submit(LOGIN, &format!("wpName=Admin&wpPassword={PASSWORD}&{hidden}"));
    assert_eq!(reply.status(), 302, "{reply:?}");
}

fn administrator(wiki: &Wiki) -> Visitor<'_> {
    let mut visitor = Visitor::new(&wiki.larder);
    let form = visitor.get(LOGIN);
    submit_login(&mut visitor, &form);
    visitor
}

/// Saves the main page, with these words as its text and as the summary.
fn edit(visitor: &mut Visitor<'_>, words: &str) {
    let form = visitor.get("/index.php?title=Main_Page&action=edit");
    let hidden = ["wpEditToken", "wpUnicodeCheck", "wpStarttime", "wpEdittime", "editRevId"];
    let hidden = hidden.map(|name| form_field(&form, name)).join("&");
    let fields = format!("wpTextbox1={words}&wpSummary={words}&{hidden}&wpUltimateParam=1");
    let reply = visitor.submit("/index.php?title=Main_Page&action=submit", &fields);
    assert_eq!(reply.status(), 302, "{reply:?}");
}

#[test]
#[ignore = "needs mediawiki, php-cli and php-sqlite3"]
fn anonymous_readers_share_pages_whatever_their_cookies() {
    let wiki = Wiki::start();
    let page = shared_page(&wiki.larder, PAGE);
    page.has("Cache-Control", "private, max-age=0, must-revalidate");
    // MediaWiki leaves the user's name in a cookie after a logout.
    let cookies = "Cookie: _ga=GA1.1.7; my_wikiUserName=Admin; my_wikimwuser-sessionId=1";
    wiki.larder.get(&format!("{PAGE}?utm_source=mail"), cookies).hit().is(200, page.text());
}

#[test]
#[ignore = "needs mediawiki, php-cli and php-sqlite3"]
fn a_logged_in_user_sees_her_own_pages_and_shares_only_styles() {
    let wiki = Wiki::start();
    let mut administrator = administrator(&wiki);
    administrator.alone_sees(PAGE, LOGGED_IN);
    shared_page(&wiki.larder, STYLES);
    administrator.get(STYLES).hit();
}

#[test]
#[ignore = "needs mediawiki, php-cli and php-sqlite3"]
fn each_first_visitor_can_log_in() {
    let wiki = Wiki::start();
    let mut visitors = [(); 2].map(|()| Visitor::new(&wiki.larder));
    let forms = visitors.each_mut().map(|visitor| visitor.get(LOGIN));
    for (visitor, form) in visitors.iter_mut().zip(&forms) {
        submit_login(visitor, form);
        assert!(visitor.get(PAGE).text().contains(LOGGED_IN));
    }
}

/// The redirect after a save names the page, so only the history proves that MediaWiki's purge arrived.
#[test]
#[ignore = "needs mediawiki, php-cli and php-sqlite3"]
fn an_edit_shows_at_once_by_mediawikis_own_purge() {
    let wiki = Wiki::start();
    let editors = [("FirstVisitor", Visitor::new(&wiki.larder)), ("Member", administrator(&wiki))];
    for (words, mut editor) in editors {
        for target in [PAGE, HISTORY] {
            assert!(!shared_page(&wiki.larder, target).text().contains(words));
        }
        edit(&mut editor, words);
        for target in [PAGE, HISTORY] {
            assert!(wiki.larder.get(target, "").text().contains(words), "{words} at {target}");
        }
    }
}
