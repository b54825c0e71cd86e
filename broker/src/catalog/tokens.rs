//! Bearer tokens. The store has their hashes, and keeps those that have ended, so that no stale file or old backup
//! brings one back.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use rcode_files::{FileError, durable, secret, text::suggest};
use rcode_proto::v1;
use sha2::{Digest, Sha256};
use tonic::Status;

use super::{Act, Catalog, Change, Stamped, State, audit::Kind, records::Secret};
use crate::{
    clock::{Moment, millis, roughly},
    store::StoreError,
};

/// The tokens that a broker has a file for. Each is named after its role.
const FILED: [Role; 3] = [Role::Admin, Role::Node, Role::Read];
/// As the end of a secret: it has passed on every clock, however wrong.
pub(super) const ENDED: u64 = 0;
/// Valid and ended ones together.
const MAX_SECRETS: usize = 10_000;
/// Valid at once under one name; a rotation must end them in one transaction.
const MAX_OF_A_NAME: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Role {
    Admin,
    Read,
    Sensor,
    Node,
}

impl Role {
    const ALL: [Self; 4] = [Self::Admin, Self::Read, Self::Sensor, Self::Node];

    pub(crate) fn name(self) -> &'static str {
        ["admin", "read", "sensor", "node"][self as usize]
    }

    pub(crate) fn parse(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|role| role.name() == name)
    }
}

impl Stamped<Secret> {
    /// None, unless it was rotated or revoked.
    pub(crate) fn time_left(&self) -> Option<Duration> {
        self.token.ends_unix_ms.map(|end| self.arrived.time_until(end, Moment::now()))
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.time_left() != Some(Duration::ZERO)
    }
}

pub(crate) fn hash(secret: &str) -> String {
    hex::encode(Sha256::digest(secret))
}

fn generate() -> Result<String, Status> {
    secret::generate().map(|line| line.trim().to_owned()).map_err(|error| Status::internal(error.to_string()))
}

fn file(data: &Path, name: &str) -> PathBuf {
    data.join(format!("{name}.token"))
}

fn write_file(path: &Path, secret: &str) -> Result<(), FileError> {
    durable::replace(path, format!("{secret}\n").as_bytes(), durable::PRIVATE)
}

impl State {
    fn valid<'a>(&'a self, name: &'a str) -> impl Iterator<Item = (&'a String, &'a Stamped<Secret>)> {
        self.secrets.iter().filter(move |(_, secret)| secret.token.name == name && secret.is_valid())
    }

    /// The role of the token `name`.
    fn role(&self, name: &str) -> Result<String, Status> {
        let role = self.valid(name).next().map(|(_, secret)| secret.token.role.clone());
        role.or_else(|| FILED.iter().any(|role| role.name() == name).then(|| name.to_owned())).ok_or_else(|| {
            let valid = self.secrets.iter().filter(|(_, secret)| secret.is_valid());
            let names: std::collections::BTreeSet<_> = valid.map(|(_, secret)| secret.token.name.as_str()).collect();
            Status::not_found(format!("there is no token `{name}`; {}", suggest(name, names)))
        })
    }

    /// Ends the secrets of `name` that are `meant`, after a `grace`.
    fn end(&self, change: &mut Change, name: &str, grace: Duration, meant: impl Fn(&Secret) -> bool) {
        let end = if grace.is_zero() { ENDED } else { Moment::now().unix_ms + millis(grace) };
        for (key, secret) in self.valid(name).filter(|(_, secret)| meant(secret)) {
            let mut secret = Secret::clone(secret);
            secret.token.ends_unix_ms = Some(secret.token.ends_unix_ms.map_or(end, |earlier| earlier.min(end)));
            self.secrets.put(change, key, &secret);
        }
    }

    fn add(&self, change: &mut Change, secret: &str, (name, role): (&str, &str), home: &str) -> Result<(), Status> {
        if self
            .valid(name)
            .filter(|(key, _)| !change.writes.contains_key(&super::records::key_of(self.secrets.name, key)))
            .count()
            >= MAX_OF_A_NAME
        {
            let advice = format!("`rcode token rotate {name}` ends them");
            return Err(Status::resource_exhausted(format!(
                "token {name} has its limit of {MAX_OF_A_NAME} secrets; {advice}"
            )));
        }
        if self.secrets.iter().len() >= MAX_SECRETS {
            let ended = self.secrets.iter().filter(|(_, secret)| !secret.is_valid());
            let (oldest, _) = ended.min_by_key(|(_, secret)| secret.token.issued_unix_ms).ok_or_else(|| {
                Status::resource_exhausted(format!("the broker has its limit of {MAX_SECRETS} tokens; revoke some"))
            })?;
            self.secrets.delete(change, oldest);
        }
        let key = hash(secret);
        let (name, role, fingerprint) = (name.to_owned(), role.to_owned(), key[..8].to_owned());
        let token = v1::Token { name, role, fingerprint, issued_unix_ms: Moment::now().unix_ms, ends_unix_ms: None };
        self.secrets.put(change, &key, &Secret { token, home: home.to_owned() });
        Ok(())
    }
}

