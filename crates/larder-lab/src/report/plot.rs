//! Line plots as SVG. They are styled by classes, and so follow the reader's light or dark theme,
//! which a plotting library's fixed colours cannot. Each line has its own colour, marker and
//! dashes, so that a reader does not depend on any one of the three.

use std::fmt::Write;

use super::escape;
use crate::estimate::Estimate;
use crate::metrics::Unit;
use crate::units::{grouped, show_cache_size};
use crate::{Cell, Metric, Timing};

pub(super) const STYLE: &str = include_str!("plot.css");

const WIDTH: f64 = 440.0;
const LEFT: f64 = 54.0;
const RIGHT: f64 = WIDTH - 12.0;
const TOP: f64 = 36.0;
const BOTTOM: f64 = 226.0;
const LEGEND_ROW: f64 = 19.0;
const MAX_LABELS: usize = 7;
const COLOURS: usize = 8;
const DASHES: [&str; 5] = ["none", "7 3", "2 3", "9 3 2 3", "4 4"];
/// Circle, square, triangle, diamond, cross, inverted triangle, plus.
const MARKERS: [&str; 7] = [
    "m-3.4 0a3.4 3.4 0 1 0 6.8 0a3.4 3.4 0 1 0-6.8 0",
    "m-3-3h6v6h-6z",
    "m0-4l4 7h-8z",
    "m0-4.3l4.3 4.3l-4.3 4.3l-4.3-4.3z",
    "m-3.3-3.3l6.6 6.6m0-6.6l-6.6 6.6",
    "m0 4l4-7h-8z",
    "m-4.3 0h8.6m-4.3-4.3v8.6",
];

pub struct Plot {
    title: String,
    unit: Unit,
    x_name: &'static str,
    /// Evenly spaced, since sizes may include 0 and span decades.
    x_labels: Vec<String>,
    lines: Vec<Series>,
}

/// A plot, and a name for its file.
pub struct PlotFile {
    pub name: String,
    pub plot: Plot,
}

/// One line of a plot: a policy or a placement.
pub(super) struct Series {
    name: &'static str,
    points: Vec<Point>,
}

struct Point {
    /// An index into the plot's `x_labels`.
    place: usize,
    value: Estimate,
}

/// What the x axis shows.
struct Axis {
    name: &'static str,
    value: fn(&Cell) -> u64,
    label: fn(u64) -> String,
}

struct Legend {
    svg: String,
    /// The legend comes last, so its bottom edge is the height of the whole plot.
    bottom: f64,
}

struct LineStyle {
    colour: usize,
    dashes: &'static str,
    marker: &'static str,
}

impl Series {
    /// A line with one value for each x label, and no confidence intervals.
    pub(super) fn exact(name: &'static str, values: impl Iterator<Item = f64>) -> Self {
        let points =
            values.enumerate().map(|(place, value)| Point { place, value: Estimate::of([value]) });
        Self { name, points: points.collect() }
    }
}

impl LineStyle {
    fn of_line(number: usize) -> Self {
        Self {
            colour: number % COLOURS,
            dashes: DASHES[number % DASHES.len()],
            marker: MARKERS[number % MARKERS.len()],
        }
    }
}

impl Plot {
    pub(super) fn against_size(cells: &[Cell], metric: Metric, timing: Timing) -> Self {
        let axis =
            Axis { name: "cache size", value: |cell| cell.cache_bytes, label: show_cache_size };
        Self::new(cells, metric, timing, axis)
    }

    pub(super) fn against_requests(cells: &[Cell], metric: Metric, timing: Timing) -> Self {
        let axis = Axis { name: "requests", value: |cell| cell.requests, label: grouped };
        Self::new(cells, metric, timing, axis)
    }

    pub(super) fn against_nodes(
        title: &str,
        unit: Unit,
        x_labels: Vec<String>,
        lines: Vec<Series>,
    ) -> Self {
        Self { title: title.into(), unit, x_name: "nodes", x_labels, lines }
    }

    pub(super) fn on(self, workload: &str) -> Self {
        Self { title: format!("{} on {workload}", self.title), ..self }
    }

    fn new(cells: &[Cell], metric: Metric, timing: Timing, axis: Axis) -> Self {
        let Axis { name: x_name, value: x_of, label } = axis;
        let mut xs: Vec<_> = cells.iter().map(x_of).collect();
        xs.sort_unstable();
        xs.dedup();
        let mut lines: Vec<Series> = Vec::new();
        for cell in cells {
            if lines.iter().all(|line| line.name != cell.policy.name()) {
                let at = |x: &u64| {
                    cells.iter().find(|other| other.policy == cell.policy && x_of(other) == *x)
                };
                let points = xs
                    .iter()
                    .enumerate()
                    .filter_map(|(place, x)| Some(Point { place, value: at(x)?.estimate(metric) }));
                lines.push(Series { name: cell.policy.name(), points: points.collect() });
            }
        }
        let (first, rest) = metric.label().split_at(1);
        let timing =
            if metric.is_time() { format!(" (ms, {})", timing.name()) } else { String::new() };
        let title = format!("{}{rest}{timing}", first.to_uppercase());
        Self {
            title,
            unit: metric.unit(),
            x_name,
            x_labels: xs.into_iter().map(label).collect(),
            lines,
        }
    }

    /// The SVG for a page that already has the style sheet.
    pub(super) fn inline(&self) -> String {
        self.svg("", "")
    }

    /// The SVG as a file of its own, with the style sheet.
    pub fn standalone(&self) -> String {
        self.svg(
            " xmlns=\"http://www.w3.org/2000/svg\" width=\"560\"",
            &format!("<style>{STYLE}</style>"),
        )
    }

