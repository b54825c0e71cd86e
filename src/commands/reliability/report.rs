//! The estimates as a table, and as JSON.

use std::path::PathBuf;

use rcode_ariel::reliability::{Estimate, Interval, Model, Study};
use serde_json::{Value, json};

use super::figures::{show_number, show_time};
use crate::{terminal::table, words::counted};

pub(super) struct Report<'a> {
    pub(super) study: &'a Study,
    pub(super) scripts: &'a [PathBuf],
    pub(super) names: Vec<String>,
    pub(super) estimates: Vec<Estimate>,
}

impl Report<'_> {
    /// Enough decimals for one run to show.
    pub(super) fn decimals(&self) -> usize {
        self.study.runs.get().saturating_sub(1).max(1000).ilog10() as usize + 1
    }

    pub(super) fn title(&self) -> String {
        format!("Chance of lasting {}", show_time(self.study.model.mission))
    }

    /// The main figures of the model on one line, and on a second those of the rest that were changed.
    pub(super) fn premises(&self) -> Vec<String> {
        let (model, usual) = (&self.study.model, Model::new(0.0, 0.0));
        let percent = |share: f64| show_number(share * 100.0);
        let mean = |rate: f64| if (1.0 / rate).is_finite() { show_time(1.0 / rate) } else { "infinite".into() };
        let main = format!(
            "MTBF {}, {}% transient, coverage {}%, {} spares, outages up to {}; {}, seed {}",
            mean(model.rate),
            percent(model.transient),
            percent(model.coverage),
            if model.hot_spares { "hot" } else { "cold" },
            show_time(model.outage),
            counted(self.study.runs.get() as usize, "run"),
            self.study.seed
        );
        let rest = [
            (model.cure != usual.cure).then(|| format!("cure {}%", percent(model.cure))),
            (model.wrong != usual.wrong).then(|| format!("{}% wrong answers", percent(model.wrong))),
            (model.code != usual.code).then(|| format!("code {}", model.code)),
            (model.startup != usual.startup).then(|| format!("startup {}", show_time(model.startup))),
            (model.request_every != usual.request_every)
                .then(|| format!("a request every {}", show_time(model.request_every))),
            (model.node_rate != usual.node_rate).then(|| format!("node MTBF {}", mean(model.node_rate))),
            model.node_repair.map(|time| format!("repair {}", show_time(time))),
        ];
        let rest = rest.into_iter().flatten().collect::<Vec<_>>().join(", ");
        [main, rest].into_iter().filter(|line| !line.is_empty()).collect()
    }

    pub(super) fn text(&self) -> String {
        let (decimals, model) = (self.decimals(), &self.study.model);
        let named = || self.names.iter().zip(&self.estimates);
        let rows = named().map(|(name, Estimate { chance, service, spares, .. })| {
            let spares: Vec<_> = spares.iter().map(ToString::to_string).collect();
            let bounds = format!("{:.decimals$} to {:.decimals$}", chance.low, chance.high);
            [name.clone(), format!("{:.decimals$}", chance.value), bounds, service.clone(), spares.join(", ")]
        });
        let single = format!("{:.decimals$}", model.single_unit(model.mission));
        let single = ["single unit", &single, "exact", "no recovery", ""].map(String::from);
        let headings = ["SCRIPT", "CHANCE", "95% INTERVAL", "SERVICE", "SPARES"].map(String::from);
        let chances = table([headings].into_iter().chain(rows).chain([single]));
        let mut text = format!("{}\n{}\n\n{chances}", self.title(), self.premises().join("\n"));
        if let [first, _, ..] = &self.names[..] {
            let rows = named().filter_map(|(name, estimate)| {
                let Interval { value, low, high, .. } = estimate.gain?;
                let verdict = match (low > 0.0, high < 0.0) {
                    (true, _) => "better",
                    (_, true) => "worse",
                    _ => "no clear difference",
                };
                let bounds = format!("{low:+.decimals$} to {high:+.decimals$}");
                Some([name.clone(), format!("{value:+.decimals$}"), bounds, verdict.into()])
            });
            let headings = ["SCRIPT", "GAIN", "95% INTERVAL", &format!("AGAINST {first}")].map(String::from);
            text = text + "\n" + &table([headings].into_iter().chain(rows));
        }
        text
    }

    pub(super) fn json(&self) -> Value {
        let model = &self.study.model;
        let interval = |it: &Interval| json!({"value": it.value, "low": it.low, "high": it.high});
        let scripts = self.estimates.iter().zip(&self.names).zip(self.scripts).map(|((estimate, name), path)| {
            let curve = estimate
                .curve
                .iter()
                .map(|(time, it)| json!({"time_s": time, "value": it.value, "low": it.low, "high": it.high}));
            json!({
                "name": name,
                "file": path.to_string_lossy(),
                "service": estimate.service,
                "spares": estimate.spares,
                "survived": estimate.survived,
                "chance": interval(&estimate.chance),
                "gain": estimate.gain.as_ref().map(interval),
                "curve": curve.collect::<Value>(),
            })
        });
        json!({
            "runs": self.study.runs,
            "seed": self.study.seed,
            "model": {
                "mission_s": model.mission,
                "rate_per_s": model.rate,
                "transient": model.transient,
                "cure": model.cure,
                "coverage": model.coverage,
                "wrong": model.wrong,
                "code": model.code,
                "spares": if model.hot_spares { "hot" } else { "cold" },
                "outage_s": model.outage,
                "startup_s": model.startup,
                "request_every_s": model.request_every,
                "node_rate_per_s": model.node_rate,
                "node_repair_s": model.node_repair,
            },
            "single_unit": model.single_unit(model.mission),
            "scripts": scripts.collect::<Value>(),
        })
    }
}
