//! Each application's own purge requests, in the form in which its source code sends them.

use crate::running::Serving;
use crate::site::{PUBLIC, Site};

const PAGES: [&str; 3] = ["/news/1", "/news/12", "/old/news/1"];
/// Applications that purge by tag send the request to larder's address, and not to the site's name.
const TO_LARDER: &str = "Host: 127.0.0.1";

/// A site whose `PAGES` have these values in the tag header.
fn tagged(preset: &str, header: &'static str, tags: [&'static str; 3]) -> Site {
    let site = Site::with(preset, move |request| {
        let page = PAGES.iter().position(|page| *page == request.target()).unwrap();
        format!("{PUBLIC}\n{header}: {}", tags[page])
    });
    for page in PAGES {
        site.larder.get(page, "").lacks(header);
        site.larder.get(page, "").hit().lacks(header);
    }
    site
}

fn untagged(preset: &str) -> Site {
    let site = Site::new(preset, PUBLIC);
    for page in PAGES {
        site.stores(page, "");
    }
    site
}

impl Site {
    /// Sends a purge that larder must answer itself, and gives the pages that are fetched anew.
    #[track_caller]
    fn purged_by(&self, method: &str, target: &str, headers: &str) -> Vec<&'static str> {
        let fetches = self.origin.fetches();
        let reply = self.larder.send(method, target, headers, "");
        assert_eq!((reply.status(), self.origin.fetches()), (200, fetches), "{reply:?}");
        let is_purged = |page: &&str| self.larder.get(page, "").cache_status() != "hit";
        PAGES.into_iter().filter(is_purged).collect()
    }

    #[track_caller]
    fn purged_by_header(&self, method: &str, header: &str) -> Vec<&'static str> {
        self.purged_by(method, "/", &format!("{TO_LARDER}\n{header}"))
    }

    #[track_caller]
    fn refuses(&self, method: &str, header: &str) {
        let reply = self.larder.send(method, "/", header, "");
        assert_eq!(reply.status(), 400, "{reply:?}");
        for page in PAGES {
            self.larder.get(page, "").hit();
        }
    }
}

#[test]
fn magento_purges_by_a_pattern_of_tags() {
    let site = tagged("magento", "X-Magento-Tags", ["store,cat_p_1", "cat_p_12,store", "cms_b"]);
    let purged =
        |pattern| site.purged_by_header("PURGE", &format!("X-Magento-Tags-Pattern: {pattern}"));
    assert_eq!(purged("((^|,)cat_p_1(,|$))|((^|,)cms_b(,|$))"), [PAGES[0], PAGES[2]]);
    assert_eq!(purged(".*"), PAGES);
    site.refuses("PURGE", "X-Magento-Tags-Pattern: cat_p_[0-9]+");
    site.refuses("PURGE", "X-Pool: blue");
}

#[test]
fn shopware_purges_by_xkey_and_bans_by_path() {
    let site = tagged("shopware", "xkey", ["all product-1", "product-12 all", "page-1"]);
    assert_eq!(site.purged_by_header("PURGE", "xkey: product-1 page-1"), [PAGES[0], PAGES[2]]);
    assert_eq!(site.purged_by("PURGE", "/news/1", TO_LARDER), [PAGES[0]]);
    assert_eq!(site.purged_by("BAN", "/old", TO_LARDER), [PAGES[2]]);
    assert_eq!(site.purged_by("BAN", "/", TO_LARDER), PAGES);
}

#[test]
fn foshttpcache_purges_keys() {
    let site = tagged("symfony", "xkey", ["all n-1", "n-12 all", "old"]);
    assert_eq!(site.purged_by_header("PURGEKEYS", "xkey-purge: n-1 old"), [PAGES[0], PAGES[2]]);
    let both = "xkey-purge: n-1\nxkey-softpurge: old";
    assert_eq!(site.purged_by_header("PURGEKEYS", both), [PAGES[0], PAGES[2]]);
    assert_eq!(site.purged_by_header("PURGE", "xkey: n-12"), [PAGES[1]]);
    site.refuses("PURGEKEYS", "");
}

#[test]
fn after_a_soft_purge_the_old_page_is_served_while_the_new_one_is_fetched() {
    let site = tagged("symfony", "xkey", ["n-1", "n-12", "old"]);
    assert_eq!(site.larder.send("PURGEKEYS", "/", "xkey-softpurge: n-1", "").status(), 200);
    site.larder.get(PAGES[0], "").is(200, "page 0");
    larder_scenarios::eventually(|| site.larder.get(PAGES[0], "").text() == "page 3");
}

