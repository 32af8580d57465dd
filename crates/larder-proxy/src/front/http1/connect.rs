//! CONNECT: opening a tunnel, or intercepting the TLS inside it.

use std::time::Duration;

use larder_http::StatusCode;

use super::Disposition;
use super::exchange::Exchange;
use crate::base::Failure;
use crate::front::admission::ConnectRequest;
use crate::front::connection_info::{InterceptedTunnel, Security};
use crate::front::driver;
use crate::front::layers::{Layer, TLS_HANDSHAKE};
use crate::front::log_record::LogRecord;
use crate::front::progress::Progress;
use crate::wire::Reader;

impl Exchange<'_> {
    pub(super) async fn connect(
        &mut self,
        reader: &mut Reader,
        ConnectRequest { server, headers, from_member, user }: ConnectRequest,
        record: LogRecord<'_>,
    ) -> Disposition {
        let proxy = self.slot.proxy();
        let client = self.info.client;
        // Only the member that the client connected to intercepts.
        let interception = from_member
            .is_none()
            .then(|| proxy.pipeline.intercept(client, &server, &headers))
            .flatten();
        let is_established = interception.is_some();
        match interception {
            Some(Ok(config)) => {
                self.state.sender.send_established().await;
                if begins_tls(reader).await {
                    let security =
                        Security::Intercepted(Box::new(InterceptedTunnel { server, user }));
                    self.state.next_layer = Some(Layer::Tls(config, security));
                    return Disposition::KeepAlive;
                }
                // Anything else, such as SSH, is passed on as it is.
            }
            Some(Err(failure)) => return self.refuse(&failure, record).await,
            None => {}
        }
        match proxy.pipeline.open_tunnel(client, from_member, &server, &headers).await {
            Ok(far) => {
                if !is_established {
                    self.state.sender.send_established().await;
                }
                self.tunnel(reader, far, StatusCode::OK, record).await
            }
            Err(_) if is_established => Disposition::Reset,
            Err(failure) => self.refuse(&failure, record).await,
        }
    }

    async fn refuse(&mut self, failure: &Failure, record: LogRecord<'_>) -> Disposition {
        // What the client sent after its request was meant for the tunnel.
        self.mode.keep_alive = false;
        let reply = self.slot.proxy().fail(failure);
        driver::deliver(self, reply, &Progress::default(), record).await
    }
}

async fn begins_tls(reader: &mut Reader) -> bool {
    /// In some protocols the server speaks first.
    const FIRST_BYTE_TIMEOUT: Duration = Duration::from_secs(3);
    if reader.buffer.is_empty() {
        let _ = reader.fill(FIRST_BYTE_TIMEOUT).await;
    }
    reader.buffer.first() == Some(&TLS_HANDSHAKE)
}
