//! SIGHUP: the configuration is read again, and applied whole or not at all.

use std::sync::Arc;

use clap::ArgMatches;
use larder_admin::Admin;
use larder_proxy::Proxy;

use super::setup::{self, Setup};
use super::{Flags, messages, open_log};
use crate::problem::{Problem, tell};

pub(super) struct Running {
    /// The flags in force.
    pub(super) flags: Flags,
    pub(super) proxy: Arc<Proxy>,
    pub(super) admin: Option<Arc<Admin>>,
    /// The command line.
    pub(super) given: ArgMatches,
}

impl Running {
    pub(super) fn reopen_log(&self) {
        if let Some(log) = &self.proxy.current().log {
            log.reopen();
        }
    }

    /// If the cache has been made smaller, this blocks while objects are evicted.
    pub(super) fn reload(&mut self) {
        self.reopen_log();
        tell(&match setup::make(&self.given).and_then(|setup| self.apply(setup)) {
            Ok(()) => format!(
                "larder has reloaded its configuration; cache {}",
                messages::cache(&self.proxy, &self.flags.cache)
            ),
            Err(Problem::Usage(why) | Problem::Failure(why)) => {
                format!("error: not reloaded, and the old settings stay: {why}")
            }
        });
    }

    fn apply(&mut self, Setup { flags, settings, cache, disk }: Setup) -> Result<(), Problem> {
        let old = &self.flags;
        // The new access settings were checked against the new listen addresses, so those addresses
        // must be the ones that are open.
        let fixed = [
            ("listen", old.listen == flags.listen),
            ("forward or reverse mode", self.proxy.is_forward() == settings.is_forward()),
            ("tls-listen", old.https.tls_listen == flags.https.tls_listen),
            (
                "whether to speak TLS",
                old.https.tls_cert.is_empty() == flags.https.tls_cert.is_empty(),
            ),
            ("disk", old.disk.disk == flags.disk.disk),
            ("threads", old.threads == flags.threads),
            ("admin", old.admin.admin == flags.admin.admin),
            ("no-advice", old.admin.no_advice == flags.admin.no_advice),
            ("a cluster setting", old.cluster == flags.cluster),
            (
                "transfer-rate in a cluster",
                old.cluster.cluster.is_none()
                    || old.cache.transfer_rate == flags.cache.transfer_rate,
            ),
            ("an RPC setting", old.rpc == flags.rpc),
        ];
        if let Some((name, _)) = fixed.iter().find(|(_, is_same)| !is_same) {
            return Err(Problem::Usage(format!("a change of {name} needs a restart")));
        }
        let log = if old.log == flags.log {
            self.proxy.current().log.clone()
        } else {
            open_log(&flags.log)?
        };
        if old.admin.admin_token.is_some() && flags.admin.admin_token.is_none() {
            tell("warning: the admin listener no longer asks for a token");
        }
        if let Some(warning) = messages::credentials_warning(&settings.rules) {
            tell(warning);
        }
        super::rule_warnings::tell_of(&settings);
        if let Some(admin) = &self.admin {
            admin.set_token(flags.admin.admin_token.clone());
        }
        self.proxy.reload(settings, log);
        self.proxy.store.reconfigure(cache);
        if let Some(tier) = self.proxy.store.configured_disk() {
            tier.reconfigure(disk);
        }
        self.flags = flags;
        Ok(())
    }
}