    fn svg(&self, attributes: &str, style: &str) -> String {
        let Legend { svg: legend, bottom: height } = self.legend();
        let title = escape(&self.title);
        let mut svg = format!(
            "<svg class=\"plot\"{attributes} viewBox=\"0 0 {WIDTH} {height}\" role=\"img\" aria-label=\"{title} against {}\">{style}\
             <rect class=\"paper\" width=\"{WIDTH}\" height=\"{height}\" rx=\"8\"/><text class=\"title\" x=\"12\" y=\"21\">{title}</text>",
            self.x_name
        );
        let top = self.axes(&mut svg);
        for (number, line) in self.lines.iter().enumerate().rev() {
            self.line(&mut svg, number, line, top);
        }
        svg + &legend + "</svg>\n"
    }

    fn x(&self, place: usize) -> f64 {
        LEFT + (place as f64 + 0.5) * (RIGHT - LEFT) / self.x_labels.len() as f64
    }

    /// Draws the axes, and returns the value at the top of the y axis.
    fn axes(&self, svg: &mut String) -> f64 {
        let points = self.lines.iter().flat_map(|line| &line.points);
        let most = points
            .map(|Point { value, .. }| value.mean + value.margin.unwrap_or(0.0))
            .fold(0.0, f64::max);
        let most = if most <= 0.0 {
            1.0
        } else if self.unit == Unit::Ratio {
            most.min(1.0)
        } else {
            most
        };
        let power = 10f64.powf((most / 5.0).log10().floor());
        let step = [1.0, 2.0, 5.0]
            .map(|factor| factor * power)
            .into_iter()
            .find(|step| most / step <= 5.0 + 1e-9)
            .unwrap_or(10.0 * power);
        let steps = (most / step - 1e-9).ceil();
        let (scale, unit) = if self.unit == Unit::Ratio { (100.0, "%") } else { (1.0, "") };
        let decimals = (-(step * scale).log10()).ceil().max(0.0) as usize;
        for tick in (0..=steps as u32).map(f64::from) {
            let y = BOTTOM - tick / steps * (BOTTOM - TOP);
            let value = tick * step * scale;
            _ = write!(
                svg,
                "<path class=\"grid\" d=\"M{LEFT} {y:.1}H{RIGHT}\"/><text x=\"{}\" y=\"{:.1}\" text-anchor=\"end\">{value:.decimals$}{unit}</text>",
                LEFT - 6.0,
                y + 4.0
            );
        }
        let every = self.x_labels.len().div_ceil(MAX_LABELS).max(1);
        for (place, label) in self.x_labels.iter().enumerate().rev().step_by(every) {
            _ = write!(
                svg,
                "<text x=\"{:.1}\" y=\"{}\" text-anchor=\"middle\">{label}</text>",
                self.x(place),
                BOTTOM + 17.0
            );
        }
        _ = write!(
            svg,
            "<text x=\"{}\" y=\"{}\" text-anchor=\"middle\">{}</text>",
            (LEFT + RIGHT) / 2.0,
            BOTTOM + 33.0,
            self.x_name
        );
        steps * step
    }

    fn line(&self, svg: &mut String, number: usize, series: &Series, top: f64) {
        let Series { name, points } = series;
        // Each line is shifted sideways a little, so that equal points and their bars do not hide
        // each other.
        let spread =
            ((RIGHT - LEFT) / self.x_labels.len() as f64 * 0.4).min(20.0) / self.lines.len() as f64;
        let x =
            |place| self.x(place) + spread * (number as f64 - (self.lines.len() - 1) as f64 / 2.0);
        let y = |value: f64| BOTTOM - (value / top).clamp(0.0, 1.0) * (BOTTOM - TOP);
        let LineStyle { colour, dashes, marker } = LineStyle::of_line(number);
        let path: Vec<_> = points
            .iter()
            .map(|Point { place, value }| format!("{:.1} {:.1}", x(*place), y(value.mean)))
            .collect();
        _ = write!(
            svg,
            "<g class=\"c{colour}\"><path class=\"line\" stroke-dasharray=\"{dashes}\" d=\"M{}\"/>",
            path.join("L")
        );
        for (Point { place, value }, at) in points.iter().zip(&path) {
            if value.margin.is_some_and(|margin| margin > top / 200.0) {
                _ = write!(
                    svg,
                    "<path class=\"bar\" d=\"M{:.1} {:.1}h-2h4h-2V{:.1}h-2h4\"/>",
                    x(*place),
                    y(value.low()),
                    y(value.high())
                );
            }
            let label = &self.x_labels[*place];
            let shown = self.unit.show(value.mean);
            _ = write!(
                svg,
                "<path d=\"M{at}{marker}\"><title>{name} at {label}: {shown}</title></path>"
            );
        }
        *svg += "</g>";
    }

    fn legend(&self) -> Legend {
        let mut svg = String::new();
        let mut x = 14.0;
        let mut y = BOTTOM + 52.0;
        for (number, Series { name, .. }) in self.lines.iter().enumerate() {
            let LineStyle { colour, dashes, marker } = LineStyle::of_line(number);
            let width = 44.0 + 7.0 * name.len() as f64;
            if x + width > WIDTH {
                x = 14.0;
                y += LEGEND_ROW;
            }
            _ = write!(
                svg,
                "<g class=\"c{colour}\"><path class=\"line\" stroke-dasharray=\"{dashes}\" d=\"M{x:.1} {y}h26\"/><path d=\"M{:.1} {y}{marker}\"/></g>\
                 <text class=\"name\" x=\"{:.1}\" y=\"{}\">{name}</text>",
                x + 13.0,
                x + 31.0,
                y + 4.0
            );
            x += width;
        }
        Legend { svg, bottom: y + 16.0 }
    }
}
