//! Killing what is left of a run whose keeper is dead or stuck.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    fs,
    sync::Arc,
    time::{Duration, Instant},
};

use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use sha2::{Digest, Sha256};
use tokio::sync::Mutex;

use super::{
    messages::Hello,
    processes::{self, Identity, Process, State, off_thread},
};

/// The variable that marks every process of a node's programs, unless one clears its environment.
pub(crate) const MARK: &str = "RCODE_OWNER";

/// The second mark of the processes whose [`MARK`] begins like this one, up to its first `/`: their limit on file locks.
///
/// Servers such as nginx write their title over their environment. This limit is inherited too, Linux does not enforce
/// it, and no program touches it.
fn limit_mark(mark: &str) -> u64 {
    let owner = Sha256::digest(mark.split('/').next().unwrap_or(mark));
    owner[..7].iter().fold(1, |number, byte| number << 8 | u64::from(*byte))
}

/// Gives this keeper, and so all that it starts, the second mark. Under a lower hard limit they have only the first.
pub(super) fn set_limit_mark(mark: &str) {
    let _ = setrlimit(Resource::Locks, Rlimit { current: Some(limit_mark(mark)), ..getrlimit(Resource::Locks) });
}

fn read_limit_mark(pid: i32) -> Option<u64> {
    let limits = fs::read_to_string(format!("/proc/{pid}/limits")).ok()?;
    limits.lines().find_map(|line| line.strip_prefix("Max file locks"))?.split_whitespace().next()?.parse().ok()
}

/// A process that has outlived SIGKILL for this long is reported.
const PATIENCE: Duration = Duration::from_secs(5);
/// The first pause between two scans, which doubles, and the longest.
const PAUSE: (Duration, Duration) = (Duration::from_millis(2), Duration::from_secs(1));

/// The living processes of the machine, by what they are looked up by.
#[derive(Default)]
struct Table {
    by_parent: HashMap<i32, Vec<Process>>,
    by_session: HashMap<i32, Vec<Process>>,
    by_identity: HashMap<Identity, Process>,
    /// The sessions in which each mark occurs, except the node's own.
    marks: BTreeMap<Vec<u8>, HashSet<i32>>,
    /// The same processes, by their second mark.
    by_limit_mark: HashMap<u64, Vec<Process>>,
}

impl Table {
    fn read() -> Self {
        let (mut table, prefix) = (Self::default(), format!("{MARK}="));
        let own_session = Process::read(std::process::id().cast_signed()).map(|me| me.session);
        for process in processes::all().into_iter().filter(|process| process.state != State::Zombie) {
            table.by_parent.entry(process.parent).or_default().push(process);
            table.by_identity.insert(process.id, process);
            if Some(process.session) != own_session && process.session != 0 {
                table.by_session.entry(process.session).or_default().push(process);
                if let Some(mark) = read_limit_mark(process.id.pid) {
                    table.by_limit_mark.entry(mark).or_default().push(process);
                }
                let environment = fs::read(format!("/proc/{}/environ", process.id.pid)).unwrap_or_default();
                for mark in environment.split(|byte| *byte == 0).filter_map(|it| it.strip_prefix(prefix.as_bytes())) {
                    table.marks.entry(mark.to_vec()).or_default().insert(process.session);
                }
            }
        }
        table
    }

    /// One that is read from now on. All who wait share it, so that many dead keepers cost as much as one.
    async fn fresh() -> Arc<Self> {
        static LAST: Mutex<Option<(Instant, Arc<Table>)>> = Mutex::const_new(None);
        let (asked, mut last) = (Instant::now(), LAST.lock().await);
        if let Some((_, table)) = last.as_ref().filter(|(began, _)| *began > asked) {
            return Arc::clone(table);
        }
        let began = Instant::now();
        let table = Arc::new(tokio::task::spawn_blocking(Self::read).await.unwrap_or_default());
        Arc::clone(&last.insert((began, table)).1)
    }

    fn children(&self, pid: i32) -> impl Iterator<Item = &Process> {
        self.by_parent.get(&pid).into_iter().flatten()
    }
}

/// The search for one run's processes, or for those of all the runs of an earlier node.
#[derive(Clone)]
pub(super) struct Leftovers {
    /// What their marks start with.
    mark: String,
    keeper: Option<Hello>,
    killed: HashSet<Identity>,
}

impl Leftovers {
    pub(super) fn new(mark: String, keeper: Option<Hello>) -> Self {
        Self { mark, keeper, killed: HashSet::new() }
    }

    pub(super) fn killed(&self) -> usize {
        self.killed.len()
    }

    /// Kills them all. If it gives the pid of one that will not die, it may be called again.
    pub(super) async fn clear(&mut self) -> Result<(), i32> {
        let (began, mut pause, mut empty_scans) = (Instant::now(), PAUSE.0, 0);
        // A scan is not of one moment, so one alone may miss a process that has just changed its parent.
        while empty_scans < 2 {
            let (table, search) = (Table::fresh().await, self.clone());
            let found = off_thread(move || search.kill_in(&table)).await.unwrap_or_default();
            let survivor = found.iter().find(|process| self.killed.contains(process)).copied();
            self.killed.extend(&found);
            match survivor {
                _ if found.is_empty() => empty_scans += 1,
                Some(stuck) if began.elapsed() > PATIENCE => return Err(stuck.pid),
                _ => {
                    tokio::time::sleep(pause).await;
                    (pause, empty_scans) = ((pause * 2).min(PAUSE.1), 0);
                }
            }
        }
        Ok(())
    }

    fn kill_in(&self, table: &Table) -> Vec<Identity> {
        let mark = self.mark.as_bytes();
        let marks = table.marks.range(mark.to_vec()..).take_while(|(found, _)| found.starts_with(mark));
        let marked = marks.flat_map(|(_, sessions)| sessions).filter_map(|session| table.by_session.get(session));
        // The second mark is the same for all the runs of a node.
        let limited = table.by_limit_mark.get(&limit_mark(&self.mark)).filter(|_| self.keeper.is_none());
        let marked = marked.chain(limited);
        // A dying process loses its environment before it is gone.
        let known = self.killed.iter().chain(self.keeper.iter().map(|hello| &hello.keeper));
        // A dead keeper's children go to the nursery, whose other children are keepers, in its own session.
        let nursery = self.keeper.and_then(|hello| table.by_identity.get(&hello.nursery));
        let adopted =
            nursery.into_iter().flat_map(|it| table.children(it.id.pid).filter(|child| child.session != it.session));
        let mut seen = HashSet::new();
        let roots = marked.flatten().chain(known.filter_map(|id| table.by_identity.get(id))).chain(adopted);
        let roots = roots.filter(|process| seen.insert(process.id)).copied().collect();
        let children = |pid| table.children(pid).filter(|process| seen.insert(process.id)).copied().collect();
        let found = Vec::from_iter(processes::with_descendants(roots, children).iter().map(|process| process.id));
        found.iter().for_each(|process| process.signal(Signal::KILL));
        found
    }
}
