//! Which requests each preset shares, keeps apart, or sends round the cache.

use crate::site::{PUBLIC, Site};

const PRESETS: [&str; 8] =
    ["wordpress", "mediawiki", "django", "nextjs", "symfony", "drupal", "magento", "shopware"];
const ANALYTICS: &str = "Cookie: _ga=GA1.1.7; _ga_X1=GS1; _fbp=fb.1; OptanonConsent=yes";

#[test]
fn every_preset_hides_trackers_from_the_application_and_ignores_reloads() {
    for preset in PRESETS {
        let site = Site::new(preset, PUBLIC);
        assert!(!site.larder.greeting.contains("warning"), "{}", site.larder.greeting);
        site.stores("/news?utm_source=mail&page=2&gclid=1", ANALYTICS);
        assert_eq!(site.origin.last().target(), "/news?page=2", "{preset}");
        site.origin.last().lacks("Cookie").has("Host", "site.test");
        site.larder.get("/news?page=2", "Cache-Control: max-age=0").hit();
    }
}

#[test]
fn every_preset_bypasses_for_authorization_and_leaves_a_post_alone() {
    for preset in PRESETS {
        let site = Site::new(preset, PUBLIC);
        site.stores("/", "");
        site.bypasses("/", "Authorization: Bearer 1");
        site.larder.send("POST", "/form?utm_source=mail", "Cookie: _ga=1; token=2", "name=Ann");
        assert_eq!(site.origin.last().target(), "/form?utm_source=mail", "{preset}");
        site.origin.last().has("Cookie", "_ga=1; token=2");
    }
}

#[test]
fn no_preset_stores_a_private_page_or_a_new_session() {
    for preset in PRESETS {
        for headers in ["Cache-Control: private, max-age=60", "Set-Cookie: id=1"] {
            Site::new(preset, headers).never_stores("/", "");
        }
    }
}

#[test]
fn presets_that_know_their_applications_cookies_remove_all_others() {
    for preset in ["wordpress", "mediawiki", "drupal"] {
        let site = Site::new(preset, "");
        site.stores("/", "Cookie: banner=closed; wordpress_test_cookie=1; wikiUserName=Ann");
        site.origin.last().lacks("Cookie");
        site.larder.get("/", ANALYTICS).hit();
    }
}

#[test]
fn with_an_unknown_cookie_frameworks_share_no_page_that_states_no_lifetime() {
    for preset in ["django", "nextjs", "symfony"] {
        let site = Site::new(preset, "");
        let shared = site.stores("/", ANALYTICS).text();
        // The name of this session's cookie begins as Google's do.
        let own = site.larder.get("/", "Cookie: _ga=1; _game_session=ann").text();
        site.origin.last().has("Cookie", "_game_session=ann");
        assert_ne!(own, shared, "{preset}");
        assert_ne!(site.larder.get("/", "Cookie: _game_session=bob").text(), own, "{preset}");
        site.larder.get("/", "").hit().is(200, shared);
    }
}

#[test]
fn static_files_are_shared_whatever_the_cookies() {
    for (preset, file, cookie) in [
        ("mediawiki", "/w/load.php?modules=startup", "wiki_session"),
        ("django", "/static/site.css", "django_language"),
        ("nextjs", "/_next/static/chunks/main.js", "authjs.session-token"),
        ("magento", "/media/catalog/shoe.jpg", "X-Magento-Vary"),
        ("shopware", "/theme/1/css/all.css", "sw-cache-hash"),
    ] {
        let site = Site::with(preset, |_| format!("{PUBLIC}\nContent-Type: text/css"));
        site.stores(file, &format!("Cookie: {cookie}=1"));
        site.larder.get(file, "").hit().has("Cache-Control", "public, s-maxage=600");
    }
}

#[test]
fn wordpress_bypasses_for_personal_cookies_and_its_own_scripts() {
    let site = Site::new("wordpress", "");
    site.bypasses_with_cookies(&[
        "wordpress_logged_in_5c01=ann",
        "wp-postpass_5c01=x",
        "comment_author_email_5c01=ann",
        "woocommerce_items_in_cart=1",
        "wp_woocommerce_session_5c01=x",
        "edd_items_in_cart=1",
        "PHPSESSID=1",
    ]);
    site.bypasses_at(&[
        "/wp-admin/",
        "/blog/wp-admin/admin-ajax.php?action=poll",
        "/wp-login.php",
        "/wp/wp-cron.php",
        "/wp-json/wc/store/cart",
        "/?rest_route=/wp/v2/posts",
        "/?p=7&preview=true",
        "/post/?unapproved=3&moderation-hash=x",
        "/shop/?add-to-cart=7&utm_source=mail",
        "/checkout/order-received/7/",
    ]);
    site.stores("/cartoons/", "");
}

#[test]
fn mediawiki_bypasses_for_sessions_of_any_wiki() {
    let site = Site::new("mediawiki", "Cache-Control: s-maxage=600, must-revalidate, max-age=0");
    site.stores("/", "").has("Cache-Control", "private, max-age=0, must-revalidate");
    site.bypasses_with_cookies(&[
        "my_wiki_session=1",
        "enwikiSession=1",
        "centralauth_Token=1",
        "UseCDNCache=false",
        "mf_useformat=true",
    ]);
    let split = site.larder.get("/", "Cookie: _ga=1\nCookie: my_wiki_session=1");
    split.cache("fwd=bypass; detail=rule");
}

