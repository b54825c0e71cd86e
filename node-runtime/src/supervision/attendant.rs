//! Passes one task's commands to its keeper and the keeper's events back, and replaces a keeper that has failed.

use std::{
    io::{self, PipeWriter},
    os::fd::AsFd,
    sync::Arc,
};

use rcode_ariel::{TaskId, code};
use tokio::sync::{mpsc, watch};

use super::{
    Family, Program, Wiring,
    family::Membership,
    host::{Command, Event},
    keeper_client::{KeeperClient, News},
    leftovers::Leftovers,
    messages::Charge,
    nursery_client::NurseryClient,
    output::LastLine,
};
use crate::{
    problems::{Problems, Topic},
    task::Failure,
};

/// A start has its wiring, unless that could not be made.
pub(super) type Order = (Command, io::Result<Option<Wiring>>);

/// What all the attendants of a node share.
pub(super) struct Shared {
    pub(super) nursery: Arc<NurseryClient>,
    pub(super) family: Family,
    pub(super) events: mpsc::Sender<(TaskId, Event)>,
    pub(super) problems: Problems,
}

pub(super) struct Attendant {
    pub(super) task: TaskId,
    pub(super) charge: Charge,
    pub(super) program: watch::Receiver<Program>,
    /// The mark of the task's processes.
    pub(super) mark: String,
    pub(super) errors: PipeWriter,
    pub(super) last_line: Arc<LastLine>,
    pub(super) shared: Arc<Shared>,
    pub(super) run: Run,
}

/// How far the last run has come, by the events that were passed on.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Run {
    Cleared,
    Begun,
    Ended,
}

type Keeper = (KeeperClient, Membership);

impl Attendant {
    pub(super) async fn attend(mut self, mut commands: mpsc::UnboundedReceiver<Order>) {
        // Made beforehand, so that a spare starts as quickly as a restart.
        let mut keeper = self.new_keeper().await.ok();
        loop {
            let outcome = tokio::select! {
                biased;
                Some(news) = async { Some(keeper.as_mut()?.0.next().await) } => match news {
                    Ok(news) => {
                        self.hear(news).await;
                        Ok(())
                    }
                    Err(error) => Err(error),
                },
                command = commands.recv() => match command {
                    Some(command) => self.pass_on(&mut keeper, command).await,
                    None => return,
                },
            };
            if let Err(error) = outcome {
                self.clear_up(keeper.take(), &error).await;
            }
        }
    }

    async fn new_keeper(&self) -> io::Result<Keeper> {
        let keeper = KeeperClient::new(&self.shared.nursery, &self.charge, self.errors.as_fd()).await?;
        let membership = self.shared.family.add(keeper.hello.keeper.pid, self.task);
        Ok((keeper, membership))
    }

    async fn pass_on(&mut self, keeper: &mut Option<Keeper>, (command, wiring): Order) -> io::Result<()> {
        if command == Command::Start {
            self.run = Run::Begun;
        }
        let program = self.program.has_changed().unwrap_or(false).then(|| self.program.borrow_and_update().clone());
        program.iter().for_each(|program| self.charge.program.clone_from(program));
        let (wiring, (keeper, _)) = match keeper {
            Some(keeper) => (wiring?, keeper),
            None => (wiring?, keeper.insert(self.new_keeper().await?)),
        };
        keeper.send(command, wiring, program).await
    }

    async fn hear(&mut self, news: News) {
        match news {
            News::Event(event) => self.report(event).await,
            News::Silent => self.set_problem(Some(format!("the keeper process of {} does not respond", self.task))),
            News::Answering => self.set_problem(None),
            News::Unkillable(pid) => self.report_unkillable(pid.cast_signed()),
        }
    }

    async fn report(&mut self, event: Event) {
        match event {
            Event::Started { .. } => {}
            Event::Ended(_) => self.run = Run::Ended,
            Event::Cleared => {
                self.run = Run::Cleared;
                self.last_line.end(&self.errors);
                self.set_problem(None);
            }
        }
        let _ = self.shared.events.send((self.task, event)).await;
    }

    /// The keeper is dead or given up, and its run ends with it.
    async fn clear_up(&mut self, keeper: Option<Keeper>, error: &io::Error) {
        if self.run == Run::Begun {
            let text = format!("its keeper process failed: {}", rcode_files::describe(error));
            self.report(Event::Ended(Failure { code: code::LOST, text })).await;
        }
        if let Some(hello) = keeper.map(|(keeper, _)| keeper.hello) {
            let mut leftovers = Leftovers::new(self.mark.clone(), Some(hello));
            while let Err(pid) = leftovers.clear().await {
                self.report_unkillable(pid);
            }
        }
        self.set_problem(None);
        if self.run == Run::Ended {
            self.report(Event::Cleared).await;
        }
    }

    fn report_unkillable(&self, pid: i32) {
        let task = self.task;
        self.set_problem(Some(format!(
            "process {pid} of {task} cannot be killed, and {task} cannot start until it is gone; it may wait for a disk or a mount, or be another user's"
        )));
    }

    fn set_problem(&self, problem: Option<String>) {
        self.shared.problems.set(Topic::Keeper(self.task), problem);
    }
}

impl Drop for Attendant {
    fn drop(&mut self) {
        self.set_problem(None);
    }
}
