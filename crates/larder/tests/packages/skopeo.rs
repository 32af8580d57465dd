//! skopeo, with the reference registry behind a front that wants tokens and redirects for blobs.

use std::net::{SocketAddr, TcpStream};
use std::process::Stdio;

use larder_scenarios::*;
use serde_json::json;

use crate::machine::Machine;
use crate::registry::*;
use crate::rig::{client_line, downloads_once};
use crate::running::{Serving, Stopper, program};

const MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
pub(crate) const PUBLIC: &str = "shop/open:1";
pub(crate) const PRIVATE: &str = "shop/closed:1";

pub(crate) fn machine() -> Machine {
    let machine = Machine::new();
    let policy = json!({"default": [{"type": "insecureAcceptAnything"}]});
    machine.write(".config/containers/policy.json", policy.to_string());
    machine.write(".config/containers/registries.conf", "");
    machine
}

/// As root, skopeo would keep its notes and logins outside the home.
pub(crate) fn confined(line: &str) -> String {
    format!("export _CONTAINERS_ROOTLESS_UID=1 XDG_RUNTIME_DIR=~; {line}")
}

/// It has both images.
pub(crate) struct Backend {
    address: SocketAddr,
    _process: Stopper,
    _machine: Machine,
}

impl Backend {
    pub(crate) fn start() -> Self {
        let (machine, address) = (machine(), DeadPort::refusing().address);
        let settings = json!({"version": "0.1", "http": {"addr": address.to_string()},
            "storage": {"filesystem": {"rootdirectory": machine.path("storage")}}});
        machine.write("settings.yml", settings.to_string());
        let mut command = program("/usr/bin/docker-registry", "serve");
        command.arg(machine.path("settings.yml")).env_clear();
        let process = Stopper(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
        eventually(|| TcpStream::connect(address).is_ok());

        let blob = |kind: &str, bytes: &[u8]| {
            machine.write(&format!("image/{}", sha256(bytes)), bytes);
            json!({"mediaType": format!("application/vnd.oci.image.{kind}"), "size": bytes.len(),
                "digest": format!("sha256:{}", sha256(bytes))})
        };
        let layers = PACKAGES.map(|name| blob("layer.v1.tar", &layer(name)));
        let config = json!({"os": "linux", "architecture": "amd64", "rootfs": {"type": "layers",
            "diff_ids": layers.each_ref().map(|layer| &layer["digest"])}});
        let manifest = json!({"schemaVersion": 2, "mediaType": MANIFEST, "layers": layers,
            "config": blob("config.v1+json", config.to_string().as_bytes())});
        machine.write("image/manifest.json", manifest.to_string());
        for image in [PUBLIC, PRIVATE] {
            machine.run(&confined(&format!(
                "skopeo copy --preserve-digests --dest-tls-verify=false dir:image docker://{address}/{image}"
            )));
        }
        Self { address, _process: process, _machine: machine }
    }

    pub(crate) fn relay(&self, asked: &Message, shelf: &Shelf) -> Vec<u8> {
        let passed = ["Accept", "If-None-Match"]
            .map(|name| asked.header(name).map(|it| format!("{name}: {it}\n")).unwrap_or_default());
        let reply = Client { address: self.address }.get(asked.target(), &passed.concat());
        if reply.status() == 200 && asked.target().contains("/blobs/") {
            let place = format!("/signed/{}/data", sha256(&reply.body));
            shelf.put(&place, reply.body);
            return shelf.redirect(asked, &place);
        }
        let headers = reply.headers.iter().filter(|(name, _)| name != "Content-Length");
        let headers: String = headers.map(|(name, value)| format!("{name}: {value}\n")).collect();
        answer(asked, reply.status(), &headers, &reply.body)
    }
}

fn layer(name: &str) -> Vec<u8> {
    [name.as_bytes(), &payload(name)].concat()
}

/// A token is just the scope that it is good for.
pub(crate) fn registry() -> Registry {
    let backend = Backend::start();
    Registry::new(move |asked, shelf| {
        let login = asked.header("Authorization");
        if let Some(query) = asked.target().strip_prefix("/token?") {
            let scope = query.split_once("scope=").map_or("", |it| it.1);
            let scope = scope.replace("%3A", ":").replace("%2F", "/");
            let token = match login {
                Some(login) if login != basic(LOGIN) => return answer(asked, 401, "", "{}"),
                None if scope.contains("closed") => "nothing",
                _ => &format!("for:{scope}"),
            };
            return answer(asked, 200, "", json!({ "token": token }).to_string());
        }
        let name: Vec<_> = asked.target().split('/').skip(2).take(2).collect();
        let scope =
            if name.len() == 2 { format!("repository:{}:pull", name.join("/")) } else { "".into() };
        if login == Some(format!("Bearer for:{scope}")) {
            return backend.relay(asked, shelf);
        }
        let challenge = format!(
            "WWW-Authenticate: Bearer realm=\"http://{}/token\",service=\"shop\",scope=\"{scope}\"",
            asked.header("Host").unwrap()
        );
        let error = json!({"errors": [{"code": "UNAUTHORIZED", "message": "who is it?"}]});
        answer(
            asked,
            401,
            &format!("{challenge}\nContent-Type: application/json"),
            error.to_string(),
        )
    })
}

pub(crate) fn copy(line: &str) {
    let machine = machine();
    machine.run(&confined(line));
    for layer in PACKAGES.map(layer) {
        assert!(machine.read(&format!("image/{}", sha256(&layer))) == layer);
    }
}

#[test]
#[ignore = "needs skopeo and docker-registry"]
fn skopeo_downloads_once_and_outlasts_the_registry() {
    downloads_once("oci", (registry(), ""), |line| copy(&line.replace("IMAGE:TAG", PUBLIC)));
}

#[test]
#[ignore = "needs skopeo and docker-registry"]
fn a_private_image_is_for_those_with_its_password() {
    let (mut registry, unused) = (registry(), DeadPort::refusing());
    let (named, default) = (registry.front.url(""), unused.url(""));
    let larder = Serving::with(&format!("--mirror shop:oci={named} --mirror oci={default}"));
    let line = client_line(&larder).replace("IMAGE:TAG", PRIVATE);
    let with = |login: &str| format!("{line} --src-creds {login}");
    copy(&with(LOGIN));
    registry.has_sent_each_package_once();
    machine().fails(&confined(&with(WRONG_LOGIN)), "who is it?");
    machine().fails(&confined(&line), "who is it?");
    copy(&with(LOGIN));
    assert_eq!(registry.moved(), 0);

    registry.stop();
    copy(&with(LOGIN));
    machine().fails(&confined(&with(WRONG_LOGIN)), "502");
    machine().fails(&confined(&line), "502");
}

#[test]
#[ignore = "needs skopeo and docker-registry"]
fn the_registry_judges_a_login() {
    let registry = registry();
    let larder = Serving::with(&format!("--mirror oci={}", registry.front.url("")));
    let login = |password: &str| {
        confined(&format!(
            "skopeo login --tls-verify=false -u ann -p {password} {}",
            larder.address
        ))
    };
    machine().fails(&login("wrong"), "invalid username/password");
    copy(&format!("{}; {}", login("right"), client_line(&larder).replace("IMAGE:TAG", PRIVATE)));
}