#[test]
fn django_passes_its_csrf_cookie_on_and_shares_pages_that_do_not_use_it() {
    let site = Site::with("django", |request| {
        if request.target() == "/form" { "Vary: Cookie" } else { "" }.into()
    });
    site.stores("/", "Cookie: csrftoken=ann");
    site.origin.last().has("Cookie", "csrftoken=ann");
    site.larder.get("/", "Cookie: csrftoken=bob").hit();
    site.stores("/", "Cookie: django_language=de");

    site.stores("/form", "");
    site.never_stores("/form", "Cookie: csrftoken=ann");
    site.larder.get("/form", "").hit();
    site.bypasses_with_cookies(&["sessionid=1", "messages=1"]);
    site.bypasses_at(&["/admin/", "/accounts/login/"]);
}

#[test]
fn nextjs_keeps_router_data_and_guarded_pages_apart() {
    let site = Site::new("nextjs", PUBLIC);
    for headers in ["Cookie: member=ann", "", "RSC: 1", "RSC: 1\nNext-Router-Prefetch: 1"] {
        site.stores("/", headers);
    }
    site.stores("/members", "X-Middleware-Subrequest: middleware");
    site.origin.last().lacks("X-Middleware-Subrequest");
    site.bypasses_with_cookies(&["__prerender_bypass=1", "__Secure-authjs.session-token.0=1"]);
}

#[test]
fn nextjs_keeps_a_static_page_for_a_minute_and_not_a_year() {
    let site = Site::new("nextjs", "Cache-Control: s-maxage=31536000");
    let status = site.stores("/", "").header("Cache-Status").unwrap();
    let ttl: u32 = status.split_once("ttl=").unwrap().1.parse().unwrap();
    assert!(ttl <= 60, "{status}");
}

#[test]
fn symfony_announces_esi_and_obeys_a_refresh() {
    let site = Site::new("symfony", PUBLIC);
    site.stores("/", "");
    assert!(site.origin.last().header("Surrogate-Capability").unwrap().contains("ESI/1.0"));
    site.larder.get("/", "Cache-Control: no-cache").is(200, "page 1");
    site.larder.get("/", "Cookie: banner=closed").hit().is(200, "page 1");
    site.bypasses_with_cookies(&["PHPSESSID=1", "REMEMBERME=1"]);

    let by_role = "Cache-Control: public, max-age=60\nVary: X-User-Context-Hash";
    Site::new("symfony", by_role).never_stores("/", "Cookie: sid=1");
}

#[test]
fn drupal_bypasses_for_sessions_and_keeps_pages_out_of_browsers() {
    let site = Site::new("drupal", "Cache-Control: max-age=86400, public\nVary: Cookie");
    site.stores("/", "").has("Cache-Control", "no-cache");
    site.bypasses_with_cookies(&["SESS5c01=1", "SSESS5c01=1", "NO_CACHE=1"]);
    site.bypasses_at(&["/admin/content", "/system/files/pay.pdf", "/core/install.php"]);
    Site::new("drupal", "Surrogate-Control: content=\"BigPipe/1.0\"").never_stores("/", "");
}

#[test]
fn shops_store_a_page_for_each_context_and_pass_the_session_on() {
    for (preset, context) in [("magento", "X-Magento-Vary"), ("shopware", "sw-cache-hash")] {
        let site = Site::new(preset, PUBLIC);
        // Magento's pages are all assembled by ESI.
        let for_browsers =
            if preset == "magento" { "private, no-cache, no-store" } else { "no-store" };
        site.stores("/shoes?size=9&colour=red", "Cookie: id=ann")
            .has("Cache-Control", for_browsers);
        site.origin.last().has("Cookie", "id=ann");
        site.larder.get("/shoes?colour=red&size=9", "Cookie: id=bob").hit();

        let trade = site.stores("/shoes?colour=red&size=9", &format!("Cookie: {context}=a1"));
        let colleague = format!("Cookie: id=cy; {context}=a1");
        site.larder.get("/shoes?colour=red&size=9", &colleague).hit().is(200, trade.text());
        site.bypasses_at(&["/checkout/cart", "/checkout"]);
    }
}

#[test]
fn shops_store_a_first_visitors_page_without_its_cookies() {
    for preset in ["magento", "shopware"] {
        let headers = "Cache-Control: public, s-maxage=600\nSet-Cookie: PHPSESSID=1";
        Site::new(preset, headers).stores("/", "").lacks("Set-Cookie");
    }
}

#[test]
fn shops_do_not_share_a_page_that_changes_the_shoppers_context() {
    for (preset, sign) in [
        ("magento", "Set-Cookie: id=1\nSet-Cookie: X-Magento-Vary=a1; path=/"),
        ("shopware", "Set-Cookie: id=1\nSet-Cookie: sw-cache-hash=a1; path=/"),
        ("shopware", "sw-dynamic-cache-bypass: 1"),
    ] {
        Site::with(preset, move |_| format!("{PUBLIC}\n{sign}")).never_stores("/", "Cookie: id=1");
    }
}

#[test]
fn magento_keeps_graphql_stores_apart() {
    let site = Site::new("magento", PUBLIC);
    for headers in ["", "Store: de", "Content-Currency: EUR", "X-Magento-Cache-Id: 1"] {
        site.stores("/graphql?query=q", headers);
    }
    site.bypasses_at(&["/de/customer/section/load/", "/rest/V1/carts/mine"]);
}

#[test]
fn shopware_bypasses_for_a_login_or_a_cart() {
    let site = Site::new("shopware", PUBLIC);
    site.bypasses_with_cookies(&["sw-states=logged-in", "sw-states=cart-filled%2Clogged-in"]);
    site.bypasses_at(&["/account/order", "/store-api/product", "/widgets/checkout/info"]);
}
