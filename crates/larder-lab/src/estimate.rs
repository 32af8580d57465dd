/// A mean over repeats, with its 95% confidence interval by Student's t.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Estimate {
    pub(crate) mean: f64,
    /// Half of the interval's width. `None` if there is only one repeat.
    pub(crate) margin: Option<f64>,
}

impl Estimate {
    pub(crate) fn of(samples: impl IntoIterator<Item = f64>) -> Self {
        let samples: Vec<_> = samples.into_iter().collect();
        let count = samples.len().max(1) as f64;
        let mean = samples.iter().sum::<f64>() / count;
        let margin = (samples.len() > 1).then(|| {
            let variance =
                samples.iter().map(|sample| (sample - mean).powi(2)).sum::<f64>() / (count - 1.0);
            student_t(samples.len() - 1) * (variance / count).sqrt()
        });
        Self { mean, margin }
    }

    pub(crate) fn low(self) -> f64 {
        self.mean - self.margin.unwrap_or(f64::INFINITY)
    }

    pub(crate) fn high(self) -> f64 {
        self.mean + self.margin.unwrap_or(f64::INFINITY)
    }
}

/// The 97.5th percentile of Student's t. Past the table, a series approximates it to within 0.003.
fn student_t(degrees_of_freedom: usize) -> f64 {
    const TABLE: [f64; 9] = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262];
    let series = |n: f64| 1.96 + 2.372 / n + 2.823 / (n * n);
    TABLE.get(degrees_of_freedom - 1).copied().unwrap_or_else(|| series(degrees_of_freedom as f64))
}

#[cfg(test)]
#[test]
fn interval_matches_the_textbook() {
    let estimate = Estimate::of([1.0, 2.0, 3.0, 4.0, 5.0]);
    assert!((estimate.low() - 1.037).abs() < 0.001 && (estimate.high() - 4.963).abs() < 0.001);
    assert!((student_t(10) - 2.228).abs() < 0.003 && (student_t(30) - 2.042).abs() < 0.003);
    assert_eq!(Estimate::of([1.0]).margin, None);
}
