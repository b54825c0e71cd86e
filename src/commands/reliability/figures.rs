//! Times, rates and shares as people write them. Inside, the unit is the second.

const HOUR: f64 = 3600.0;
const UNITS: [(f64, &str, &str); 5] = [
    (365.25 * 24.0 * HOUR, "y", "years"),
    (24.0 * HOUR, "d", "days"),
    (HOUR, "h", "hours"),
    (60.0, "min", "minutes"),
    (1.0, "s", "seconds"),
];

fn number(text: &str) -> Option<f64> {
    // `abs` is for -0, which would be printed so.
    text.trim().parse().ok().filter(|number: &f64| number.is_finite() && *number >= 0.0).map(f64::abs)
}

pub(super) fn time(text: &str) -> Result<f64, &'static str> {
    let whole = |text: &str| humantime::parse_duration(text).ok().map(|time| time.as_secs_f64());
    let (count, unit) = text.split_at(text.trim_end().trim_end_matches(char::is_alphabetic).len());
    // humantime knows the units and `1h 30min`, but not `1e6h`.
    let scaled = number(count).zip(whole(&format!("1{unit}"))).map(|(count, unit)| count * unit);
    let seconds = scaled.or_else(|| whole(text)).filter(|seconds| seconds.is_finite());
    seconds.ok_or("write a number and a unit, as in 10s, 90min, 1000h, 30d or 1.5y")
}

pub(super) fn rate(text: &str) -> Result<f64, &'static str> {
    let rate = match text.split_once('/') {
        Some((count, per)) => {
            let per = time(per).or_else(|_| time(&format!("1{}", per.trim())));
            number(count).zip(per.ok()).map(|(count, per)| count / per)
        }
        None if number(text) == Some(0.0) => Some(0.0),
        None => text.to_ascii_lowercase().strip_suffix("fit").and_then(number).map(|count| count / (1e9 * HOUR)),
    };
    rate.filter(|rate| rate.is_finite()).ok_or("write how many in what time, as in 0.001/h, 2/30d or 500FIT")
}

/// The rate of what comes once in this time.
pub(super) fn rate_of_mean(text: &str) -> Result<f64, &'static str> {
    Some(1.0 / time(text)?).filter(|rate| rate.is_finite()).ok_or("it must be more than 0")
}

pub(super) fn share(text: &str) -> Result<f64, &'static str> {
    let share = text.strip_suffix('%').map_or_else(|| number(text), |percent| Some(number(percent)? / 100.0));
    share.filter(|share| *share <= 1.0).ok_or("write a share from 0 to 1, as in 0.9 or 90%")
}

/// The largest unit of which there are at least two in `seconds`: its length, its sign and its name.
pub(super) fn unit_for(seconds: f64) -> (f64, &'static str, &'static str) {
    UNITS.into_iter().find(|(length, ..)| seconds >= 2.0 * length).unwrap_or(UNITS[4])
}

/// In a unit in which it is a round number, if there is one.
pub(super) fn show_time(seconds: f64) -> String {
    let is_round = |count: f64| (1.0..1e7).contains(&count) && (count * 10.0 - (count * 10.0).round()).abs() < 1e-6;
    let (length, sign, _) =
        UNITS[..3].iter().copied().find(|(length, ..)| is_round(seconds / length)).unwrap_or(unit_for(seconds));
    format!("{}{sign}", show_number(seconds / length))
}

/// To six figures, which hides the noise of arithmetic.
pub(super) fn show_number(number: f64) -> String {
    let rounded: f64 = format!("{number:.5e}").parse().unwrap_or(number);
    if rounded == 0.0 || (1e-6..1e9).contains(&rounded) { rounded.to_string() } else { format!("{rounded:e}") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_read_as_people_write_them() {
        for text in ["1.5h", "90min", "90 m", "1h 30min", "5.4e3s", "0.0625days"] {
            assert_eq!(time(text), Ok(5400.0), "{text}");
        }
        for text in ["0.001/h", "1e-3 / hour", "1/1000h", "0.72/30d", "1e6FIT", "1000000 fit"] {
            assert!((rate(text).unwrap() * 3.6e6 - 1.0).abs() < 1e-12, "{text}");
        }
        assert_eq!([time("0"), rate("0"), share("90%"), share("0.9")], [Ok(0.0), Ok(0.0), Ok(0.9), Ok(0.9)]);
        assert_eq!([3.6e6, 2.592e6, 120.0, 0.05, 0.0].map(show_time), ["1000h", "30d", "2min", "0.05s", "0s"]);
    }

    #[test]
    fn nonsense_is_refused() {
        for text in ["", "30", "h", "-1h", "NaNh", "infs", "1e308y", "3 fortnights", "1é", "99999999999999999999y 1s"]
        {
            assert!(time(text).is_err(), "{text}");
        }
        for text in ["0.001", "1/", "/h", "1/0s", "0/0s", "NaN/h", "-1/h", "1/5", "fit"] {
            assert!(rate(text).is_err(), "{text}");
        }
        assert!(["90", "101%", "NaN", "-0.1", "%"].into_iter().all(|text| share(text).is_err()));
        assert!(rate_of_mean("0h").is_err());
    }
}
