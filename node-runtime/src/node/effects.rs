//! Hands each of the member's effects to the part of the node that carries it out.

use std::time::Duration;

use super::{
    Node, NodeError,
    charter::{self, Charter},
};
use crate::{
    backbone::Input,
    member::Effect,
    spine::Spine,
    task::OrderId,
    toolset::{self, Ending, Exit, Purpose},
};

/// With more backbones than this stuck for good, the node gives up.
const HUNG_BACKBONES: usize = 8;

/// What a node does after an effect.
pub(super) enum Next {
    GoOn,
    Close,
    Crash(Duration),
}

impl Node {
    /// Recovery first, and the log after it.
    pub(super) async fn carry_out_all(&mut self, effects: Vec<Effect>) -> Result<Next, NodeError> {
        let (late, urgent): (Vec<_>, Vec<_>) = effects.into_iter().partition(Effect::can_wait);
        let is_sending =
            urgent.iter().any(|effect| !matches!(effect, Effect::Backbone(_) | Effect::Count(..) | Effect::History(_)));
        urgent.into_iter().try_for_each(|effect| self.carry_out(effect).map(drop))?;
        self.spine.flush();
        if is_sending && !late.is_empty() {
            // The links and the attendants are on this thread.
            tokio::task::yield_now().await;
        }
        let mut nexts = late.into_iter().map(|effect| self.carry_out(effect));
        nexts.find(|next| !matches!(next, Ok(Next::GoOn))).unwrap_or(Ok(Next::GoOn))
    }

    fn carry_out(&mut self, effect: Effect) -> Result<Next, NodeError> {
        match effect {
            Effect::Backbone(input) => self.spine.send(input),
            Effect::Start(task, run, told) => self.workshop.begin_run(&self.supervisor, task, run, told),
            Effect::Keeper(task, command) => self.supervisor.command(task, command, Ok(None)),
            Effect::Dismiss(task) => {
                self.supervisor.dismiss(task);
                self.workshop.unwire(task);
            }
            Effect::Tool(output) => {
                if let Some(input) = self.serve_toolset(output) {
                    self.member.hear_workshop(input, self.clock.now());
                    self.has_news = true;
                }
            }
            Effect::Send(way, envelope) => self.links.send(way, envelope),
            Effect::Note { text, warning: true } => tracing::warn!("{text}"),
            Effect::Note { text, warning: false } => tracing::info!("{text}"),
            Effect::Save(standing) => self.shelf.save(standing),
            Effect::Count(applet, counts) => self.arrears.counts.push((applet, counts)),
            Effect::History(news) => self.arrears.news.push(news),
            Effect::Examine(digest, file) => {
                let inputs = self.inputs.0.clone();
                self.shelf.examine(file, move |outcome| drop(inputs.blocking_send(Input::Examined(digest, outcome))));
            }
            Effect::Answer(digest, outcome) => {
                self.report();
                let answers = self.answers.clone();
                self.shelf.confirm(move |saved| drop(answers.try_send((digest, outcome.and(saved)))));
            }
            Effect::Revive(seed) => {
                let hung = std::mem::replace(&mut self.spine, Spine::start(*seed, self.clock)?).thread;
                self.hung.retain(|thread| !thread.is_finished());
                self.hung.push(hung);
                if self.hung.len() > HUNG_BACKBONES {
                    return Err(NodeError::new(
                        "the backbone keeps hanging; the node exits, and its tasks with it".to_owned(),
                    ));
                }
            }
            Effect::Exit => return Ok(Next::Close),
            Effect::Hang => self.spine.hang(),
            Effect::Drop(_) if self.member.host.is_closing() => {}
            Effect::Drop(absence) => return Ok(Next::Crash(absence)),
        }
        Ok(Next::GoOn)
    }

    /// Gives the toolset's next input, if that is known at once.
    fn serve_toolset(&mut self, output: toolset::Output) -> Option<toolset::Input> {
        use toolset::Output;
        match output {
            Output::Send(way, packet) => self.links.send_packet(way, packet),
            Output::Reply(client, reply) => self.workshop.reply(client, reply),
            Output::Line(task, line) => self.workshop.put_line(task, line),
            Output::Errand(purpose, errand) => self.workshop.run(purpose, errand),
            Output::Cell(asker, id, offer) => return self.workshop.access(asker, id, offer),
            Output::End(_, _) if self.member.host.is_closing() => {}
            Output::End(chore, Ending::Restart) => {
                let check =
                    charter::off_thread(self.reader.clone(), self.options.clone(), |it| Charter::read(it).map(drop));
                self.reboot_checks.spawn(async move { (chore, check.await) });
            }
            Output::End(_, ending) => self.end(ending),
            // The member has taken these.
            Output::Done(_) | Output::Failed(..) | Output::Strike(_) | Output::Note { .. } => {}
        }
        None
    }

    /// Goes on with a reboot, once the `check` has shown whether the node could start again.
    pub(super) fn reboot(&mut self, chore: OrderId, check: Result<(), NodeError>) {
        match check {
            _ if self.member.host.is_closing() => {}
            Ok(()) => self.end(Ending::Restart),
            Err(error) => {
                tracing::warn!("this node does not reboot, since it could not start again: {error}");
                let done = toolset::Input::Ran(Purpose::Chore(chore), Ok(Exit::default()));
                self.member.hear_workshop(done, self.clock.now());
            }
        }
    }

    fn end(&mut self, ending: Ending) {
        let verb = if ending == Ending::Restart { "rebooted" } else { "shut down" };
        tracing::info!("the script has this node {verb}; stopping the tasks");
        self.ending = ending;
        self.has_news = true;
        self.member.host.close(self.clock.now());
    }
}
