//! One environment's policy: its profiles, and the applets that each gives to each app.
//!
//! `condition` is a profile's `when`. `folder` decides what a scan of the policy folder changes, and `watch` says when to
//! scan.

mod condition;
pub(crate) mod folder;
pub(crate) mod scanner;
pub(crate) mod watch;
mod writes;

use std::{collections::BTreeMap, path::Path, time::Duration};

pub(crate) use condition::{Condition, Values, check_reading_name};
use rcode_files::{FileError, settings::Settings, text::suggest};
use rcode_proto::check_name;
use serde::Deserialize;
use toml::Spanned;

const MAX_PROFILES: usize = 1000;
const MAX_CHOICES: usize = 100;
pub(crate) const MAX_DELAY: Duration = Duration::from_secs(365 * 24 * 3600);
const READING_TTL: Duration = Duration::from_secs(300);
const WINDOW: Duration = Duration::from_secs(60);
/// Nodes tally by the second, and ever more coarsely as tallies age.
const WINDOWS: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(3600));

/// The key of the list for apps that have none of their own.
pub(crate) const ANY_APP: &str = "*";

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Policy {
    pub(crate) environment: String,
    pub(crate) default: String,
    pub(crate) profiles: Vec<Profile>,
    /// How long a reading counts, unless it says.
    pub(crate) reading_ttl: Duration,
    /// How far back the derived readings look.
    pub(crate) window: Duration,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Profile {
    pub(crate) name: String,
    pub(crate) when: Option<Condition>,
    pub(crate) enter_after: Duration,
    pub(crate) leave_after: Duration,
    /// By app, best first.
    pub(crate) applets: BTreeMap<String, Vec<Choice>>,
}

/// `restart`, meaning its highest version, or `restart@3`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Choice {
    pub(crate) name: String,
    pub(crate) version: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PolicyFile {
    environment: Spanned<String>,
    default: Spanned<String>,
    reading_ttl: Option<Spanned<String>>,
    window: Option<Spanned<String>>,
    #[serde(default)]
    profile: Vec<ProfileTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ProfileTable {
    name: Spanned<String>,
    when: Option<Spanned<String>>,
    enter_after: Option<Spanned<String>>,
    leave_after: Option<Spanned<String>>,
    applets: BTreeMap<Spanned<String>, Spanned<Vec<Spanned<String>>>>,
}

/// Checks the policy whose decoded content is `text`, as a broker would on loading it from `path`.
pub fn check_policy(path: &Path, text: &str) -> Result<(), FileError> {
    Policy::parse(path, text).map(drop)
}

impl Policy {
    pub(crate) fn parse(path: &Path, text: &str) -> Result<Self, FileError> {
        let file = Settings::new(path, text);
        let raw: PolicyFile = file.parse()?;
        let environment = name(file, &raw.environment)?;
        let mut profiles: Vec<Profile> = Vec::new();
        for table in &raw.profile {
            if profiles.len() == MAX_PROFILES {
                return Err(
                    file.error(table.name.span(), format_args!("too many profiles; the limit is {MAX_PROFILES}"))
                );
            }
            if profiles.iter().any(|earlier| earlier.name == *table.name.get_ref()) {
                return Err(
                    file.error(table.name.span(), format_args!("two profiles are named `{}`; rename one", table.name))
                );
            }
            profiles.push(Profile::parse(file, table)?);
        }
        let span = |value: &Option<Spanned<String>>, default, (least, most)| match value {
            Some(value) if file.duration(value, most)? < least => Err(file.error(
                value.span(),
                format_args!("`{value}` is too short; the least is {}", humantime::format_duration(least)),
            )),
            Some(value) => file.duration(value, most),
            None => Ok(default),
        };
        let reading_ttl = span(&raw.reading_ttl, READING_TTL, (Duration::from_millis(1), MAX_DELAY))?;
        let window = span(&raw.window, WINDOW, WINDOWS)?;
        let policy = Self { environment, default: raw.default.get_ref().clone(), profiles, reading_ttl, window };
        policy.profile(&policy.default).map_err(|problem| file.error(raw.default.span(), problem))?;
        Ok(policy)
    }

    /// The readings that its conditions name, some more than once.
    pub(crate) fn readings(&self) -> impl Iterator<Item = &str> {
        self.profiles.iter().filter_map(|profile| profile.when.as_ref()).flat_map(Condition::readings)
    }

    /// The profile called `name`, or a sentence on what there is instead.
    pub(crate) fn profile(&self, name: &str) -> Result<&Profile, String> {
        self.profiles.iter().find(|profile| profile.name == name).ok_or_else(|| {
            let known = suggest(name, self.profiles.iter().map(|profile| profile.name.as_str()));
            format!("environment `{}` has no profile `{name}`; {known}", self.environment)
        })
    }
}

impl Profile {
    fn parse(file: Settings<'_>, table: &ProfileTable) -> Result<Self, FileError> {
        let delay =
            |value: &Option<_>| value.as_ref().map_or(Ok(Duration::ZERO), |value| file.duration(value, MAX_DELAY));
        let when =
            |when: &Spanned<String>| Condition::parse(when.get_ref()).map_err(|why| file.error(when.span(), why));
        let mut applets = BTreeMap::new();
        for (app, list) in &table.applets {
            if !(1..=MAX_CHOICES).contains(&list.get_ref().len()) {
                return Err(file.error(list.span(), format_args!("list from 1 to {MAX_CHOICES} applets, best first")));
            }
            let app = if app.get_ref() == ANY_APP { ANY_APP.to_owned() } else { name(file, app)? };
            applets
                .insert(app, list.get_ref().iter().map(|entry| Choice::parse(file, entry)).collect::<Result<_, _>>()?);
        }
        Ok(Self {
            name: name(file, &table.name)?,
            when: table.when.as_ref().map(when).transpose()?,
            enter_after: delay(&table.enter_after)?,
            leave_after: delay(&table.leave_after)?,
            applets,
        })
    }
}

impl std::fmt::Display for Choice {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name).and_then(|()| self.version.map_or(Ok(()), |version| write!(f, "@{version}")))
    }
}