impl Catalog {
    /// Makes sure that each token file in `data` is there, and works. A file that someone has replaced or deleted ends
    /// the secret that it had. Returns what has to wait because the store is full.
    pub(crate) fn adopt_token_files(&mut self, data: &Path, act: &Act) -> Result<Vec<String>, FileError> {
        let home = self.home.clone();
        let mut waiting = Vec::new();
        for name in FILED.map(Role::name) {
            let path = file(data, name);
            let failed = |status: Status| FileError::new(&path, status.message());
            let found = path.exists().then(|| secret::read_token(&path)).transpose()?;
            let known = found.as_ref().and_then(|found| {
                self.state.read().secrets.get(&hash(found)).map(|secret| (secret.token.name.clone(), secret.is_valid()))
            });
            match &known {
                Some((other, _)) if other != name => {
                    let problem = format!("it is the same as {other}.token; delete it to get a new one");
                    return Err(FileError::new(&path, problem));
                }
                Some((_, true)) => continue,
                _ => {}
            }
            let mut adopted = self.store.check_room().map_err(Status::from);
            if adopted.is_ok() {
                let secret = match found.filter(|_| known.is_none()) {
                    Some(found) => found,
                    None => generate().map_err(failed).and_then(|new| write_file(&path, &new).map(|()| new))?,
                };
                adopted = self.change(|_, state, change| {
                    state.end(change, name, Duration::ZERO, |old| known.is_none() && old.home == home);
                    let what = format!("token {name} has a new secret, in {name}.token");
                    change.entries.push(act.entry(Kind::Token, "", what));
                    state.add(change, &secret, (name, name), &home)
                });
            }
            match adopted {
                Err(status) if matches!(StoreError::behind(&status), Some(StoreError::Full(_))) => {
                    waiting.push(format!(
                        "{name}.token is not taken up yet, so any secret that it had before still works: {}",
                        status.message()
                    ))
                }
                adopted => adopted.map_err(failed)?,
            }
        }
        Ok(waiting)
    }

    /// Stores that the graces which have run out are over, so that no clock brings them back.
    pub(crate) fn end_graces(&mut self) -> Result<(), Status> {
        let is_over = |secret: &Stamped<Secret>| secret.token.ends_unix_ms > Some(ENDED) && !secret.is_valid();
        let over: Vec<_> = self
            .state
            .read()
            .secrets
            .iter()
            .filter(|(_, secret)| is_over(secret))
            .map(|(key, _)| key.clone())
            .collect();
        self.change_each(&mut &over[..], String::len, |state, change, key| {
            if let Some(mut secret) = state.secrets.get(key).map(|secret| Secret::clone(secret)) {
                secret.token.ends_unix_ms = Some(ENDED);
                state.secrets.put(change, key, &secret);
            }
        })?;
        Ok(())
    }

    pub(crate) fn issue_token(
        &mut self,
        request: &v1::IssueTokenRequest,
        data: &Path,
        act: &Act,
    ) -> Result<String, Status> {
        let (v1::IssueTokenRequest { name, rotate, .. }, grace) = (request, Duration::from_millis(request.grace_ms));
        let is_filed = FILED.iter().any(|role| role.name() == name);
        let (secret, home) = (generate()?, if is_filed { self.home.clone() } else { String::new() });
        self.change(|_, state, change| {
            let (role, what) = match state.role(name) {
                Ok(role) if *rotate => {
                    state.end(change, name, grace, |_| true);
                    let end =
                        if grace.is_zero() { "has ended".to_owned() } else { format!("ends in {}", roughly(grace)) };
                    (role, format!("token {name} is rotated, and its old secret {end}"))
                }
                Ok(_) => {
                    return Err(Status::already_exists(format!(
                        "there is a token `{name}`; rotate it, or choose another name"
                    )));
                }
                Err(missing) if *rotate => return Err(missing),
                Err(_) if Role::parse(&request.role).is_none() => {
                    return Err(Status::invalid_argument(format!(
                        "the roles are {}",
                        Role::ALL.map(Role::name).join(", ")
                    )));
                }
                Err(_) => (request.role.clone(), format!("token {name} is made, with the role {}", request.role)),
            };
            change.entries.push(act.entry(Kind::Token, "", what));
            state.add(change, &secret, (name, &role), &home)
        })?;
        if let Some(error) = is_filed.then(|| write_file(&file(data, name), &secret).err()).flatten() {
            tracing::error!("{error}; it keeps the old secret");
        }
        Ok(secret)
    }

    pub(crate) fn revoke_token(&mut self, name: &str, act: &Act) -> Result<(), Status> {
        self.change(|_, state, change| {
            let is_admin = state.role(name)? == Role::Admin.name();
            let stays = |secret: &Secret| {
                let token = &secret.token;
                token.role == Role::Admin.name() && token.name != name && token.ends_unix_ms.is_none()
            };
            if is_admin && !state.secrets.iter().any(|(_, secret)| stays(secret)) {
                return Err(Status::failed_precondition("that is the last admin token; rotate it instead"));
            }
            state.end(change, name, Duration::ZERO, |_| true);
            change.entries.push(act.entry(Kind::Token, "", format!("token {name} is revoked")));
            Ok(())
        })
    }
}
