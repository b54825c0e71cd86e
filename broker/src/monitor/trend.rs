//! Readings and profiles over the last hours. They are in memory only; Prometheus is for longer.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use rcode_proto::v1;
use serde_json::{Value, json};

use super::Monitor;
use crate::locks::lock;

const PERIOD: Duration = Duration::from_secs(2);
/// Of one series: three hours. And series of all environments together, which makes 21 MiB.
const SAMPLES: usize = 5400;
const SERIES: usize = 1000;
/// In one chart, and charts of one environment.
const POINTS: usize = 150;
const CHARTS: usize = 12;

#[derive(Default)]
struct Trend {
    /// Newest first; NaN where it was not fresh.
    readings: BTreeMap<String, VecDeque<f32>>,
    /// Newest first, each with the samples that it has lasted.
    profiles: VecDeque<(String, usize)>,
}

#[derive(Default)]
pub(super) struct Trends(BTreeMap<String, Trend>);

impl Trends {
    fn sample(&mut self, environments: &[v1::EnvironmentStatus]) {
        let mut old = std::mem::take(&mut self.0);
        let mut room = SERIES.saturating_sub(old.values().map(|trend| trend.readings.len()).sum());
        for environment in environments {
            let mut trend = old.remove(&environment.name).unwrap_or_default();
            trend.readings.values_mut().for_each(|series| series.push_front(f32::NAN));
            for reading in environment.readings.iter().filter(|reading| reading.state == "fresh") {
                if room > 0 && trend.readings.len() < CHARTS && !trend.readings.contains_key(&reading.name) {
                    room -= 1;
                    trend.readings.insert(reading.name.clone(), [f32::NAN].into());
                }
                let newest = trend.readings.get_mut(&reading.name).and_then(VecDeque::front_mut);
                newest.into_iter().zip(reading.value).for_each(|(newest, value)| *newest = value as f32);
            }
            trend.readings.values_mut().for_each(|series| series.truncate(SAMPLES));
            trend.readings.retain(|_, series| series.iter().any(|value| !value.is_nan()));
            match trend.profiles.front_mut() {
                Some((profile, samples)) if *profile == environment.profile => *samples += 1,
                _ => trend.profiles.push_front((environment.profile.clone(), 1)),
            }
            trend.profiles.truncate(POINTS);
            self.0.insert(environment.name.clone(), trend);
        }
    }

    /// The last `span`, newest first: each reading's peaks in equal steps, and how many seconds each profile lasted.
    pub(super) fn show(&self, environment: &str, span: Duration) -> Value {
        let samples = ((span.as_secs() / PERIOD.as_secs()) as usize).clamp(1, SAMPLES);
        let (step, none) = (samples.div_ceil(POINTS), Trend::default());
        let trend = self.0.get(environment).unwrap_or(&none);
        let readings = trend.readings.iter().map(|(name, series)| {
            let recent: Vec<_> = series.iter().copied().take(samples).collect();
            let peaks = recent.chunks(step).map(|chunk| chunk.iter().copied().fold(f32::NAN, f32::max));
            (name.clone(), peaks.collect())
        });
        let profiles = trend
            .profiles
            .iter()
            .map(|(name, samples)| json!({"name": name, "seconds": *samples as u64 * PERIOD.as_secs()}));
        json!({
            "step_seconds": step as u64 * PERIOD.as_secs(), "readings": readings.collect::<serde_json::Map<_, _>>(),
            "profiles": profiles.collect::<Value>(),
        })
    }
}

impl Monitor {
    /// Takes samples, for ever.
    pub(crate) async fn sample(&self) {
        let mut ticks = tokio::time::interval(PERIOD);
        loop {
            ticks.tick().await;
            let environments = self.service.overview("").map(|status| status.environments).unwrap_or_default();
            lock(&self.trends).sample(&environments);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trend_keeps_its_peaks_and_its_gaps_within_its_bound() {
        let mut trends = Trends::default();
        for n in 0..SAMPLES + 10 {
            let (value, state) =
                (Some(if n == SAMPLES { 9.0 } else { 1.0 }), if n < SAMPLES + 8 { "fresh" } else { "stale" });
            let readings = vec![v1::Reading { name: "emi".into(), value, state: state.into(), ..Default::default() }];
            let profile = if n < SAMPLES { "calm" } else { "storm" }.into();
            trends.sample(&[v1::EnvironmentStatus { name: "plant".into(), profile, readings, ..Default::default() }]);
        }
        assert_eq!(trends.0["plant"].readings["emi"].len(), SAMPLES);
        let shown = trends.show("plant", Duration::from_secs(600));
        assert_eq!(json!(shown["readings"]["emi"].as_array().unwrap()[..6]), json!([null, 1.0, 1.0, 1.0, 9.0, 1.0]));
        assert!(shown["step_seconds"] == 4 && shown["profiles"][0] == json!({"name": "storm", "seconds": 20}));
    }
}
