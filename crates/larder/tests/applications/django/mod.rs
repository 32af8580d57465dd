//! Django's own server, with the views in `app.py`.

mod forms;
mod preset;

use crate::rig::{Server, larder_for};
use crate::running::{Serving, program};

struct Django {
    url: String,
    _server: Server,
}

impl Django {
    fn start() -> Self {
        let app = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/applications/django/app.py");
        let mut server = Server::start(program("/usr/bin/python3", "-I").arg(app));
        Self { url: server.says("Listening at "), _server: server }
    }

    fn behind_larder(&self, rules: &str) -> Serving {
        larder_for(&self.url, rules)
    }
}
