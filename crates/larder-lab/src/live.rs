//! A live run: the built-in origin, the proxy, and a client, over loopback. They share one
//! thread, so each request is over before the next begins, as in the simulator.

use std::future::pending;
use std::sync::Arc;
use std::time::{Duration, Instant};

use larder_policy::Config;
use larder_proxy::{Proxy, Settings};
use larder_rpc::{Client, Limits, Protocol, Service, Via, sunrpc, thrift};
use larder_store::Store;
use tokio::task::JoinSet;

use crate::metrics::Recorder;
use crate::origin::{self, Origin};
use crate::simulate::CacheSpec;
use crate::study::Run;
use crate::{LabPolicy, Metrics};

const TIMEOUT: Duration = Duration::from_secs(300);

pub struct Live {
    pub protocol: Protocol,
    /// Overrides each study's origin latency.
    pub origin_latency: Option<Duration>,
    /// The number of runs at a time. Each run has its own origin and proxy, on this one machine.
    pub parallel: usize,
}

impl Live {
    pub(crate) fn describe(&self, latency: Duration) -> String {
        let protocol = self.protocol.name();
        let latency = humantime::format_duration(latency);
        format!(
            "Response times are measured at a client that speaks {protocol}, with an origin that waits {latency}, and {} runs at a time.",
            self.parallel
        )
    }

    pub(crate) fn run(&self, run: &Run<'_>) -> Result<Vec<Metrics>, String> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime
            .map_err(|error| format!("cannot start a live run: {error}"))?
            .block_on(self.drive(run))
    }

    async fn drive(&self, run: &Run<'_>) -> Result<Vec<Metrics>, String> {
        let CacheSpec { policy: LabPolicy::Real(policy), capacity } = run.cache else {
            return Err("belady cannot run live".into());
        };
        let store = Store::for_experiment(
            Config::new(policy, capacity).seed(run.seed),
            origin::page_number,
        );
        let origin = Origin::start(run.study.origin_latency)?;
        let LocalProxy { proxy, via, _serving } = LocalProxy::start(store, self.protocol)?;
        let mut client = Client::new(via, TIMEOUT);
        let mut recorder = Recorder::new();
        let mut results = Vec::new();
        for segment in run.segments() {
            for &number in segment {
                let size = run.trace.sizes[number as usize];
                let url = origin.url(number, size);
                let began = Instant::now();
                let page = client
                    .fetch(&url, &[])
                    .await
                    .map_err(|error| format!("a live request failed: {error}"))?;
                recorder.record_latency(began.elapsed().as_secs_f64() * 1e6, 1);
                if page.body.len() as u64 != size {
                    return Err(format!(
                        "a live request gave {} bytes, not {size}",
                        page.body.len()
                    ));
                }
                if page.outcome == "hit" {
                    recorder.count_hit(size);
                } else {
                    recorder.count_miss(size);
                }
            }
            results.push(recorder.metrics(Some(proxy.totals().cache.evictions)));
        }
        Ok(results)
    }
}

/// A forward proxy on loopback, which serves until this value is dropped.
pub(crate) struct LocalProxy {
    proxy: Arc<Proxy>,
    pub(crate) via: Via,
    _serving: JoinSet<usize>,
}

impl LocalProxy {
    pub(crate) fn start(store: Arc<Store>, protocol: Protocol) -> Result<Self, String> {
        let failed = |error| format!("cannot start a proxy: {error}");
        let proxy = Proxy::new(Settings::default(), store, None);
        let mut serving = JoinSet::new();
        let limits =
            Limits { max_body: larder_rpc::LARGEST_BODY, memory: u64::MAX, timeout: TIMEOUT };
        let service = Service::new(Arc::clone(&proxy), limits);
        let listener = origin::listen().map_err(failed)?;
        let mut address = listener.local_addr().map_err(failed)?;
        match protocol {
            Protocol::Http => {
                serving.spawn(larder_proxy::serve_http(Arc::clone(&proxy), listener, pending()))
            }
            Protocol::Thrift(_) => serving.spawn(thrift::serve(service, listener, pending())),
            Protocol::SunRpc => {
                address.set_port(0);
                let sockets = sunrpc::Sockets::bind(address).map_err(failed)?;
                address = sockets.tcp_address();
                serving.spawn(sunrpc::serve(service, sockets, pending()))
            }
        };
        let via = format!("{}://{address}", protocol.name()).parse()?;
        Ok(Self { proxy, via, _serving: serving })
    }
}
