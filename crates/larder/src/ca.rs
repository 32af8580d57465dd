//! `larder ca`.

use std::fs::{DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use clap::Subcommand;
use larder_proxy::{CertificateAuthority, PemPair};

use crate::problem::{Problem, print};

pub(crate) const CERTIFICATE_FILE: &str = "ca.pem";
pub(crate) const KEY_FILE: &str = "ca.key";

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Make a certificate authority for --intercept, and say how to trust it
    Init {
        /// Where to write ca.pem and ca.key. It is made if need be
        dir: PathBuf,
    },
}

pub(crate) fn run(Command::Init { dir }: Command) -> Result<(), Problem> {
    let failed = |why: &dyn std::fmt::Display| {
        Problem::Failure(format!("cannot make a CA in {}: {why}", dir.display()))
    };
    let folder = std::path::absolute(&dir).map_err(|error| failed(&error))?;
    let [certificate_path, key_path] = [CERTIFICATE_FILE, KEY_FILE].map(|name| folder.join(name));
    if let Some(path) =
        [&certificate_path, &key_path].into_iter().find(|path| path.symlink_metadata().is_ok())
    {
        return Err(failed(&format!(
            "{} exists already, and is never overwritten; choose another directory",
            path.display()
        )));
    }
    let PemPair { certificate, key } =
        CertificateAuthority::generate().map_err(|why| failed(&why))?;
    DirBuilder::new().recursive(true).create(&folder).map_err(|error| failed(&error))?;
    write_new(&key_path, &key, 0o600).map_err(|error| failed(&error))?;
    write_new(&certificate_path, &certificate, 0o644).map_err(|error| {
        let _ = std::fs::remove_file(&key_path);
        failed(&error)
    })?;
    print(&instructions(&quoted(&folder), &quoted(&certificate_path)))
}

fn write_new(path: &Path, text: &str, mode: u32) -> io::Result<()> {
    let mut file = File::options().write(true).create_new(true).mode(mode).open(path)?;
    let written = file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
    written.inspect_err(|_| _ = std::fs::remove_file(path))
}

/// The path, quoted as one word for a shell.
fn quoted(path: &Path) -> String {
    let text = path.to_string_lossy();
    match text.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c)) {
        true => text.into(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}

fn instructions(folder: &str, file: &str) -> String {
    format!(
        "\
Made ca.pem and ca.key in {folder}.
Whoever has ca.key can pose as any site to the clients that trust ca.pem, so keep it on this machine.

Start larder with it:
  larder serve --ca {folder} --intercept downloads.example.com

Then have each client trust ca.pem:
  Debian, Ubuntu   sudo cp {file} /usr/local/share/ca-certificates/larder.crt && sudo update-ca-certificates
  Red Hat, Fedora  sudo cp {file} /etc/pki/ca-trust/source/anchors/larder.pem && sudo update-ca-trust
  macOS            sudo security add-trusted-cert -d -r trustRoot -k /Library/Keychains/System.keychain {file}
  Windows          certutil -addstore Root ca.pem

Some keep their own list. For all but npm, the file takes the place of that list, so if they also
reach hosts that are not intercepted, name the system's file, such as /etc/ssl/certs/ca-certificates.crt:
  pip              export PIP_CERT={file} REQUESTS_CA_BUNDLE={file}
  npm, Node        export NODE_EXTRA_CA_CERTS={file}
  Cargo            export CARGO_HTTP_CAINFO={file}
  curl             export CURL_CA_BUNDLE={file}

In container builds, with ca.pem copied to the build's context:
  COPY ca.pem /usr/local/share/ca-certificates/larder.crt
  RUN update-ca-certificates
"
    )
}
