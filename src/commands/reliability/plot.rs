//! The curves as an SVG picture that stands alone. Dashes and marks tell them apart where there is no colour.

use rcode_ariel::reliability::Interval;
use rcode_files::text::printable;

use super::{
    figures::{show_number, unit_for},
    report::Report,
};

const WIDTH: f64 = 800.0;
/// The edges of the area that the curves are drawn in.
const LEFT: f64 = 80.0;
const RIGHT: f64 = 770.0;
const TOP: f64 = 74.0;
const BOTTOM: f64 = 392.0;
const LEGEND: f64 = BOTTOM + 66.0;
const ROW: f64 = 22.0;
/// The characters of a name that fit in the legend.
const NAME: usize = 44;

/// From Okabe and Ito's palette, which the colour-blind can tell apart.
const COLOURS: [&str; 6] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#000000"];
const DASHES: [&str; 4] = ["none", "9 4", "12 3 3 3", "4 3"];
/// A circle, a square, a triangle, a diamond and a triangle on its tip, as paths from their middle.
const MARKS: [&str; 5] = [
    "m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0z",
    "m-3.5-3.5h7v7h-7z",
    "m0-5l4.5 8h-9z",
    "m0-5l5 5l-5 5l-5-5z",
    "m0 5l4.5-8h-9z",
];
const REFERENCE: &str =
    r##"fill="none" stroke="#555" stroke-width="1.8" stroke-dasharray="0.1 4" stroke-linecap="round""##;

/// Where times and chances are in the picture.
struct Frame {
    mission: f64,
    /// The chance at the lower edge, and that between two lines of the grid.
    floor: f64,
    step: f64,
}

impl Frame {
    fn new(mission: f64, lowest: f64) -> Self {
        let step = round_step((1.0 - lowest).max(1e-9));
        Self { mission, floor: (1.0 - ((1.0 - lowest) / step).ceil().max(1.0) * step).max(0.0), step }
    }

    fn x(&self, time: f64) -> f64 {
        LEFT + (RIGHT - LEFT) * time / self.mission
    }

    fn y(&self, chance: f64) -> f64 {
        TOP + (BOTTOM - TOP) * (1.0 - chance) / (1.0 - self.floor)
    }

    fn points(&self, points: impl Iterator<Item = (f64, f64)>) -> String {
        points.map(|(time, chance)| format!("{:.1},{:.1}", self.x(time), self.y(chance))).collect::<Vec<_>>().join(" ")
    }

