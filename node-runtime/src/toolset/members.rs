//! Puts requests to this node's versions, replicas and variants, one at a time for each.
//!
//! A line has no number, so a member that owes one gets no further request until it has come. That is why a late answer
//! is never taken for the next.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use bytes::Bytes;
use rcode_ariel::{TaskId, code};
use rcode_sdk::wire::Reply;

use super::{
    desk::{Desk, Memo, Timer},
    interface::{Client, Output},
    parcel::{CallId, Lack},
};
use crate::{task::RunId, tom::Time};

/// Requests, and their bytes, that may wait for one member.
pub(super) const QUEUE: (usize, usize) = (4096, 64 << 20);
/// How much longer than its time-out a try of a retry block waits for the task to be restarted.
const RESTART: Duration = Duration::from_secs(10);

#[derive(Debug, Clone)]
pub(super) struct Job {
    pub(super) call: CallId,
    pub(super) tool: TaskId,
    pub(super) input: Bytes,
    pub(super) timeout: Duration,
    /// It waits for a task that has failed to run again.
    pub(super) is_patient: bool,
}

struct Turn {
    job: Job,
    number: u64,
    deadline: Time,
    /// When to look next: first half a time-out early, since a pause that ends at the deadline would not show then.
    due: Time,
    is_handed: bool,
    is_reprieved: bool,
}

#[derive(Default)]
struct Member {
    /// Each with the time at which it came.
    queue: VecDeque<(Job, Time)>,
    bytes: usize,
    turns: u64,
    turn: Option<Turn>,
    /// Since when no request could be put to it.
    blocked: Option<Time>,
    run: Run,
}

#[derive(Default)]
struct Run {
    id: RunId,
    uses_sdk: bool,
    /// Its clients that wait for a request.
    asking: VecDeque<Client>,
    has_answered: bool,
    /// It is still at a request whose time is up.
    is_overdue: bool,
}

#[derive(Default)]
pub(super) struct Members(BTreeMap<TaskId, Member>);

impl Members {
    pub(super) fn submit(&mut self, desk: &mut Desk<'_>, task: TaskId, job: Job) {
        let member = self.member(desk, task);
        if member.queue.len() >= QUEUE.0 || member.bytes >= QUEUE.1 {
            return member.conclude(desk, task, &job, Err(Lack::Swamped));
        }
        member.bytes += job.input.len();
        member.queue.push_back((job, desk.now));
        member.advance(desk, task);
    }

    /// A line on standard output, after a request; none if it is too long.
    pub(super) fn line(&mut self, desk: &mut Desk<'_>, task: TaskId, line: Option<Bytes>) {
        let member = self.member(desk, task);
        if !member.run.uses_sdk {
            member.answer(desk, task, None, line.ok_or(Lack::Oversized));
        }
    }

    pub(super) fn answer(&mut self, desk: &mut Desk<'_>, task: TaskId, number: u64, answer: Bytes) {
        let answer = Some(answer).filter(|answer| answer.len() <= rcode_sdk::MAX_MESSAGE_BYTES).ok_or(Lack::Oversized);
        self.member(desk, task).answer(desk, task, Some(number), answer);
    }

    /// The task waits for a request through the SDK.
    pub(super) fn ask(&mut self, desk: &mut Desk<'_>, task: TaskId, client: Client) {
        let member = self.member(desk, task);
        if !std::mem::replace(&mut member.run.uses_sdk, true) {
            // A request that came while it was starting went to its standard input.
            member.turn.iter_mut().for_each(|turn| turn.is_handed = false);
            desk.office.outputs.push(Output::Line(task, None));
        }
        member.run.is_overdue = false;
        member.run.asking.push_back(client);
        member.advance(desk, task);
    }

    pub(super) fn dismiss(&mut self, task: TaskId, client: Client) {
        self.0.entry(task).and_modify(|member| member.run.asking.retain(|asking| *asking != client));
    }

    /// Whether a request has been put to the task, and is not dealt with.
    pub(super) fn has_turn(&self, task: TaskId) -> bool {
        self.0.get(&task).is_some_and(|member| member.turn.is_some())
    }

    /// Whether the task may still be working on a request that was given up.
    pub(super) fn is_overdue(&self, task: TaskId) -> bool {
        self.0.get(&task).is_some_and(|member| member.run.is_overdue)
    }

    pub(super) fn review(&mut self, desk: &mut Desk<'_>, task: TaskId) {
        if self.0.contains_key(&task) {
            self.member(desk, task).advance(desk, task);
        }
    }

    pub(super) fn expire(&mut self, desk: &mut Desk<'_>, task: TaskId) {
        let member = self.member(desk, task);
        if let Some(turn) = member.turn.as_mut().filter(|turn| turn.due <= desk.now) {
            if desk.was_paused(turn.due, turn.job.timeout) && !std::mem::replace(&mut turn.is_reprieved, true) {
                turn.deadline = desk.now + turn.job.timeout;
                turn.due = turn.deadline;
            } else if turn.deadline > desk.now {
                turn.due = turn.deadline;
            } else if let Some(turn) = member.turn.take() {
                member.run.is_overdue = turn.is_handed || member.run.uses_sdk;
                let lack = if member.run.is_overdue { Lack::Late } else { Lack::LineBreak };
                member.conclude(desk, task, &turn.job, Err(lack));
            }
        }
        member.advance(desk, task);
    }

