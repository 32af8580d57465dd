//! Downloads whose URLs come from a configuration file of the upstream's, and that file itself.

use std::sync::Arc;

use larder_http::{Field, FieldSet, StatusCode, Url};
use larder_mirror::{Download, DownloadConfig, Mirror, MirrorRequest};
use larder_rules::{FOREVER, Fingerprint};

use super::{Purpose, Subrequest};
use crate::deliver::ranges::OF_THE_CUT;
use crate::{Content, Failure, Piece, Proxy, Reply, Request};

const LONGEST_CONFIG: usize = 64 * 1024;

pub(super) fn template_name(mirror: &Mirror) -> Fingerprint {
    Fingerprint::of(&[mirror.upstream.as_str().as_bytes()])
}

impl Proxy {
    /// The configuration file at `url`, with downloads going to the mirror.
    pub(super) async fn rewritten_config(
        self: &Arc<Self>,
        visit: &MirrorRequest,
        request: Request,
        url: &Url,
        config: &DownloadConfig,
    ) -> Result<Reply, Failure> {
        let mut reply = self.own_copy(&Subrequest::new(visit, url), request).await?;
        if reply.head().status == StatusCode::OK {
            let config = (config.rewrite)(&gather(&mut reply).await?, &visit.mirror_url());
            reply.content = Content::text(config.map_err(|why| wrong(visit, &why))?);
            let headers = &mut reply.head.edit().headers;
            headers.remove_all(OF_THE_CUT.union(FieldSet::of(&[Field::ETag, Field::LastModified])));
        }
        Ok(reply)
    }

    pub(super) async fn download(
        self: &Arc<Self>,
        visit: &MirrorRequest,
        request: Request,
        wanted: &Download,
    ) -> Result<Reply, Failure> {
        let config_url = visit.mirror.url_of(wanted.config.path).map_err(Failure::bad_request)?;
        // A stale copy will do: the client keeps its own for long too, and asks anew when it updates the index.
        let stored = Subrequest { purpose: Purpose::LookUp, ..Subrequest::new(visit, &config_url) };
        let mut config = self.own_copy(&stored, request.clone()).await?;
        if config.head().status != StatusCode::OK {
            config = self.own_copy(&Subrequest::new(visit, &config_url), request.clone()).await?;
        }
        if config.head().status != StatusCode::OK {
            return Ok(config);
        }
        let template = (wanted.config.template)(&gather(&mut config).await?)
            .map_err(|why| wrong(visit, &why))?;
        let url = wanted.url(&template).map_err(|why| wrong(visit, &why))?;
        self.memos.templates.put(
            template_name(&visit.mirror),
            template.into(),
            self.clock.time(),
            FOREVER,
        );
        let file =
            Subrequest { checksum: Some(wanted.checksum.clone()), ..Subrequest::new(visit, &url) };
        self.ask_upstream(&file, request, None).await
    }
}

fn wrong(visit: &MirrorRequest, why: &str) -> Failure {
    Failure::bad_gateway(format!("cannot use the registry {}: {why}", visit.mirror.upstream))
}

async fn gather(reply: &mut Reply) -> Result<Vec<u8>, Failure> {
    let mut text = Vec::new();
    while text.len() <= LONGEST_CONFIG
        && let Piece::Data(data) = reply.content.next().await?
    {
        text.extend_from_slice(&data);
    }
    Ok(text)
}