    fn axes(&self) -> Vec<String> {
        let (mut parts, mut grid) = (Vec::new(), String::new());
        let decimals = (-self.step.log10() - 1e-6).ceil().max(1.0) as usize;
        for line in 0..=((1.0 - self.floor) / self.step).round() as u32 {
            let chance = (1.0 - f64::from(line) * self.step).max(0.0);
            grid += &format!("M{LEFT} {:.1}H{RIGHT}", self.y(chance));
            parts.push(text(LEFT - 8.0, self.y(chance) + 4.0, r#"text-anchor="end""#, &format!("{chance:.decimals$}")));
        }
        let (unit, _, name) = unit_for(self.mission);
        let step = round_step(self.mission / unit);
        for count in (0..=(self.mission / unit / step + 1e-9) as u32).map(|line| f64::from(line) * step) {
            grid += &format!("M{:.1} {TOP}V{BOTTOM}", self.x(count * unit));
            parts.push(text(self.x(count * unit), BOTTOM + 18.0, r#"text-anchor="middle""#, &show_number(count)));
        }
        parts.push(text((LEFT + RIGHT) / 2.0, BOTTOM + 38.0, r#"text-anchor="middle""#, &format!("Time in {name}")));
        // Longer numbers take the label's place.
        if decimals <= 4 {
            parts.push(text(
                -(TOP + BOTTOM) / 2.0,
                22.0,
                r#"text-anchor="middle" transform="rotate(-90)""#,
                "Reliability",
            ));
        }
        parts.push(format!(r##"<path d="{grid}" stroke="#e2e2e2"/>"##));
        parts.push(format!(r##"<path d="M{LEFT} {TOP}V{BOTTOM}H{RIGHT}" fill="none" stroke="#444"/>"##));
        parts
    }
}

/// One, two or five times a power of ten, so that `span` has at most eight of them.
fn round_step(span: f64) -> f64 {
    let power = 10_f64.powf((span / 8.0).log10().floor());
    [1.0, 2.0, 5.0].into_iter().map(|times| times * power).find(|step| span / step <= 8.0).unwrap_or(10.0 * power)
}

fn escaped(text: &str) -> String {
    // XML has no way to write these two.
    let text = printable(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn text(x: f64, y: f64, attributes: &str, content: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" {attributes}>{}</text>"#, escaped(content))
}

/// A row of the legend. Of a long name it keeps the end, where paths differ.
fn legend(row: usize, stroke: &str, name: &str, figure: &str) -> [String; 3] {
    let (y, length) = (LEGEND + ROW * row as f64, name.chars().count());
    let name =
        if length > NAME { format!("…{}", String::from_iter(name.chars().skip(length - NAME))) } else { name.into() };
    [
        format!(r#"<path d="M{LEFT} {y}h56" {stroke}/>"#),
        text(LEFT + 66.0, y + 4.0, "", &name),
        text(LEFT + 420.0, y + 4.0, "", figure),
    ]
}

pub(super) fn draw(report: &Report) -> String {
    let (model, decimals, count) = (&report.study.model, report.decimals(), report.estimates.len());
    let single = model.single_unit(model.mission);
    let frame = Frame::new(model.mission, report.estimates.iter().map(|it| it.chance.low).fold(single, f64::min));
    let height = LEGEND + ROW * (count + 1) as f64;
    let mut parts = vec![
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" role="img" font-family="sans-serif" font-size="13" fill="#222">"##
        ),
        format!("<title>{}</title>", escaped(&format!("{}: {}", report.title(), report.names.join(", ")))),
        r##"<rect width="100%" height="100%" fill="#fff"/>"##.into(),
        text(LEFT, 30.0, r#"font-size="17" font-weight="bold""#, &report.title()),
    ];
    let premises = report.premises().into_iter().zip([48.0, 62.0]);
    parts.extend(premises.map(|(line, y)| text(LEFT, y, r##"font-size="11" fill="#555""##, &line)));
    parts.extend(frame.axes());
    // All bands go first, so that none veils a line. The more there are, the paler, since they may pile up.
    let opacity = (0.7 / count as f64).clamp(0.02, 0.2);
    for (estimate, colour) in report.estimates.iter().zip(COLOURS.iter().cycle()) {
        let upper = estimate.curve.iter().map(|(time, it)| (*time, it.high));
        let band = frame.points(upper.chain(estimate.curve.iter().rev().map(|(time, it)| (*time, it.low))));
        parts.push(format!(r#"<polygon points="{band}" fill="{colour}" fill-opacity="{opacity:.2}"/>"#));
    }
    let times = (0..=200).map(|step| model.mission * f64::from(step) / 200.0);
    let reference = frame.points(times.map(|time| (time, model.single_unit(time))));
    parts.push(format!(r#"<polyline points="{reference}" {REFERENCE}/>"#));
    for (index, (estimate, name)) in report.estimates.iter().zip(&report.names).enumerate() {
        let (colour, dash) = (COLOURS[index % COLOURS.len()], DASHES[index % DASHES.len()]);
        let stroke = format!(r#"fill="none" stroke="{colour}" stroke-width="1.6" stroke-dasharray="{dash}""#);
        let line = frame.points(estimate.curve.iter().map(|(time, it)| (*time, it.value)));
        parts.push(format!(r#"<polyline points="{line}" {stroke}/>"#));
        let Interval { value, low, high, .. } = estimate.chance;
        let figure = format!("{value:.decimals$} (95%: {low:.decimals$} to {high:.decimals$})");
        parts.extend(legend(index, &stroke, name, &figure));
        // Staggered, so that curves that coincide both show.
        let marked = estimate.curve.iter().skip(8 + 20 * index / count).step_by(20);
        let places = marked.map(|(time, it)| (frame.x(*time), frame.y(it.value)));
        let places = places.chain([(LEFT + 28.0, LEGEND + ROW * index as f64)]);
        let marks = String::from_iter(places.map(|(x, y)| format!("M{x:.1} {y:.1}{}", MARKS[index % MARKS.len()])));
        parts.push(format!(r##"<path d="{marks}" fill="#fff" stroke="{colour}" stroke-width="1.6"/>"##));
    }
    parts.extend(legend(count, REFERENCE, "single unit, no recovery", &format!("{single:.decimals$} (exact)")));
    parts.join("\n") + "\n</svg>\n"
}
