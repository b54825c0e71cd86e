//! Faults that an operator or an `INJECT` asks for. The node of the victim injects each, if its own file allows that.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use rcode_ariel::{NodeId, config::Declaration};
use rcode_sdk::{Error, ErrorKind, wire::Reply};

use super::{
    desk::{Desk, Timer},
    fault::{ABSENCE, Fault},
    interface::{Client, Output, Strike},
    parcel::{Parcel, Ticket},
};

/// How long a client waits for another node.
const PATIENCE: Duration = Duration::from_secs(3);
/// A node that is to be dropped waits this long for its peers to know why; then this long for its answer to get out.
const WARNING: Duration = Duration::from_secs(1);
const LAST_WORD: Duration = Duration::from_millis(100);
/// An `INJECT` that is due before the node has a role looks again this soon.
const NO_ROLE: Duration = Duration::from_millis(50);

/// This node is about to be dropped.
struct Doom {
    absence: Duration,
    /// The peers that have yet to confirm that they know; none once it waits no longer.
    unaware: Option<BTreeSet<NodeId>>,
    asker: Option<(NodeId, Ticket)>,
}

#[derive(Default)]
pub(super) struct Injections {
    /// This node's clients that wait, each for that node. The control socket bounds them.
    asking: BTreeMap<Ticket, (Client, NodeId)>,
    doom: Option<Doom>,
}

fn check_allowed(desk: &Desk<'_>) -> Result<(), String> {
    let advice = "set `allow_injection = true` in its cluster file, and reload it with SIGHUP";
    let refusal = || format!("node {} does not allow fault injection; {advice}", desk.me().0);
    desk.office.layout.allows_injection.then_some(()).ok_or_else(refusal)
}

/// The node that is to inject `fault`.
fn locate(desk: &Desk<'_>, fault: Fault) -> Result<NodeId, String> {
    let layout = &desk.office.layout;
    let node = match fault {
        Fault::Crash(task) | Fault::Hang(task, _) | Fault::Falsify(task, _) => {
            let listed = layout
                .host_of(task)
                .ok_or_else(|| format!("the cluster file has no task {}; name one that `rcode status` shows, and of a redundant task a member", task.0))?;
            desk.ledger.tasks().get(&task).and_then(|entry| entry.host).unwrap_or(listed)
        }
        Fault::Backbone(node) | Fault::Drop(node, _) if layout.nodes.contains(&node) => node,
        Fault::Backbone(node) | Fault::Drop(node, _) => {
            return Err(format!("the cluster file has no node {}; see `rcode status`", node.0));
        }
    };
    desk.is_up(node).then_some(node).ok_or_else(|| format!("node {} is not up; try again when it is", node.0))
}

impl Injections {
    /// `rcode inject` on this node.
    pub(super) fn ask(&mut self, desk: &mut Desk<'_>, client: Client, fault: Fault) {
        let ticket = desk.ticket();
        match check_allowed(desk).and_then(|()| locate(desk, fault)) {
            Ok(node) => {
                self.asking.insert(ticket, (client, node));
                desk.once(Timer::Injection(ticket), PATIENCE);
                desk.send(node, Parcel::Inject { ticket, fault });
            }
            Err(why) => desk.reply(client, Err(Error::new(ErrorKind::Invalid, why))),
        }
    }

    /// The victim's node has answered; or without an `outcome`, has not in time.
    pub(super) fn answered(&mut self, desk: &mut Desk<'_>, ticket: Ticket, outcome: Option<Result<String, String>>) {
        let Some((client, node)) = self.asking.remove(&ticket) else { return };
        desk.cancel(Timer::Injection(ticket));
        let silence =
            || Err(format!("node {} does not answer, so the fault may yet be injected; see `rcode status`", node.0));
        let reply = outcome.unwrap_or_else(silence).map(|done| Reply::Bytes(done.into()));
        desk.reply(client, reply.map_err(|why| Error::new(ErrorKind::Invalid, why)));
    }

    /// Injects a fault on this node, and tells the `asker`, or else the log, what came of it.
    pub(super) fn inject(&mut self, desk: &mut Desk<'_>, fault: Fault, asker: Option<(NodeId, Ticket)>) {
        let outcome = check_allowed(desk).and_then(|()| self.strike(desk, fault, asker));
        match (&outcome, asker) {
            (Ok(done), _) => desk.warn(format!("injected fault: {done}")),
            (Err(why), None) => desk.warn(format!("an INJECT is passed over: {why}")),
            _ => {}
        }
        match asker {
            _ if matches!(fault, Fault::Drop(..)) && outcome.is_ok() => self.warned(desk, desk.me()),
            Some((node, ticket)) => drop(desk.send(node, Parcel::Injected { ticket, outcome })),
            None => {}
        }
    }

