//! What a node says of itself and of its peers.

use std::collections::BTreeMap;

use rcode_ariel::{
    NodeId, Record, State, TaskId,
    config::{Alpha, Scheme},
};
use rcode_proto::v1;

use crate::{
    backbone::{
        RoleName,
        ledger::{Kind, Ledger, Presence},
    },
    history::History,
    kit::Kit,
    member::Member,
    problems::Problems,
    task::{Condition, Observation},
    tom::Time,
};

/// Tasks that one problem names.
const NAMED: usize = 20;

pub(crate) struct Reporter {
    /// The app and the cluster.
    pub(crate) identity: v1::NodeStatus,
    pub(crate) problems: Problems,
    pub(crate) history: History,
}

impl Reporter {
    pub(crate) fn own(&self, member: &Member, now: Time) -> v1::NodeStatus {
        let ledger = &member.ledger;
        let mut problems = self.problems.list();
        if let Some((_, why)) = &member.standing.withdrawn {
            problems.push(why.clone());
        } else if let Some(in_force) =
            ledger.head().applet.as_ref().filter(|in_force| member.standing.id() != Some(&in_force.id))
        {
            problems.push(format!("the cluster runs {}, which this node has not accepted", in_force.id));
        }
        problems.extend(misnamed(member));
        if member.role == RoleName::Manager {
            problems.extend(delays(ledger));
            problems.extend(member.toolset.kit().into_iter().flat_map(|kit| short_of_voters(kit, ledger)));
        }
        problems.extend(
            member.toolset.full_mailboxes().take(NAMED).map(|task| format!("the mailbox of task {} is full", task.0)),
        );
        problems.extend(held_elsewhere(member).take(NAMED));
        if member.host.is_closing() {
            problems.push("it is stopping its tasks, and will then exit".to_owned());
        } else if member.host.is_fenced() {
            problems.push("it has no lease from a majority of the nodes, so its tasks do not run".to_owned());
        }
        let tasks = member.host.observations().map(|(task, observation)| {
            let mut status = self.task(member, task, Some(observation));
            if (member.host.is_fenced() || member.host.is_closing()) && status.state == "starting" {
                status.state = "stopped".to_owned();
            }
            if status.state == "running" && member.toolset.is_stopping(task) {
                status.state = "stopping".to_owned();
            }
            let seen = ledger.tasks().get(&task).and_then(|entry| entry.seen.as_ref());
            let credited =
                seen.filter(|seen| seen.run.incarnation == observation.run.incarnation).map(|seen| seen.good);
            let since = credited.map_or(0, |credited| member.host.good_by(task, now).saturating_sub(credited));
            status.score_now = (status.score * alpha(member, task).factor.powf(since as f64) * 100.0).round() / 100.0;
            v1::TaskStatus { mailbox: member.toolset.mail_waiting(task) as u32, ..status }
        });
        let watchdogs = member.toolset.watchdogs().map(|(placed, period, state)| {
            let (id, record) = (placed.declared.id, |id| Some(&ledger.tasks().get(id)?.record));
            let watches = placed.declared.watches;
            if period > placed.period() && !watches.is_some_and(|task| member.toolset.has_own_period(task)) {
                problems.push(format!(
                    "watchdog {} allows {} until its task restarts, since the task was told that at its start and beats no faster",
                    id.0,
                    humantime::format_duration(period)
                ));
            }
            v1::WatchdogStatus {
                id: id.0,
                watches: watches.map(|task| task.0),
                period_micros: period.as_micros() as u64,
                state: state.to_owned(),
                pending: record(&placed.declared.id).filter(|_| placed.has_record).into_iter().flat_map(Record::pending).collect(),
            }
        });
        let watchdogs = watchdogs.collect();
        let role = match member.role {
            RoleName::Manager => "manager",
            RoleName::Assistant => "assistant",
            RoleName::Electing => "electing",
        };
        let down = ledger.nodes().iter().filter(|(_, entry)| entry.presence == Presence::Down);
        let down = down.filter(|_| member.role == RoleName::Manager);
        v1::NodeStatus {
            applet: member.standing.id().map(Into::into),
            tasks: tasks.collect(),
            watchdogs,
            problems,
            down: down.map(|(node, _)| node.0).collect(),
            counters: Some(member.counters.report(self.history.dropped())),
            ..self.node(member, member.me, role)
        }
    }

    /// This node, then the others as its copy of the ledger has them.
    pub(crate) fn cluster(&self, member: &Member, now: Time) -> v1::ClusterStatus {
        let ledger = &member.ledger;
        let others = ledger.nodes().iter().filter(|(node, _)| **node != member.me).map(|(node, entry)| {
            let role = match entry.presence {
                // Without a manager, the copy is only what was last so.
                _ if member.role == RoleName::Electing => "unknown",
                Presence::Up if ledger.version().epoch.manager == Some(*node) => "manager",
                Presence::Up => "assistant",
                Presence::Down => "down",
                Presence::Absent => "absent",
            };
            let known = matches!(role, "manager" | "assistant");
            let hosted =
                ledger.tasks().iter().filter(|(_, task)| task.host == Some(*node) && task.kind == Kind::Process);
            let tasks = hosted.map(|(id, task)| self.task(member, *id, task.seen.as_ref().filter(|_| known)));
            v1::NodeStatus {
                applet: entry.holds.as_ref().map(Into::into),
                tasks: tasks.collect(),
                ..self.node(member, *node, role)
            }
        });
        v1::ClusterStatus { nodes: [self.own(member, now)].into_iter().chain(others).collect() }
    }

