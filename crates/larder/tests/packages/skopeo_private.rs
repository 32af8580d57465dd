//! skopeo with a private registry beside a public one. It keeps logins by host, so it offers its
//! password to both mirrors.

use std::sync::{Arc, Mutex};

use crate::registry::{LOGIN, Registry, answer};
use crate::running::Serving;
use crate::skopeo::{Backend, PRIVATE, PUBLIC, confined, copy, machine, registry};

const MISTYPED: &str = "shop/opne:1";

/// How a public registry answers a name that it does not have.
#[derive(Clone, Copy, PartialEq)]
enum UnknownName {
    NotFound,
    /// As the large ones do, since the name could be that of a private image.
    Unauthorized,
}

struct Mirrors {
    larder: Serving,
    /// The requests that reached the public registry with credentials.
    leaks: Arc<Mutex<Vec<String>>>,
    _registries: [Registry; 2],
}

impl Mirrors {
    /// The private registry is at `team/`, and the public one is the default.
    fn start(unknown_name: UnknownName, flags: &str) -> Self {
        let leaks = Arc::<Mutex<Vec<String>>>::default();
        let log = Arc::clone(&leaks);
        let backend = Backend::start();
        let public = Registry::new(move |asked, shelf| {
            if asked.header("Authorization").is_some() {
                log.lock().unwrap().push(asked.line.clone());
            }
            if unknown_name == UnknownName::Unauthorized && asked.target().contains("/opne/") {
                return answer(asked, 401, "WWW-Authenticate: Basic realm=\"public\"", "");
            }
            backend.relay(asked, shelf)
        });
        let private = registry();
        let larder = Serving::with(&format!(
            "--mirror team:oci={} --mirror oci={} {flags}",
            private.front.url(""),
            public.front.url("")
        ));
        Self { larder, leaks, _registries: [private, public] }
    }

    /// The command that copies an image from larder.
    fn pull(&self, image: &str) -> String {
        let address = self.larder.address;
        format!("skopeo copy --src-tls-verify=false docker://{address}/{image} dir:image")
    }

    #[track_caller]
    fn leaked_nothing(&self) {
        let leaks = self.leaks.lock().unwrap().clone();
        assert!(leaks.is_empty(), "the public registry got credentials with {leaks:?}");
    }
}

#[test]
#[ignore = "needs skopeo and docker-registry"]
fn a_login_stays_with_the_mirror_that_is_named_private() {
    let mirrors = Mirrors::start(UnknownName::Unauthorized, "--mirror-private team");
    let (user, password) = LOGIN.split_once(':').unwrap();
    let address = mirrors.larder.address;
    let login = format!("skopeo login --tls-verify=false -u {user} -p {password} {address}");
    let pull = |image: &str| format!("{login}; {}", mirrors.pull(image));

    machine().fails(&confined(&pull(MISTYPED)), "unauthorized");
    copy(&pull(PUBLIC));
    copy(&pull(&format!("team/{PRIVATE}")));
    mirrors.leaked_nothing();
}

#[test]
#[ignore = "needs skopeo and docker-registry"]
fn a_password_stays_with_the_mirror_that_was_offered_it_first() {
    let mirrors = Mirrors::start(UnknownName::NotFound, "");
    let pull = |image: &str| format!("{} --src-creds {LOGIN}", mirrors.pull(image));

    copy(&pull(&format!("team/{PRIVATE}")));
    copy(&pull(PUBLIC));
    machine().fails(&confined(&pull(MISTYPED)), "manifest unknown");
    mirrors.leaked_nothing();
}
