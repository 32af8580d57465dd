//! A site with logins, comments and two languages, behind `--preset django`.

use super::Django;
use crate::rig::{Visitor, form_field, larder_with_preset, shared_page};
use crate::running::Serving;

/// Loads a form and submits it, as a browser does.
fn fill_in(visitor: &mut Visitor<'_>, target: &str, fields: &str) {
    let token = form_field(&visitor.get(target), "csrfmiddlewaretoken");
    let reply = visitor.submit(target, &format!("{fields}&{token}"));
    assert_eq!(reply.status(), 302, "{reply:?}");
}

fn editor(larder: &Serving) -> Visitor<'_> {
    let mut visitor = Visitor::new(larder);
    fill_in(&mut visitor, "/login", "username=edith&password=sesame");
    visitor
}

#[test]
#[ignore = "needs python3-django"]
fn anonymous_visitors_share_pages_that_state_no_lifetime() {
    let django = Django::start();
    let larder = larder_with_preset(&django.url, "django");
    let news = shared_page(&larder, "/news");
    larder.get("/news?utm_source=mail", "Cookie: _ga=GA1.1.7; _fbp=1").hit().is(200, news.text());

    shared_page(&larder, "/month").is(200, "May");
    let mut has_seen_a_form = Visitor::new(&larder);
    has_seen_a_form.get("/form");
    has_seen_a_form.get("/month").hit();

    shared_page(&larder, "/about");
    larder.get("/about", "Cookie: banner=closed").hit();
}

#[test]
#[ignore = "needs python3-django"]
fn the_language_cookie_chooses_the_copy() {
    let django = Django::start();
    let larder = larder_with_preset(&django.url, "django");
    shared_page(&larder, "/month").is(200, "May");
    larder.get("/month", "Cookie: django_language=de").is(200, "Mai");
    larder.get("/month", "Cookie: django_language=de; _ga=1").hit().is(200, "Mai");
    larder.get("/month", "").hit().is(200, "May");
}

#[test]
#[ignore = "needs python3-django"]
fn a_logged_in_user_sees_her_own_pages_and_leaves_nothing() {
    let django = Django::start();
    let larder = larder_with_preset(&django.url, "django");
    let mut editor = editor(&larder);
    editor.alone_sees("/news", "edith");
    for _ in 0..2 {
        assert_eq!(editor.get("/edit").status(), 200);
        assert_eq!(larder.get("/edit", "").status(), 302);
    }
}

#[test]
#[ignore = "needs python3-django"]
fn each_first_visitor_can_comment_and_alone_sees_the_thanks() {
    let django = Django::start();
    let larder = larder_with_preset(&django.url, "django");
    for name in ["Ann", "Bob"] {
        let mut commenter = Visitor::new(&larder);
        fill_in(&mut commenter, "/comment", &format!("name={name}"));
        assert!(!shared_page(&larder, "/news").text().contains(name));
        assert!(commenter.get("/news").text().contains(&format!("Thank you, {name}")));
        assert!(!larder.get("/news", "").hit().text().contains(name));
    }
}

/// Django sends no purges. The redirect after the save names the page, and larder removes that page.
#[test]
#[ignore = "needs python3-django"]
fn an_edit_shows_at_once() {
    let django = Django::start();
    let larder = larder_with_preset(&django.url, "django");
    let mut editor = editor(&larder);
    assert!(shared_page(&larder, "/news").text().contains("Open day"));
    fill_in(&mut editor, "/edit", "headline=Open+evening");
    assert!(larder.get("/news", "").text().contains("Open evening"));
}
