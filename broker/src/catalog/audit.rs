//! The audit log. It has three parts that each keep their newest entries, so that neither a large fleet nor a caller
//! who keeps being refused can push out what operators did.

use std::ops::Range;

use prost::Message;
use rcode_proto::v1::{self, AuditEntry};
use tonic::Status;

use super::{Act, Catalog, Change, State, records::Journal};
use crate::clock::Moment;

const PARTS: [&str; 3] = ["acts", "nodes", "calls"];
pub(super) const JOURNAL: &str = "counts";
/// Removed in one transaction beyond what it adds, after retention was lowered.
const CATCH_UP: u64 = 4;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Publish,
    Switch,
    Trial,
    Policy,
    Token,
    Trust,
    Backup,
    Assignment,
    Refusal,
}

impl Kind {
    /// In the order of the variants.
    const NAMES: [&str; 9] =
        ["publish", "switch", "trial", "policy", "token", "trust", "backup", "assignment", "refusal"];
}

impl Act {
    pub(crate) fn entry(&self, kind: Kind, environment: &str, what: String) -> AuditEntry {
        AuditEntry {
            unix_ms: Moment::now().unix_ms,
            kind: Kind::NAMES[kind as usize].to_owned(),
            who: self.who.clone(),
            environment: environment.to_owned(),
            what,
            why: self.why.clone(),
            times: 1,
            ..AuditEntry::default()
        }
    }
}

impl Journal {
    fn of(state: &State) -> Self {
        let mut journal = state.journal.get(JOURNAL).map(|journal| Self::clone(journal)).unwrap_or_default();
        [&mut journal.first, &mut journal.next].into_iter().for_each(|counts| counts.resize(PARTS.len(), 0));
        journal
    }
}

fn part(entry: &AuditEntry) -> usize {
    match (entry.nodes.is_empty(), entry.kind == Kind::NAMES[Kind::Refusal as usize]) {
        (true, false) => 0,
        (false, _) => 1,
        (true, true) => 2,
    }
}

fn key(part: usize, number: u64) -> String {
    format!("audit/{}/{number:020}", PARTS[part])
}

/// Adds the writes for the change's entries.
pub(super) fn enter(state: &State, change: &mut Change, retention: u64) {
    let mut journal = Journal::of(state);
    let mut removable = change.entries.len() as u64 + CATCH_UP;
    for entry in &mut change.entries {
        let part = part(entry);
        if journal.sequence == 0 {
            journal.began_unix_ms = entry.unix_ms;
        }
        journal.sequence += 1;
        entry.sequence = journal.sequence;
        change.writes.insert(key(part, journal.next[part]), Some(entry.encode_to_vec().into()));
        journal.next[part] += 1;
        while journal.next[part] - journal.first[part] > retention && removable > 0 {
            change.writes.insert(key(part, journal.first[part]), None);
            (journal.first[part], removable) = (journal.first[part] + 1, removable - 1);
        }
    }
    if !change.entries.is_empty() {
        journal.imported = journal.imported.max(change.imported);
        journal.latest_unix_ms = Moment::now().unix_ms;
        state.journal.put(change, JOURNAL, &journal);
    }
}

/// Whether an entry from a backup is from before this log began, and not in it yet.
pub(super) fn is_missing(state: &State, entry: &AuditEntry) -> bool {
    let journal = Journal::of(state);
    entry.unix_ms < journal.began_unix_ms && entry.sequence > journal.imported
}

/// What concerns nodes is logged where it happens.
pub(super) fn log(entry: &AuditEntry) {
    let why = if entry.why.is_empty() { String::new() } else { format!(": {}", entry.why) };
    match part(entry) {
        0 => tracing::info!("{} ({}{why})", entry.what, entry.who),
        2 => tracing::warn!("{} ({}{why})", entry.what, entry.who),
        _ => {}
    }
}