    fn node(&self, member: &Member, node: NodeId, role: &str) -> v1::NodeStatus {
        v1::NodeStatus {
            id: node.0,
            environment: member.terms.site.environment.clone(),
            role: role.to_owned(),
            epoch: member.ledger.version().epoch.number,
            ..self.identity.clone()
        }
    }

    fn task(&self, member: &Member, task: TaskId, observation: Option<&Observation>) -> v1::TaskStatus {
        let ledger = &member.ledger;
        let (entry, blank) = (ledger.tasks().get(&task), Record::default());
        let record = entry.map_or(&blank, |entry| &entry.record);
        let state = match (observation.map(|observation| observation.condition), record.state()) {
            (None | Some(Condition::Off), State::Waiting) => "waiting",
            (None | Some(Condition::Off), State::Stopped) | (Some(Condition::Finished), _) => "stopped",
            (None, State::Running) => "unknown",
            (Some(Condition::Off | Condition::Starting), _) => "starting",
            (Some(Condition::Running), State::Waiting) if entry.is_some_and(|entry| entry.standby) => "waiting",
            (Some(Condition::Running), _) => "running",
            (Some(Condition::Stopping), _) => "stopping",
            (Some(Condition::Failed), _) => "failed",
        };
        // The node knows of a crash before any manager does, and of those of a spare on standby.
        let counted = entry.map(|entry| &entry.last_error).filter(|text| !text.is_empty() && state != "failed");
        let last_error = counted.or(observation.and_then(|it| Some(&it.last_failure.as_ref()?.text)));
        v1::TaskStatus {
            id: task.0,
            name: member.terms.layout.task_names.get(&task).cloned().unwrap_or_default(),
            state: state.to_owned(),
            pid: observation.and_then(|observation| observation.pid),
            restarts: record.restarts(),
            errors: record.errors(),
            pending: record.pending().collect(),
            isolated: ledger.is_isolated(task),
            phase: record.phase(),
            score: record.score(),
            mailbox: 0,
            score_now: record.score(),
            threshold: alpha(member, task).threshold,
            last_error: last_error.cloned().unwrap_or_default(),
        }
    }
}

fn alpha(member: &Member, task: TaskId) -> Alpha {
    member.standing.applet.as_ref().map_or_else(Alpha::default, |applet| applet.program.alpha(task))
}

fn misnamed(member: &Member) -> Option<String> {
    let applet = member.standing.applet.as_ref()?;
    let reason = member.terms.check_names(&applet.program).err()?.reason;
    Some(format!("{} stays in force, but may act on the wrong task: {reason}; correct one of them", applet.id))
}

/// The tasks that this node's file puts here, and that another node has not given up.
fn held_elsewhere(member: &Member) -> impl Iterator<Item = String> {
    member.terms.layout.hosted_on(member.me).filter_map(|(task, _)| {
        let entry = member.ledger.tasks().get(&task).filter(|entry| entry.kind == Kind::Process)?;
        let host = entry.host.filter(|host| *host != member.me && member.ledger.is_up(*host))?;
        Some(format!(
            "task {} starts here once node {} has stopped it; reload that node with this file",
            task.0, host.0
        ))
    })
}

/// What recovery is waiting for. A broker may still hold a lost node's last word, so those are named too.
fn delays(ledger: &Ledger) -> Vec<String> {
    let pause = ledger.head().pause.map(|pause| {
        format!("a recovery run is in a PAUSE of {} s, and other errors and swaps wait for it", pause.seconds)
    });
    let missing = ledger.nodes().keys().filter(|node| !ledger.is_up(**node));
    let mut stranded: BTreeMap<NodeId, Vec<String>> = missing.map(|node| (*node, Vec::new())).collect();
    for (task, entry) in
        ledger.tasks().iter().filter(|(_, entry)| entry.kind == Kind::Process && entry.record.state() == State::Running)
    {
        if let Some(host) = entry.host.filter(|host| !ledger.is_up(*host)) {
            stranded.entry(host).or_default().push(task.0.to_string());
        }
    }
    let stranded = stranded.into_iter().map(|(node, tasks)| {
        let waiting = if tasks.is_empty() { "" } else { ", and these tasks wait for it: " };
        let more = if tasks.len() > NAMED { ", ..." } else { "" };
        format!("node {} is not up{waiting}{}{more}", node.0, tasks[..tasks.len().min(NAMED)].join(", "))
    });
    pause.into_iter().chain(stranded).collect()
}

/// The redundant tasks that cannot answer, whatever their members say.
fn short_of_voters(kit: &Kit, ledger: &Ledger) -> Vec<String> {
    let short = kit.redundant.values().filter_map(|tool| {
        let seated =
            tool.members.iter().filter_map(|it| ledger.tasks().get(&it.task).filter(|_| !ledger.is_isolated(it.task)));
        let seated: Vec<_> = seated.filter(|entry| entry.record.state() == State::Running).collect();
        let able = seated
            .iter()
            .filter(|entry| !entry.record.dead() && entry.host.is_some_and(|host| ledger.is_up(host)))
            .count();
        let needed = match tool.scheme {
            Scheme::NVersion | Scheme::Active => tool.strength().max(seated.len()) / 2 + 1,
            _ => 1,
        };
        (able < needed).then(|| format!("task {} needs {needed} of its members to answer, and has {able}", tool.id.0))
    });
    short.take(NAMED).collect()
}