    /// A member, in its present run.
    fn member(&mut self, desk: &mut Desk<'_>, task: TaskId) -> &mut Member {
        let member = self.0.entry(task).or_default();
        let run = desk.host.run(task);
        let has_ended = run.is_none_or(|run| run.id != member.run.id || !run.has_processes);
        if let Some(turn) = member.turn.take_if(|_| has_ended) {
            member.conclude(desk, task, &turn.job, Err(Lack::Ended));
        }
        if has_ended {
            member.run = Run { id: run.map(|run| run.id).unwrap_or_default(), ..Run::default() };
        }
        member
    }
}

impl Member {
    fn answer(&mut self, desk: &mut Desk<'_>, task: TaskId, number: Option<u64>, answer: Result<Bytes, Lack>) {
        self.run.has_answered = true;
        self.run.is_overdue &= number.is_some_and(|number| number != self.turns);
        if let Some(turn) =
            self.turn.take_if(|turn| turn.is_handed && number.is_none_or(|number| number == turn.number))
        {
            self.conclude(desk, task, &turn.job, answer);
        }
        self.advance(desk, task);
    }

    fn conclude(&self, desk: &mut Desk<'_>, task: TaskId, job: &Job, answer: Result<Bytes, Lack>) {
        let (run, tool) = (self.run.id, job.tool);
        match answer {
            Err(Lack::Late) => {
                let hint = if self.run.has_answered || self.run.uses_sdk {
                    ""
                } else {
                    ", nor any before; does it flush its output?"
                };
                let text = format!("no answer for {tool} within {}{hint}", humantime::format_duration(job.timeout));
                desk.blame(task, run, code::LATE, text);
            }
            Err(Lack::Swamped) => {
                desk.blame(task, run, code::LATE, format!("{} requests for {tool} wait for it", self.queue.len()))
            }
            Err(Lack::Oversized) => {
                desk.blame(task, run, code::OUTVOTED, format!("its answer for {tool} has more than 1 MiB"))
            }
            _ => {}
        }
        let answer = answer.map(|answer| desk.office.lies.pass_on(task, job.call, answer));
        desk.office.memos.push_back(Memo::Served(task, run, job.call, answer));
    }

    /// Puts the next request if it can, gives up those that have waited too long, and sets the time-out.
    fn advance(&mut self, desk: &mut Desk<'_>, task: TaskId) {
        let run = desk.host.run(task);
        let since = run.and_then(|run| run.live_since);
        let grace = desk.office.layout.tasks.get(&task).map(|placement| placement.start_grace).unwrap_or_default();
        let starting_until =
            since.map(|since| since + grace).filter(|until| !self.run.has_answered && *until > desk.now);
        let mut wake = None;
        while self.turn.is_none()
            && let Some((job, came)) = self.queue.front()
        {
            let is_free = since.is_some() && (!self.run.is_overdue || !self.run.asking.is_empty());
            // While it is starting, it may yet turn out to use the SDK.
            let is_no_line = !self.run.uses_sdk && job.input.contains(&b'\n') && starting_until.is_none();
            let lack = match () {
                () if desk.ledger.is_isolated(task) => Some(Lack::Isolated),
                () if is_free => is_no_line.then_some(Lack::LineBreak),
                () if since.is_none() && !job.is_patient && !run.is_some_and(|run| run.is_coming) => {
                    Some(Lack::NotRunning)
                }
                () => {
                    let patience = job.timeout + if job.is_patient { RESTART } else { Duration::ZERO };
                    let deadline = (*self.blocked.get_or_insert(desk.now)).max(*came) + patience;
                    if deadline > desk.now {
                        wake = Some(deadline);
                        break;
                    }
                    Some(if since.is_some() { Lack::Late } else { Lack::NotRunning })
                }
            };
            let Some((job, _)) = self.queue.pop_front() else { break };
            self.bytes -= job.input.len();
            if let Some(lack) = lack {
                self.conclude(desk, task, &job, Err(lack));
                continue;
            }
            (self.turns, self.blocked) = (self.turns + 1, None);
            let deadline = (desk.now + job.timeout).max(starting_until.unwrap_or_default());
            let due = desk.now + (deadline - desk.now).saturating_sub(job.timeout / 2);
            self.turn = Some(Turn { job, number: self.turns, deadline, due, is_handed: false, is_reprieved: false });
        }
        if let Some(turn) = self.turn.as_mut().filter(|turn| !turn.is_handed) {
            if let Some(client) = self.run.asking.pop_front() {
                desk.reply(client, Ok(Reply::Request(turn.number, turn.job.input.clone())));
                turn.is_handed = true;
            } else if !self.run.uses_sdk && !turn.job.input.contains(&b'\n') {
                desk.office.outputs.push(Output::Line(task, Some(turn.job.input.clone())));
                turn.is_handed = true;
            }
        }
        match self.turn.as_ref().map(|turn| turn.due).or(wake) {
            Some(at) => desk.once(Timer::Serve(task), at - desk.now),
            None => desk.cancel(Timer::Serve(task)),
        }
    }
}

#[cfg(test)]
impl Members {
    pub(super) fn is_idle(&self) -> bool {
        self.0.values().all(|member| member.queue.is_empty() && member.bytes == 0 && member.turn.is_none())
    }
}
