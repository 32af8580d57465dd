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

    pub(crate) fn widened(self, factor: f64) -> Self {
        Self { margin: self.margin.map(|margin| margin * factor), ..self }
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

/// The width of the interval at `confidence`, as a multiple of the 95% interval.
pub(crate) fn widening(confidence: f64, repeats: usize) -> f64 {
    let degrees_of_freedom = repeats.saturating_sub(1).clamp(1, 10_000);
    // With t = √n tan θ, the density of Student's t is proportional to cos θ to the power n - 1.
    const STEPS: usize = 20_000;
    let step = std::f64::consts::FRAC_PI_2 / STEPS as f64;
    let mut area = 0.0;
    let areas = (0..STEPS).map(|at| {
        area += ((at as f64 + 0.5) * step).cos().powi(degrees_of_freedom as i32 - 1);
        area
    });
    let areas: Vec<_> = std::iter::once(0.0).chain(areas).collect();
    let tangent = |share: f64| {
        let wanted = share * area;
        let above = areas.partition_point(|&below| below < wanted).clamp(1, STEPS);
        let excess = (areas[above] - wanted) / (areas[above] - areas[above - 1]);
        ((above as f64 - excess) * step).tan()
    };
    tangent(confidence) / tangent(0.95)
}

#[cfg(test)]
#[test]
fn other_confidence_levels_match_the_textbook() {
    assert_eq!(widening(0.95, 7), 1.0);
    for (confidence, repeats, t) in
        [(0.999, 2, 636.6), (0.999, 5, 8.610), (0.99, 31, 2.750), (0.999, 1001, 3.300)]
    {
        let found = widening(confidence, repeats) * student_t(repeats - 1);
        assert!((found / t - 1.0).abs() < 0.002, "{found}, not {t}");
    }
}

#[cfg(test)]
#[test]
fn interval_matches_the_textbook() {
    let estimate = Estimate::of([1.0, 2.0, 3.0, 4.0, 5.0]);
    assert!((estimate.low() - 1.037).abs() < 0.001 && (estimate.high() - 4.963).abs() < 0.001);
    assert!((student_t(10) - 2.228).abs() < 0.003 && (student_t(30) - 2.042).abs() < 0.003);
    assert_eq!(Estimate::of([1.0]).margin, None);
}