#[test]
fn foshttpcache_bans_by_tag_host_url_and_content_type() {
    let site = tagged("symfony", "X-Cache-Tags", ["all,n-1", "n-12,all", "old"]);
    let ban = |host: &str, url: &str, content_type: &str, more: &str| {
        let headers = format!("X-Host: {host}\nX-Url: {url}\nX-Content-Type: {content_type}{more}");
        site.purged_by_header("BAN", &headers)
    };
    for pattern in [r"(^|,)(n\-1|old)(,|$)", r"(n\-1|old)(,.+)?$"] {
        let tags = format!("\nX-Cache-Tags: {pattern}");
        assert_eq!(ban(".*", ".*", ".*", &tags), [PAGES[0], PAGES[2]]);
    }
    assert_eq!(ban(r"^(site\.test)$", "^/news/", "text/html", ""), PAGES[..2]);
    assert!(ban(r"^(other\.test)$", ".*", ".*", "").is_empty());
    assert!(ban(".*", ".*", "image/png", "").is_empty());
    assert_eq!(ban(".*", ".*", ".*", ""), PAGES);
    site.refuses("BAN", "");
}

#[test]
fn api_platform_bans_by_resource() {
    let site = tagged("symfony", "Cache-Tags", ["/books/1,/authors/7", "/books/12", "/books"]);
    let ban = r"ApiPlatform-Ban-Regex: (/books/1|/books)($|\,)";
    assert_eq!(site.purged_by_header("BAN", ban), [PAGES[0], PAGES[2]]);
}

#[test]
fn drupal_bans_by_tag_in_each_header() {
    for header in ["Purge-Cache-Tags", "Cache-Tags", "X-Cache-Tags"] {
        let site = tagged("drupal", header, ["node:1 node_view", "node:12", "config:system.site"]);
        let banned = |tags: &str| site.purged_by_header("BAN", &format!("{header}: {tags}"));
        assert_eq!(banned("node:1"), [PAGES[0]]);
        for separator in ["|", " ", ","] {
            let tags = ["node:1", "config:system.site"].join(separator);
            assert_eq!(banned(&tags), [PAGES[0], PAGES[2]], "{header}: {tags}");
        }
        site.refuses("BAN", "");
    }
}

#[test]
fn wordpress_plugins_purge_by_url_pattern_and_get() {
    let site = untagged("wordpress");
    assert_eq!(site.purged_by("PURGE", "/news/1", "X-Purge-Method: default"), [PAGES[0]]);
    assert_eq!(site.purged_by("PURGE", "/news/1?utm_source=mail", ""), [PAGES[0]]);
    assert_eq!(site.purged_by("PURGE", "/news/(.*)", "X-Purge-Method: regex"), PAGES[..2]);
    assert_eq!(site.purged_by("PURGE", "/.*", "X-Purge-Method: regex"), PAGES);
    assert!(site.purged_by("PURGE", "/.*", "Host: other.test\nX-Purge-Method: regex").is_empty());
    assert_eq!(site.purged_by("GET", "/purge/news/1", ""), [PAGES[0]]);
    assert_eq!(site.purged_by("GET", "/purge/news/*", ""), PAGES[..2]);
    // Plugins purge the API's URLs too, which the preset does not cache.
    assert!(site.purged_by("PURGE", "/wp-json/wp/v2/posts/1", "").is_empty());
}

#[test]
fn mediawiki_purges_as_it_would_ask_a_proxy() {
    let site = untagged("mediawiki");
    assert_eq!(site.purged_by("PURGE", "http://site.test/news/1", ""), [PAGES[0]]);
}

#[test]
fn only_the_addresses_in_purge_from_can_purge() {
    let Site { origin, .. } = Site::new("wordpress", PUBLIC);
    for flag in ["", "--purge-from 192.0.2.1"] {
        let larder =
            Serving::with(&format!("--origin {} --preset wordpress {flag}", origin.url("")));
        larder.get("/news/1", "");
        larder.get("/purge/news/1", "");
        larder.send("PURGE", "/.*", "X-Purge-Method: regex", "");
        larder.get("/news/1", "").hit();
    }
}