    fn strike(&mut self, desk: &mut Desk<'_>, fault: Fault, asker: Option<(NodeId, Ticket)>) -> Result<String, String> {
        let (me, now) = (desk.me(), desk.now);
        if self.doom.is_some() || desk.host.is_closing() {
            return Err(format!("node {} is about to end; try again when it is back", me.0));
        }
        let idle = |task| format!("{task} is not running; see `rcode status`");
        match fault {
            Fault::Crash(task) => {
                desk.host.crash(task).map(|pid| format!("{task}, pid {pid}, is killed")).ok_or_else(|| idle(task))
            }
            Fault::Hang(task, time) => {
                let pid = desk.host.freeze(task, true, now).ok_or_else(|| idle(task))?;
                desk.cancel(Timer::Thaw(task));
                time.into_iter().for_each(|time| desk.once(Timer::Thaw(task), time));
                let until = time.map_or("until it is stopped or restarted".to_owned(), |it| {
                    format!("for {}", humantime::format_duration(it))
                });
                Ok(format!("{task}, pid {pid}, hangs {until}"))
            }
            Fault::Falsify(task, times) => {
                let mut tools = desk.office.kit.iter().flat_map(|kit| kit.redundant.values());
                if !tools.any(|tool| tool.members.iter().any(|member| member.task == task)) {
                    return Err(format!(
                        "{task} is no member of a redundant task of the applet in force, so it gives no answers"
                    ));
                }
                desk.office.lies.due.insert(task, times);
                Ok(match times {
                    1 => format!("the next answer of {task} will be wrong"),
                    _ => format!("the next {times} answers of {task} will be wrong"),
                })
            }
            Fault::Backbone(_) => {
                desk.office.outputs.push(Output::Strike(Strike::Backbone));
                Ok(format!("the backbone of node {} hangs until its guard revives it", me.0))
            }
            Fault::Drop(_, absence) => {
                // Any of them may be the manager that finds this node gone.
                let peers: BTreeSet<_> =
                    desk.office.layout.nodes.iter().copied().filter(|it| *it != me && desk.is_up(*it)).collect();
                let incarnation = desk.office.incarnation;
                peers.iter().for_each(|peer| _ = desk.send(*peer, Parcel::Doomed(incarnation)));
                self.doom = Some(Doom { absence, unaware: Some(peers), asker });
                desk.once(Timer::Doom, WARNING);
                Ok(dropped(me, absence))
            }
        }
    }

    /// `peer` knows that this node is about to be dropped.
    pub(super) fn warned(&mut self, desk: &mut Desk<'_>, peer: NodeId) {
        let Some(unaware) = self.doom.as_mut().and_then(|doom| doom.unaware.as_mut()) else { return };
        unaware.remove(&peer);
        if unaware.is_empty() {
            self.advance_doom(desk);
        }
    }

    /// On [`Timer::Doom`].
    pub(super) fn advance_doom(&mut self, desk: &mut Desk<'_>) {
        let Some(doom) = &mut self.doom else { return };
        if doom.unaware.take().is_none() {
            return desk.office.outputs.push(Output::Strike(Strike::Drop(doom.absence)));
        }
        if let Some((node, ticket)) = doom.asker {
            desk.send(node, Parcel::Injected { ticket, outcome: Ok(dropped(desk.me(), doom.absence)) });
        }
        desk.once(Timer::Doom, LAST_WORD);
    }

    /// An applet has come into force, or gone out of it. One that a node starts from is not new to it, so a node that
    /// an `INJECT` has dropped is not dropped again when it is back.
    pub(super) fn arm(desk: &mut Desk<'_>) {
        desk.office.tom.delete_all(|timer| matches!(timer, Timer::Inject(_)));
        let Some(kit) = desk.office.kit.clone() else { return };
        for (index, declaration) in kit.program.declarations().iter().enumerate() {
            match *declaration {
                Declaration::Injection { node, after, .. } if node == desk.me() => {
                    desk.once(Timer::Inject(index), after.into())
                }
                _ => {}
            }
        }
    }

    /// The `INJECT` at this place among the declarations is due.
    pub(super) fn expire(&mut self, desk: &mut Desk<'_>, index: usize) {
        let declared = desk.office.kit.as_ref().and_then(|kit| kit.program.declarations().get(index));
        let Some(&Declaration::Injection { manager, whole_node, node, .. }) = declared else { return };
        if desk.check_joined().is_err() {
            desk.once(Timer::Inject(index), NO_ROLE);
        } else if manager != (desk.ledger.version().epoch.manager == Some(node)) {
            let (fault, role) = if manager { ("MFAULT", "an assistant") } else { ("BFAULT", "the manager") };
            desk.warn(format!("an INJECT {fault} is passed over: this node is {role}"));
        } else {
            self.inject(desk, if whole_node { Fault::Drop(node, ABSENCE) } else { Fault::Backbone(node) }, None);
        }
    }
}

fn dropped(node: NodeId, absence: Duration) -> String {
    format!("node {} crashes with its tasks, and is back in {}", node.0, humantime::format_duration(absence))
}
