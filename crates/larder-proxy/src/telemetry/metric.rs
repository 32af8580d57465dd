//! The `counters!` macro, which derives each counter's storage and description from its declaration.
//!
//! A metric has one series for each combination of its labels' values. All series lie in one flat
//! array: metric after metric, and within a metric with the last label varying fastest.

/// A type whose values can label a counter. The set is fixed, so no client can add series.
pub(super) trait LabelValue: Copy + 'static {
    /// Every value, in the order of the enum's variants.
    const VALUES: &'static [Self];
}

/// The description of one declared counter.
pub struct Metric {
    /// The name in Prometheus, without the `larder_` prefix.
    pub name: &'static str,
    pub help: &'static str,
    pub(super) dimensions: &'static [Dimension],
}

/// A label's name and its possible values.
pub(super) struct Dimension {
    pub(super) name: &'static str,
    pub(super) value_count: usize,
    pub(super) value_name: fn(usize) -> &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label<'a> {
    pub name: &'a str,
    pub value: &'a str,
}

/// The count for one combination of labels.
pub struct Series {
    pub metric: &'static Metric,
    pub labels: Vec<Label<'static>>,
    pub value: u64,
}

impl Metric {
    pub(super) const fn series_count(&self) -> usize {
        let mut count = 1;
        let mut at = 0;
        while at < self.dimensions.len() {
            count *= self.dimensions[at].value_count;
            at += 1;
        }
        count
    }

    /// The labels of this metric's series number `index`.
    pub(super) fn labels(&self, index: usize) -> Vec<Label<'static>> {
        let mut stride = self.series_count();
        let label = |dimension: &Dimension| {
            stride /= dimension.value_count;
            let value = (dimension.value_name)(index / stride % dimension.value_count);
            Label { name: dimension.name, value }
        };
        self.dimensions.iter().map(label).collect()
    }
}

/// The number of series in the first `count` of `metrics`.
pub(super) const fn series_in_first(count: usize, metrics: &[Metric]) -> usize {
    match count.checked_sub(1) {
        Some(last) => series_in_first(last, metrics) + metrics[last].series_count(),
        None => 0,
    }
}

/// Defines the enum `Counter`, its method `index`, and the table `METRICS`. A label's type is an enum
/// that implements [`LabelValue`] and has a method `name`.
macro_rules! counters {
    ($($variant:ident $(($($label:ident: $type:ty),+))? = $name:literal, $help:literal;)+) => {
        /// One series: a counter, with a value for each of its labels.
        #[derive(Clone, Copy, Debug)]
        pub enum Counter {
            $(#[doc = $help] $variant $(($($type),+))?),+
        }

        const METRICS: &[Metric] = &[$(Metric {
            name: $name,
            help: $help,
            dimensions: &[$($($crate::telemetry::metric::Dimension {
                name: stringify!($label),
                value_count: <$type>::VALUES.len(),
                value_name: |index| <$type>::VALUES[index].name(),
            }),+)?],
        }),+];

        impl Counter {
            /// The series' place in the flat array. Once inlined, the `match` folds away.
            #[inline(always)]
            fn index(self) -> usize {
                enum Position {
                    $($variant),+
                }
                match self {
                    $(Self::$variant $(($($label),+))? => {
                        let first = const {
                            $crate::telemetry::metric::series_in_first(Position::$variant as usize, METRICS)
                        };
                        let within = 0;
                        $($(let within = within * <$type>::VALUES.len() + $label as usize;)+)?
                        first + within
                    })+
                }
            }
        }
    };
}

pub(super) use counters;
