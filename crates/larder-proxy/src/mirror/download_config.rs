//! Downloads whose URLs come from a configuration file of the upstream's, and that file itself.

use larder_http::{Field, FieldSet, StatusCode, Url};
use larder_mirror::{Download, DownloadConfig, Mirror, MirrorRequest};
use larder_rules::{FOREVER, Fingerprint};

use super::{Driver, Purpose, UpstreamUrl};
use crate::base::{Failure, Piece};
use crate::deliver::{Content, FIELDS_OF_THE_BYTES, Reply};
use crate::plan::Request;

const LONGEST_CONFIG: usize = 64 * 1024;

pub(super) fn template_key(mirror: &Mirror) -> Fingerprint {
    Fingerprint::of(&[mirror.upstream.as_str().as_bytes()])
}

impl Driver<'_> {
    /// The configuration file at `url`, with downloads going to the mirror.
    pub(super) async fn rewritten_config(
        &self,
        mirrored: &MirrorRequest,
        request: Request,
        url: &Url,
        config: &DownloadConfig,
    ) -> Result<Reply, Failure> {
        let mut reply =
            self.fetch_for_mirror(&UpstreamUrl::new(&mirrored.mirror, url), request).await?;
        if reply.head().status == StatusCode::OK {
            let config = (config.rewrite)(&read_config(&mut reply).await?, &mirrored.mirror_url());
            reply.content = Content::text(config.map_err(|why| unusable(mirrored, &why))?);
            let headers = &mut reply.head.edit().headers;
            headers.remove_all(
                FIELDS_OF_THE_BYTES.union(FieldSet::of(&[Field::ETag, Field::LastModified])),
            );
        }
        Ok(reply)
    }

    pub(super) async fn download(
        &self,
        mirrored: &MirrorRequest,
        request: Request,
        wanted: &Download,
    ) -> Result<Reply, Failure> {
        let config_url =
            mirrored.mirror.url_of(wanted.config.path).map_err(Failure::bad_request)?;
        // A stale copy will do: the client keeps its own for long too, and asks anew when it updates the index.
        let stored = UpstreamUrl {
            purpose: Purpose::LookUp,
            ..UpstreamUrl::new(&mirrored.mirror, &config_url)
        };
        let mut config = self.fetch_for_mirror(&stored, request.clone()).await?;
        if config.head().status != StatusCode::OK {
            config = self
                .fetch_for_mirror(&UpstreamUrl::new(&mirrored.mirror, &config_url), request.clone())
                .await?;
        }
        if config.head().status != StatusCode::OK {
            return Ok(config);
        }
        let template = (wanted.config.template)(&read_config(&mut config).await?)
            .map_err(|why| unusable(mirrored, &why))?;
        let url = wanted.url(&template).map_err(|why| unusable(mirrored, &why))?;
        self.tables.download_templates.put(
            template_key(&mirrored.mirror),
            template.into(),
            self.clock.time(),
            FOREVER,
        );
        let file = UpstreamUrl {
            checksum: Some(wanted.checksum.clone()),
            ..UpstreamUrl::new(&mirrored.mirror, &url)
        };
        self.fetch(&file, request, None).await
    }
}

fn unusable(mirrored: &MirrorRequest, why: &str) -> Failure {
    Failure::bad_gateway(format!("cannot use the registry {}: {why}", mirrored.mirror.upstream))
}

async fn read_config(reply: &mut Reply) -> Result<Vec<u8>, Failure> {
    let mut text = Vec::new();
    while text.len() <= LONGEST_CONFIG
        && let Piece::Data(data) = reply.content.next().await?
    {
        text.extend_from_slice(&data);
    }
    Ok(text)
}