impl Choice {
    fn parse(file: Settings<'_>, entry: &Spanned<String>) -> Result<Self, FileError> {
        let text = entry.get_ref();
        let (name, version) =
            text.split_once('@').map_or((text.as_str(), None), |(name, version)| (name, Some(version)));
        check_name(name).map_err(|problem| file.error(entry.span(), problem))?;
        let number = |version: &str| {
            let wrong = || {
                file.error(
                    entry.span(),
                    format_args!("`{version}` is not a version; write `{name}@1`, or `{name}` for the highest"),
                )
            };
            version.parse().ok().filter(|version| *version > 0).ok_or_else(wrong)
        };
        Ok(Self { name: name.to_owned(), version: version.map(number).transpose()? })
    }
}

fn name(file: Settings<'_>, value: &Spanned<String>) -> Result<String, FileError> {
    check_name(value.get_ref()).map(|()| value.get_ref().clone()).map_err(|problem| file.error(value.span(), problem))
}

#[cfg(test)]
mod tests {
    use super::*;

    const POLICY: &str = r#"environment = "plant"
default = "calm"
[[profile]]
name = "storm"
when = "emi > 0.7"
leave_after = "30s"
applets = { sorter = ["failover", "restart@3"], "*" = ["restart"] }
[[profile]]
name = "calm"
applets = { sorter = ["restart"] }
"#;

    #[test]
    fn a_policy_is_read_whole() {
        let policy = Policy::parse(Path::new("p.toml"), POLICY).unwrap();
        let storm = policy.profile("storm").unwrap();
        assert_eq!(
            (storm.when.as_ref().map(Condition::text), storm.leave_after),
            (Some("emi > 0.7"), Duration::from_secs(30))
        );
        assert_eq!(storm.applets["sorter"][1], Choice { name: "restart".into(), version: Some(3) });
        assert_eq!(storm.applets[ANY_APP][0].version, None);
    }

    #[test]
    fn each_mistake_is_placed_and_explained() {
        for (right, wrong, expected) in [
            (
                "default = \"calm\"",
                "default = \"clam\"",
                "p.toml:2:11: environment `plant` has no profile `clam`; did you mean `calm`?",
            ),
            ("emi > 0.7", "emi >", "p.toml:5:8: `when` is not a CEL expression"),
            ("default =", "window = '0s'\ndefault =", "p.toml:2:10: `0s` is too short; the least is 1s"),
            ("leave_after", "leave_afer", "p.toml:6:1: unknown key `leave_afer`; did you mean `leave_after`?"),
            ("\"30s\"", "\"soon\"", "p.toml:6:15: `soon` is not a duration"),
            ("name = \"storm\"", "name = \"calm\"", "p.toml:9:8: two profiles are named `calm`"),
            ("restart@3", "restart@0", "p.toml:7:35: `0` is not a version"),
            ("[\"failover\", \"restart@3\"]", "[]", "p.toml:7:22: list from 1 to 100 applets"),
            ("\"plant\"", "\"my plant\"", "p.toml:1:15: `my plant` cannot be a name"),
        ] {
            let error = Policy::parse(Path::new("p.toml"), &POLICY.replace(right, wrong)).unwrap_err().to_string();
            assert!(error.starts_with(expected), "{error}");
        }
    }
}
