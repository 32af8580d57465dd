//! What each workload is, in a sentence for the report.

use super::{DEFAULT_MEAN, DEFAULT_SKEW, Kind, Workload};
use crate::units::{grouped, show_cache_size};

impl Workload {
    /// One sentence for the kind, and one for each option that changes the requests or the sizes.
    pub(crate) fn describe(&self, requests: usize) -> String {
        let mut sentences = vec![self.describe_kind(requests)];
        if let Some(urls) = self.urls.filter(|_| self.kind.churn().is_some()) {
            sentences.push(format!("URLs are reused after the first {}.", grouped(urls.into())));
        }
        if let Some(total) = self.total {
            sentences.push(format!("Sizes are scaled to total {}.", show_cache_size(total.0)));
        }
        if let Some(every) = self.shift_every {
            let every = grouped(every as u64);
            sentences.push(format!("All pages are replaced every {every} requests."));
        }
        if let Some((every, length)) = self.scan_every.zip(self.scan_length) {
            sentences.push(format!(
                "After every {} requests comes a scan of {} pages that never recur.",
                grouped(every as u64),
                grouped(length as u64)
            ));
        }
        sentences.join(" ")
    }

    fn describe_kind(&self, requests: usize) -> String {
        let urls = grouped(self.urls(requests).into());
        match self.kind {
            Kind::Uniform => format!("Each request is for any of {urls} URLs, with equal chance."),
            Kind::Loop => format!("{urls} URLs are requested in order, again and again."),
            Kind::Locality => {
                format!("One of {urls} URLs is picked at random, and requested 2 to 6 times in succession.")
            }
            Kind::Biased => {
                format!("Among {urls} URLs, one of four fixed sets of 5 is requested, then up to 20 random URLs, and so on.")
            }
            Kind::Frequent => {
                format!("Of {urls} URLs, 5 get half of the requests, and the rest share the other half.")
            }
            Kind::MostCommon => {
                format!("Of {urls} URLs, 3 get half of the requests, and the rest share the other half.")
            }
            Kind::NoRepetition | Kind::Scan => format!("{urls} URLs are requested once each."),
            Kind::AntiLru => {
                format!("A loop over {urls} URLs, built so that LRU evicts each page before its next request unless all of them fit.")
            }
            Kind::AntiMaxs => {
                format!("{urls} URLs are requested once and then the two largest in turn, so that the policy largest evicts the page that is needed next.")
            }
            Kind::Exponential => format!(
                "Each request is for one of {urls} URLs, whose number is exponential with a mean of {}.",
                self.mean.unwrap_or(DEFAULT_MEAN)
            ),
            Kind::Zipf => format!(
                "Each request is for one of {urls} URLs, the nth with a weight of 1/n^{}.",
                self.skew.unwrap_or(DEFAULT_SKEW)
            ),
            Kind::Live => "12 viewers fetch each 50 KB segment of one live stream, and between segments come two requests among 100 steady pages of that size.".into(),
            Kind::Channels => "20 live channels, with 60 viewers down to 3, publish segments of about 500 KB, and each viewer lags by up to three segments.".into(),
            Kind::News => "Articles of about 22 KB appear one after another, and each has from 1 to 2,000 readers, most of whom come within the next 300 articles.".into(),
            Kind::Builds => "Each build fetches the same 400 packages in order, 200 MB in all, and 3% of them have a new version each time.".into(),
            Kind::Shift => "Zipf traffic goes to 5,000 pages of about 22 KB, which are all replaced every 15,000 requests.".into(),
        }
    }
}
