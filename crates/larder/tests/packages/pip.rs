//! pip, with an index in HTML or JSON whose files are on another host.

use serde_json::json;

use crate::machine::Machine;
use crate::registry::*;
use crate::rig::{client_line, downloads_once};
use crate::running::Serving;

const JSON: &str = "application/vnd.pypi.simple.v1+json";
/// Without a file of settings, pip reads none of the machine's.
pub(crate) const INSTALL: &str = "PIP_CONFIG_FILE=/dev/null /usr/bin/python3 -m pip install --target site \
    --no-input --disable-pip-version-check --no-compile --retries 0 apple";

/// pip spells the `+` otherwise than the index does.
pub(crate) fn wheel_name(project: &str) -> String {
    format!("{project}-1.0+cpu-py3-none-any.whl")
}

/// A wheel that installs `content` as `PROJECT.bin`.
pub(crate) fn wheel(project: &str, metadata: &str, content: &[u8]) -> Vec<u8> {
    let publisher = Machine::new();
    let about = format!("{project}-1.0+cpu.dist-info");
    publisher.write(&format!("{about}/METADATA"), metadata);
    publisher.write(&format!("{about}/WHEEL"), "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n");
    publisher.write(&format!("{about}/RECORD"), "");
    publisher.write(&format!("{project}.bin"), content);
    publisher.run(&format!("/usr/bin/python3 -m zipfile -c wheel {about} {project}.bin"));
    publisher.read("wheel")
}

fn index_of(media_type: &'static str, login: Option<&'static str>) -> Registry {
    let registry = Registry::new(move |asked, shelf| {
        if login.is_some_and(|login| asked.header("Authorization") != Some(basic(login))) {
            return answer(asked, 401, "WWW-Authenticate: Basic realm=\"index\"", "");
        } else if let Some(name) = asked.target().strip_prefix("/files/") {
            return shelf.redirect(asked, &format!("/{name}"));
        }
        let name = wheel_name(asked.target().trim_start_matches("/simple/").trim_end_matches('/'));
        let [Some(file), Some(metadata)] =
            ["", ".metadata"].map(|end| shelf.get(&format!("/{name}{end}")).map(|it| sha256(&it)))
        else {
            return answer(asked, 404, "", "not found");
        };
        // A private index guards its files too, and so has them on its own host.
        let url = login.map_or(shelf.url(&format!("/{name}")), |_| format!("../../files/{name}"));
        let page = match media_type {
            JSON => json!({"meta": {"api-version": "1.0"}, "files": [{"filename": name, "url": url,
                "hashes": {"sha256": file}, "core-metadata": {"sha256": metadata}}]})
            .to_string(),
            _ => format!(
                "<!DOCTYPE html><a data-requires-python=\"&gt;=3\" href=\"{url}#sha256={file}\" \
                 data-dist-info-metadata=\"sha256={metadata}\">{name}</a>"
            ),
        };
        index(asked, media_type, page)
    });
    for (at, name) in PACKAGES.into_iter().enumerate() {
        let needs = PACKAGES.get(at + 1).map(|next| format!("Requires-Dist: {next}\n"));
        let metadata = format!(
            "Metadata-Version: 2.1\nName: {name}\nVersion: 1.0+cpu\n{}",
            needs.unwrap_or_default()
        );
        let wheel = wheel(name, &metadata, &payload(name));
        registry.shelf.put(&format!("/{}", wheel_name(name)), wheel);
        registry.shelf.put(&format!("/{}.metadata", wheel_name(name)), metadata.into());
    }
    registry
}

/// Gives what pip said.
fn install(line: &str) -> String {
    let machine = Machine::new();
    let said = machine.run(&format!("{line}; {INSTALL}"));
    for name in PACKAGES {
        assert!(machine.read(&format!("site/{name}.bin")) == payload(name));
    }
    String::from_utf8(said).unwrap()
}

#[test]
#[ignore = "needs python3-pip"]
fn pip_downloads_once_by_an_html_index_and_outlasts_it() {
    downloads_once("pypi", (index_of("text/html", None), "/simple"), |line| {
        assert!(install(line).contains(".whl.metadata"));
    });
}

#[test]
#[ignore = "needs python3-pip"]
fn pip_downloads_once_by_a_json_index_and_outlasts_it() {
    downloads_once("pypi", (index_of(JSON, None), ""), |line| drop(install(line)));
}

#[test]
#[ignore = "needs python3-pip"]
fn a_private_index_is_for_those_with_its_password() {
    let registry = index_of("text/html", Some(LOGIN));
    let larder = Serving::with(&format!("--mirror pypi={}", registry.front.url("/simple/")));
    let line = |login: &str| client_line(&larder).replace("://", &format!("://{login}@"));
    install(&line(LOGIN));
    registry.has_sent_each_package_once();
    for line in [line(WRONG_LOGIN), client_line(&larder)] {
        Machine::new().fails(&format!("{line}; {INSTALL}"), "No matching distribution");
    }
    install(&line(LOGIN));
    assert_eq!(registry.moved(), 0);
}
