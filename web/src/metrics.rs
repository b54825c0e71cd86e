//! Metrics that are worked out afresh for each scrape.

use std::{collections::BTreeMap, path::Path};

use axum::{
    http::header,
    response::{IntoResponse, Response},
};
use prometheus::{
    TextEncoder,
    proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType},
};
use rcode_files::text::printable;

type Labels = Vec<(&'static str, String)>;

struct Family {
    help: &'static str,
    kind: MetricType,
    /// A histogram's value is its sum, beside its buckets' upper bounds and own counts.
    series: BTreeMap<Labels, (f64, Vec<(f64, u64)>)>,
}

/// The metrics of one scrape. Each name is given the prefix `rcode_`, and values with the same labels add up.
pub struct Metrics(BTreeMap<&'static str, Family>);

impl Metrics {
    /// With only the version of the program.
    pub fn of_version(version: &str) -> Self {
        let mut metrics = Self(BTreeMap::new());
        metrics.gauge("build_info", "Always 1, with the version of rcode.", &[("version", version)], 1);
        metrics
    }

    /// Adds to a value that may fall.
    pub fn gauge(
        &mut self,
        name: &'static str,
        help: &'static str,
        labels: &[(&'static str, &str)],
        value: impl Into<f64>,
    ) {
        self.series(name, help, MetricType::GAUGE, labels).0 += value.into();
    }

    /// Sets the end of the certificate in `file`, in seconds since 1970.
    pub fn certificate(&mut self, file: &Path, expiry: f64) {
        let (name, help) = ("certificate_expiry_timestamp_seconds", "When a certificate that is in use expires.");
        self.series(name, help, MetricType::GAUGE, &[("file", &file.to_string_lossy())]).0 = expiry;
    }

    /// Adds to a value that only grows. Its name ends in `_total`.
    pub fn counter(&mut self, name: &'static str, help: &'static str, labels: &[(&'static str, &str)], value: u64) {
        self.series(name, help, MetricType::COUNTER, labels).0 += value as f64;
    }

    /// Sets a histogram, from each bucket's upper bound and own count. The last bound is infinite.
    pub fn histogram(&mut self, name: &'static str, help: &'static str, buckets: Vec<(f64, u64)>, sum: f64) {
        *self.series(name, help, MetricType::HISTOGRAM, &[]) = (sum, buckets);
    }

    fn series(
        &mut self,
        name: &'static str,
        help: &'static str,
        kind: MetricType,
        labels: &[(&'static str, &str)],
    ) -> &mut (f64, Vec<(f64, u64)>) {
        let family = self.0.entry(name).or_insert(Family { help, kind, series: BTreeMap::new() });
        family
            .series
            .entry(labels.iter().map(|(name, value)| (*name, printable(value).into_owned())).collect())
            .or_default()
    }
}

fn metric(kind: MetricType, labels: Labels, value: f64, buckets: &[(f64, u64)]) -> Metric {
    let pair = |(name, value): (&str, String)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.to_owned());
        pair.set_value(value);
        pair
    };
    let mut metric = Metric::from_label(labels.into_iter().map(pair).collect());
    match kind {
        MetricType::COUNTER => {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        }
        MetricType::HISTOGRAM => {
            let (mut histogram, mut count, mut cumulative) = (Histogram::default(), 0u64, Vec::new());
            for (bound, own) in buckets {
                count = count.saturating_add(*own);
                let mut bucket = Bucket::default();
                bucket.set_upper_bound(*bound);
                bucket.set_cumulative_count(count);
                // The encoder adds the last by itself.
                cumulative.extend(bound.is_finite().then_some(bucket));
            }
            histogram.set_bucket(cumulative);
            histogram.set_sample_count(count);
            histogram.set_sample_sum(value);
            metric.set_histogram(histogram);
        }
        _ => {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        }
    }
    metric
}

impl IntoResponse for Metrics {
    fn into_response(self) -> Response {
        let families = self.0.into_iter().map(|(name, Family { help, kind, series })| {
            let mut family = MetricFamily::default();
            family.set_name(format!("rcode_{name}"));
            family.set_help(help.to_owned());
            family.set_field_type(kind);
            family.set_metric(
                series.into_iter().map(|(labels, (value, buckets))| metric(kind, labels, value, &buckets)).collect(),
            );
            family
        });
        let text = TextEncoder::new().encode_to_string(&families.collect::<Vec<_>>());
        let text = text.map_err(|error| (axum::http::StatusCode::INTERNAL_SERVER_ERROR, error.to_string()));
        ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response()
    }
}