impl Catalog {
    /// Records `entries` that change nothing else in the store. Those that it could not are left.
    pub(crate) fn record(&mut self, entries: &mut Vec<AuditEntry>) -> Result<(), Status> {
        let mut rest = &entries[..];
        let outcome = self
            .change_each(&mut rest, Message::encoded_len, |_, change, entry| change.entries.push(entry.clone()))
            .map(drop);
        entries.drain(..entries.len() - rest.len());
        outcome
    }

    /// The entries of a part that are still there, each with its number.
    fn entries(&mut self, part: usize, numbers: Range<u64>) -> Result<Vec<(u64, AuditEntry)>, Status> {
        if numbers.is_empty() {
            return Ok(Vec::new());
        }
        let rows = self.store.range(&*key(part, numbers.start)..&*key(part, numbers.end), numbers.count())?;
        let decode =
            |(key, value): (String, _)| Some((key.rsplit('/').next()?.parse().ok()?, Message::decode(value).ok()?));
        Ok(rows.into_iter().filter_map(decode).collect())
    }

    pub(super) fn whole_log(&mut self) -> Result<Vec<AuditEntry>, Status> {
        const STEP: u64 = 10_000;
        let (Journal { first, next, .. }, mut log) = (Journal::of(&self.state.read()), Vec::new());
        for part in 0..PARTS.len() {
            for start in (first[part]..next[part]).step_by(STEP as usize) {
                log.extend(
                    self.entries(part, start..next[part].min(start + STEP))?.into_iter().map(|(_, entry)| entry),
                );
            }
        }
        log.sort_by_key(|entry| entry.sequence);
        Ok(log)
    }

    /// A page of `size` entries and `bytes` at most. Its token is the number in each part below which the next begins.
    pub(crate) fn list_audit(
        &mut self,
        request: &v1::ListAuditRequest,
        size: usize,
        mut bytes: usize,
    ) -> Result<v1::ListAuditResponse, Status> {
        let v1::ListAuditRequest { page_token, environment, kind, .. } = request;
        if !kind.is_empty() && !Kind::NAMES.contains(&kind.as_str()) {
            return Err(Status::invalid_argument(format!("the kinds of entry are {}", Kind::NAMES.join(", "))));
        }
        let Journal { first, next, .. } = Journal::of(&self.state.read());
        let mut below = match page_token.split('.').map(str::parse).collect::<Result<Vec<u64>, _>>() {
            _ if page_token.is_empty() => next,
            Ok(below) if below.len() == PARTS.len() => below.iter().zip(next).map(|(it, next)| next.min(*it)).collect(),
            _ => return Err(Status::invalid_argument("that page_token is not from this listing")),
        };
        let mut newest = Vec::new();
        for (part, below) in below.iter_mut().enumerate() {
            let start = below.saturating_sub(size as u64).max(first[part]);
            let entries = self.entries(part, start..*below)?;
            // Those that are damaged must not hold up the listing.
            *below = entries.last().map_or(start.min(*below), |(number, _)| number + 1);
            newest.extend(entries.into_iter().map(|(number, entry)| (entry, part, number)));
        }
        newest.sort_by_key(|(entry, ..)| std::cmp::Reverse(entry.sequence));
        let mut entries = Vec::new();
        for (entry, part, number) in newest.into_iter().take(size) {
            below[part] = number;
            if (kind.is_empty() || entry.kind == *kind) && (environment.is_empty() || entry.environment == *environment)
            {
                bytes = bytes.saturating_sub(entry.encoded_len());
                entries.push(entry);
            }
            if bytes == 0 {
                break;
            }
        }
        let has_more = below.iter().zip(&first).any(|(below, first)| below > first);
        let token = below.iter().filter(|_| has_more).map(u64::to_string).collect::<Vec<_>>().join(".");
        Ok(v1::ListAuditResponse { entries, next_page_token: token, expired: first.iter().sum() })
    }
}
