//! When a certificate is valid.

use std::{
    path::{Path, PathBuf},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use humantime::format_rfc3339_seconds;
use x509_cert::{Certificate, der::Decode};

use super::{certificates, wrong};

/// How long before its end a certificate is warned of.
const NOTICE: Duration = Duration::from_secs(14 * 24 * 3600);
/// One that is issued for no longer than this is renewed by a program, and is warned of only in its last quarter.
const SHORT_LIFE: Duration = Duration::from_secs(25 * 3600);
/// The issuer's clock may be ahead by this much.
const SKEW: Duration = Duration::from_secs(300);

/// The time in which a file's certificate is valid. It may change in any release.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Validity {
    file: PathBuf,
    from: SystemTime,
    until: SystemTime,
}

impl Validity {
    /// The certificate's issuer counts too, if the file has it. Those above it do not, since a client may know another
    /// way to its root.
    pub(super) fn read(file: &Path) -> Option<Self> {
        let chain = certificates(file).ok()?;
        let periods = chain.iter().take(2).filter_map(|der| {
            let certificate = Certificate::from_der(der).ok()?;
            let validity = certificate.tbs_certificate().validity();
            Some([validity.not_before, validity.not_after].map(|time| UNIX_EPOCH + time.to_unix_duration()))
        });
        let [from, until] = periods.reduce(|[from, until], issuer| [from.max(issuer[0]), until.min(issuer[1])])?;
        Some(Self { file: file.to_owned(), from, until })
    }

    /// The file that holds it.
    pub fn file(&self) -> &Path {
        &self.file
    }

    /// Its end, in seconds since 1970.
    pub fn expiry_seconds(&self) -> f64 {
        self.until.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
    }

    /// What an operator should be told of it now.
    pub fn warning(&self) -> Option<String> {
        self.warning_at(SystemTime::now())
    }

    /// Refuses one that is not valid now. The one `in_use` passes, so that it holds up no other change.
    pub fn check_renewal(&self, in_use: Option<&Self>) -> Result<(), String> {
        self.fault_at(SystemTime::now()).filter(|_| in_use != Some(self)).map_or(Ok(()), Err)
    }

    fn fault_at(&self, now: SystemTime) -> Option<String> {
        let (what, time, advice) = if now > self.until {
            ("expired at", self.until, "renew it")
        } else if now + SKEW < self.from {
            ("is not valid until", self.from, "wait")
        } else {
            return None;
        };
        let time = format_rfc3339_seconds(time);
        Some(wrong(&self.file, format_args!("the certificate {what} {time}; {advice}, or set this machine's clock")))
    }

    fn warning_at(&self, now: SystemTime) -> Option<String> {
        let life = self.until.duration_since(self.from).unwrap_or_default();
        let notice = if life <= SHORT_LIFE { life / 4 } else { NOTICE };
        let end = format_rfc3339_seconds(self.until);
        let soon = || wrong(&self.file, format_args!("the certificate expires at {end}; renew it, and send SIGHUP"));
        self.fault_at(now).or_else(|| (now + notice > self.until).then(soon))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hour(hours: u64) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(hours * 3600)
    }

    fn valid(from: u64, until: u64) -> Validity {
        Validity { file: "a.pem".into(), from: hour(from), until: hour(until) }
    }

    #[test]
    fn a_warning_comes_two_weeks_ahead_or_in_the_last_quarter_of_a_short_life() {
        let (long, short) = (valid(24, 90 * 24), valid(0, 24));
        assert!(long.warning_at(hour(1)).unwrap().contains("is not valid until 1970-01-02T00:00:00Z"));
        assert_eq!(long.warning_at(hour(76 * 24)), None);
        assert!(long.warning_at(hour(76 * 24 + 1)).unwrap().contains("expires at 1970-04-01T00:00:00Z"));
        assert!(long.warning_at(hour(91 * 24)).unwrap().contains("expired at 1970-04-01T00:00:00Z"));
        assert_eq!(short.warning_at(hour(18)), None);
        assert!(short.warning_at(hour(19)).is_some());
    }

    #[test]
    fn an_expired_certificate_is_refused_unless_it_is_in_use_already() {
        assert!(valid(0, 24).check_renewal(None).is_err());
        assert!(valid(0, 24).check_renewal(Some(&valid(0, 48))).is_err());
        assert_eq!(valid(0, 24).check_renewal(Some(&valid(0, 24))), Ok(()));
    }
}
