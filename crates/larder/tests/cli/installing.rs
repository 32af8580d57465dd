//! What a package holds besides the binary. `.ci/install.sh` tries the packages themselves.

use std::fs;

use crate::config::file;
use crate::running::{Serving, larder, output, refuses, text};

const PACKAGED: &str = include_str!("../../../../packaging/larder.toml");

#[test]
fn completions_know_the_commands_and_their_flags_in_each_shell() {
    for (shell, hook, flag) in [
        ("bash", "complete -F _larder", "--disk-size"),
        ("zsh", "#compdef larder", "--disk-size="),
        ("fish", "complete -c larder", "-l disk-size"),
    ] {
        let script = text(&mut larder(&format!("completions {shell}")));
        for phrase in [hook, flag, "explain", "dispatcher"] {
            assert!(script.contains(phrase), "no {phrase} for {shell}");
        }
    }
    refuses("completions csh", 2, &["csh", "bash", "zsh", "fish"]);
}

#[test]
fn every_command_has_a_man_page_with_all_its_flags() {
    let folder = tempfile::tempdir().unwrap();
    let dir = folder.path().join("man/man1");
    output(larder("man").arg(&dir));
    let (mut commands, mut pages) = (vec![String::new()], 0);
    while let Some(command) = commands.pop() {
        let name = format!("larder{}.1", command.replace(' ', "-"));
        let page = fs::read_to_string(dir.join(&name)).unwrap().replace(r"\-", "-");
        let help = text(&mut larder(&format!("{command} --help")));
        let usage =
            help.lines().find_map(|line| line.strip_prefix(&format!("Usage: larder{command}")));
        let synopsis = format!("\\fBlarder{command}\\fR{}\n", usage.unwrap());
        assert!(page.contains(&synopsis), "{synopsis} in {name}");
        let flags = help.lines().filter_map(|line| line.trim().split([' ', '[']).next());
        for flag in flags.filter(|word| word.starts_with("--")) {
            assert!(page.contains(flag.trim_end_matches([',', ']'])), "{flag} in {name}");
        }
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let names = listed.map_while(|line| line.strip_prefix("  ")?.split(' ').next());
        let names = names.filter(|name| !["", "help"].contains(name));
        commands.extend(names.map(|name| format!("{command} {name}")));
        pages += 1;
    }
    assert!(pages > 15);
    assert_eq!(fs::read_dir(dir).unwrap().count(), pages);
}

#[test]
fn man_names_the_folder_that_it_cannot_write() {
    refuses("man /dev/null/man1", 1, &["cannot write man pages in /dev/null/man1"]);
}

#[test]
fn packaged_configuration_leaves_the_defaults_as_they_are() {
    assert!(PACKAGED.parse::<toml::Table>().unwrap().is_empty());
    assert!(Serving::with(&file(PACKAGED).1).greeting.contains("256 MiB"));
}

#[test]
fn each_paragraph_of_the_packaged_configuration_is_valid_when_uncommented() {
    let folder = tempfile::tempdir().unwrap();
    let etc = folder.path().join("etc/larder");
    fs::create_dir_all(folder.path().join("var/log/larder")).unwrap();
    output(larder("ca init").arg(etc.join("ca")));
    let site = rcgen::generate_simple_self_signed(["site.test".into()]).unwrap();
    fs::write(etc.join("site.pem"), site.cert.pem() + &site.signing_key.serialize_pem()).unwrap();

    let moved = PACKAGED.replace("\"/etc/", &format!("\"{}/etc/", folder.path().display()));
    let moved = moved.replace("\"/var/", &format!("\"{}/var/", folder.path().display()));
    let mut checked = 0;
    for paragraph in moved.split("\n\n") {
        // Prose has a space after its `#`, and a setting has none.
        let lines = paragraph.lines().filter_map(|line| line.strip_prefix('#'));
        let settings: Vec<_> =
            lines.filter(|line| !line.is_empty() && !line.starts_with(' ')).collect();
        if !settings.is_empty() {
            let (_folder, config) = file(settings.join("\n"));
            let said = text(&mut larder(&format!("serve --check {config}")));
            assert_eq!(said, "the configuration is valid\n", "{paragraph}");
            checked += settings.len();
        }
    }
    assert_eq!(checked, PACKAGED.matches(" = ").count() + PACKAGED.matches("#[[").count());
}
