//! Declarations of the system: includes, nodes, tasks, groups, roles, time-outs and alpha-count.

use std::ops::RangeInclusive;

use super::{
    ast::Sort,
    lexer::Kind,
    parser::{Parsed, Parser},
};
use crate::{
    GroupId, NodeId, TaskId,
    config::{Alpha, BackboneTimer, Declaration, DefaultAction},
    diagnostic::{Diagnostic, Span},
};

/// The words that open a declaration, as they are suggested.
pub(super) const OPENERS: &[&str] = &[
    "INCLUDE",
    "NPROCS",
    "NUMTASKS",
    "DEFINE",
    "TASK",
    "LOGICAL",
    "GROUP",
    "ALPHACOUNT",
    "WATCHDOG",
    "N-VERSION",
    "REPLICATED",
    "RETRY",
    "CONSENSUS",
    "STABLE",
    "DISTRIBUTED",
    "BARRIER",
    "INJECT",
    "DA",
    "MIA_SEND_TIMEOUT",
    "MIA_RECV_TIMEOUT",
    "TAIA_SEND_TIMEOUT",
    "TAIA_RECV_TIMEOUT",
    "TEIF_TIMEOUT",
    "I'M_ALIVE_CLEAR_TIMEOUT",
    "I'M_ALIVE_SET_TIMEOUT",
    "REQUEST_DB_TIMEOUT",
    "REPLY_DB_TIMEOUT",
    "MID_TIMEOUT",
];

pub(super) const IS: &[&str] = &["IS", "ARE"];

/// The time-out that `word` names, in its long spelling or its short one, where `_B` marks the receiving side.
fn timer(word: &str) -> Option<BackboneTimer> {
    Some(match word.strip_suffix("TIMEOUT").unwrap_or(word) {
        "MIASEND" | "MIA" => BackboneTimer::MiaSend,
        "MIARECV" | "MIATIMEOUTB" => BackboneTimer::MiaRecv,
        "TAIASEND" | "TAIA" => BackboneTimer::TaiaSend,
        "TAIARECV" | "TAIATIMEOUTB" => BackboneTimer::TaiaRecv,
        "TEIF" => BackboneTimer::Teif,
        "IMALIVECLEAR" | "ALIVE" => BackboneTimer::AliveClear,
        "IMALIVESET" | "ALIVETIMEOUTB" => BackboneTimer::AliveSet,
        "REQUESTDB" => BackboneTimer::RequestDb,
        "REPLYDB" => BackboneTimer::ReplyDb,
        "MID" => BackboneTimer::Mid,
        _ => return None,
    })
}

impl Parser<'_> {
    pub(super) fn at_declaration(&self) -> bool {
        let word = self.word();
        let word = word.as_str();
        OPENERS.contains(&word) || matches!(word, "NVERSION" | "TASKS" | "CRB") || timer(word).is_some()
    }

    pub(super) fn declaration(&mut self) -> Parsed<()> {
        self.count_item()?;
        let (word, gaps, len) = (self.word(), self.gaps, self.script.declarations.len());
        let start = self.advance();
        let outcome = self.declaration_after(word.as_str(), start);
        if outcome.is_err() || gaps != self.gaps {
            self.script.declarations.truncate(len);
        }
        outcome?;
        if self.eat_symbol('.') || self.eat_symbol(',') { Ok(()) } else { self.end_statement() }
    }

    /// Adds a declaration that runs from `start` to here.
    pub(super) fn declare(&mut self, declaration: Declaration, start: Span) {
        self.script.declarations.push((declaration, start.to(self.last)));
    }

    fn declaration_after(&mut self, keyword: &str, start: Span) -> Parsed<()> {
        let declaration = match keyword {
            "INCLUDE" => {
                let name = self.text("a file name").inspect_err(|_| self.constants.incomplete = true)?;
                self.constants.include(&name, self.last, self.includes, self.out);
                return Ok(());
            }
            "DEFINE" => return self.roles(start),
            "TASK" | "TASKS" => return self.tasks(start),
            "WATCHDOG" => return self.watchdog(start),
            "NVERSION" | "REPLICATED" | "RETRY" | "CONSENSUS" | "CRB" => return self.redundant(keyword, start),
            "STABLE" | "DISTRIBUTED" => return self.memory(keyword == "STABLE", start),
            "BARRIER" => return self.barrier(start),
            "LOGICAL" | "GROUP" => self.group().inspect_err(|_| self.skip_members())?,
            "INJECT" => self.injection()?,
            "NPROCS" => {
                self.expect_symbol('=')?;
                Declaration::NodeCount(self.bounded("a number of nodes", 1..=u32::MAX)?)
            }
            "NUMTASKS" => {
                let node = self.node()?;
                self.expect_symbol('=')?;
                Declaration::TaskCount { node, count: self.bounded("a number of tasks", 0..=u32::MAX)? }
            }
            "DA" => {
                self.expect_symbol('=')?;
                let (restart, stop) = (DefaultAction::Restart, DefaultAction::Stop);
                let choices = [("RESTART", restart), ("KILL", stop), ("STOP", stop)];
                Declaration::DefaultAction(self.choose("`RESTART` or `KILL`", &choices)?)
            }
            _ => match timer(keyword) {
                Some(timer) => {
                    self.expect_symbol('=')?;
                    Declaration::Timeout { timer, after: self.time(false)? }
                }
                None => {
                    self.eat_sort(Sort::Task);
                    let task = if self.eat_symbol('*') { None } else { Some(self.task()?) };
                    Declaration::Alpha { task, alpha: self.alpha()? }
                }
            },
        };
        self.declare(declaration, start);
        Ok(())
    }

    /// `END`, with or without one of `keywords`. A keyword on the next line opens the next declaration.
    pub(super) fn eat_end(&mut self, keywords: &[&str]) -> bool {
        let word = self.word();
        let ends = word.as_str().strip_prefix("END").is_some_and(|rest| rest.is_empty() || keywords.contains(&rest));
        if ends {
            self.advance();
            while !self.token.starts_line && self.eat(keywords) {}
        }
        ends
    }

    /// ` = "name"`, if it follows.
    pub(super) fn given_name(&mut self) -> Parsed<Option<String>> {
        if self.eat_symbol('=') { self.text("a name").map(Some) } else { Ok(None) }
    }

    fn roles(&mut self, start: Span) -> Parsed<()> {
        let mut ranges = Vec::new();
        while ranges.is_empty() || self.eat_symbol(',') {
            self.count_item()?;
            self.eat_sort(Sort::Node);
            ranges.push(self.id_range()?);
        }
        if !self.eat(IS) {
            self.expect_symbol('=')?;
        }
        let assistants =
            ["ASSISTANT", "ASSISTANTS", "BACKUP", "BACKUPS", "AGENT", "AGENTS", "BACKUPAGENT", "BACKUPAGENTS"];
        let choices: Vec<_> = assistants.iter().map(|word| (*word, false)).chain([("MANAGER", true)]).collect();
        let manager = self.choose("`MANAGER` or `ASSISTANTS`", &choices)?;
        for node in ranges.into_iter().flatten() {
            self.declare(Declaration::Role { node: NodeId(node), manager }, start);
        }
        Ok(())
    }

    fn tasks(&mut self, start: Span) -> Parsed<()> {
        let (numbered, gaps) = (self.at_symbol('['), self.gaps);
        let ids = self.id_range()?;
        let name = self.given_name()?;
        // In a range, each name ends in its task's id.
        let name_of = |id: u32| name.as_ref().map(|name| if numbered { format!("{name}{id}") } else { name.clone() });
        for id in ids.clone() {
            if let Some(name) = name_of(id).filter(|_| gaps == self.gaps) {
                self.count_range(name.len() / 16, start)?;
                self.declare_name(&name, Sort::Task, id, start.to(self.last));
            }
        }
        self.expect(IS)?;
        if name.is_none() && self.eat(&["MBOX", "MBOXES", "MAILBOX", "MAILBOXES"]) {
            let mailboxes = self.matching_range(&ids, gaps)?;
            self.eat_symbol(',');
            self.expect(&["ALIAS", "ALIASES"])?;
            for ((task, mailbox), alias) in ids.clone().zip(mailboxes).zip(self.matching_range(&ids, gaps)?) {
                self.declare(Declaration::Alias { task: TaskId(task), mailbox, alias }, start);
            }
            return Ok(());
        }
        if self.at_sort() != Some(Sort::Node) {
            return Err(self.unexpected("`NODE`", &["NODE", "MBOX"]));
        }
        let node = self.node()?;
        // A comma at the end of the line may only close the declaration.
        let goes_on = |next: super::lexer::Token| !next.starts_line || next.word.as_str().starts_with("TASKID");
        let mut locals = None;
        if self.at("TASKID") || (self.at_symbol(',') && self.peek().kind != Kind::End && goes_on(self.peek())) {
            self.eat_symbol(',');
            self.expect(&["TASKID", "TASKIDS"])?;
            locals = Some(self.matching_range(&ids, gaps)?);
        }
        for id in ids {
            let local = locals.as_mut().and_then(Iterator::next);
            self.declare(Declaration::Task { id: TaskId(id), name: name_of(id), node, local }, start);
        }
        Ok(())
    }

    /// A range with one number for each of `ids`, unless a value has been missed since there were `gaps`.
    fn matching_range(&mut self, ids: &RangeInclusive<u32>, gaps: usize) -> Parsed<RangeInclusive<u32>> {
        let start = self.token.span;
        let range = self.id_range()?;
        let (tasks, numbers) = (ids.end() - ids.start() + 1, range.end() - range.start() + 1);
        if tasks != numbers && gaps == self.gaps {
            let message = format!("the ranges differ in length: {tasks} for the tasks, {numbers} here");
            return Err(
                self.fail(Diagnostic::error("range", start.to(self.last), message).help("give each task one number"))
            );
        }
        Ok(range)
    }

    fn group(&mut self) -> Parsed<Declaration> {
        let (start, gaps) = (self.token.span, self.gaps);
        let id = GroupId(self.id()?);
        self.script.broken_groups.push(id);
        let name = self.given_name()?;
        if let Some(name) = &name {
            self.declare_name(name, Sort::Group, id.0, start.to(self.last));
        }
        self.expect(IS)?;
        let mut members = self.members()?;
        if !self.eat_end(&["LOGICAL", "GROUP"]) {
            return Err(self.unexpected("a task or `END LOGICAL`", &["END", "TASK"]));
        }
        members.sort();
        if let Some(twice) = members.windows(2).find(|pair| pair[0] == pair[1]).filter(|_| gaps == self.gaps) {
            let warning =
                Diagnostic::warning("duplicate", start.to(self.last), format!("{} is in {id} twice", twice[0]));
            self.out.push(warning.help("list each member once"));
        }
        members.dedup();
        if gaps == self.gaps {
            self.script.broken_groups.pop();
        }
        Ok(Declaration::Group { id, name, members })
    }

    /// Skips the rest of a bad group, whose members would pass for declarations of tasks.
    fn skip_members(&mut self) {
        while !(self.at_end() || self.at("IF") || self.eat_end(&["LOGICAL", "GROUP"])) {
            if self.token.starts_line && self.at_declaration() && self.at_sort() != Some(Sort::Task) {
                return;
            }
            self.advance();
        }
    }

    /// `TASK 1, TASK 2`, `TASK 1,2` or `TASK [1,2]`: one task at least.
    pub(super) fn members(&mut self) -> Parsed<Vec<TaskId>> {
        let mut members = Vec::new();
        loop {
            self.count_item()?;
            if !self.eat_sort(Sort::Task) && self.token.kind == Kind::Word {
                return Err(self.unexpected("a task", &["TASK"]));
            }
            if self.token.kind == Kind::Text || self.at_symbol('(') {
                members.push(self.task()?);
            } else {
                members.extend(self.id_range()?.map(TaskId));
            }
            let comma = self.eat_symbol(',');
            if self.at_sort() != Some(Sort::Task) && (!comma || self.token.kind == Kind::Word) {
                return Ok(members);
            }
        }
    }

    /// `IS threshold = 3.0, factor = 0.4 END`. What is left out has its default.
    pub(super) fn alpha(&mut self) -> Parsed<Alpha> {
        self.expect(IS)?;
        let mut alpha = Alpha::default();
        let mut given = [None; 2];
        while !self.eat_end(&["ALPHACOUNT", "ALPHA"]) {
            let start = self.token.span;
            let which = self.choose("`threshold`, `factor` or `END`", &[("THRESHOLD", 0), ("FACTOR", 1)])?;
            self.expect_symbol('=')?;
            let value = self.real()?;
            let span = start.to(self.last);
            self.once(&mut given[which], span)?;
            let (field, most, help) = match which {
                0 => (&mut alpha.threshold, f64::MAX, "a threshold is 0 or more"),
                _ => (&mut alpha.factor, 1.0, "a factor is from 0 to 1"),
            };
            if !(0.0..=most).contains(&value) {
                return Err(self.fail(Diagnostic::error("range", span, format!("{value} is out of range")).help(help)));
            }
            *field = value;
            self.eat_symbol(',');
        }
        Ok(alpha)
    }

    /// Refuses the clause at `span` if its declaration already has one like it.
    pub(super) fn once(&mut self, seen: &mut Option<Span>, span: Span) -> Parsed<()> {
        match seen.replace(span) {
            None => Ok(()),
            Some(first) => {
                let error = Diagnostic::error("duplicate", span, "this is given twice");
                Err(self.fail(error.related(first, "it is first given here").help("keep one")))
            }
        }
    }

    fn injection(&mut self) -> Parsed<Declaration> {
        let faults = [("MFAULT", true), ("MANAGERFAULT", true), ("BFAULT", false), ("BACKUPFAULT", false)];
        let manager = self.choose("`MFAULT` or `BFAULT`", &faults)?;
        self.expect(&["ON"])?;
        let whole_node = self.choose("`NODE` or `COMPONENT`", &[("NODE", true), ("N", true), ("COMPONENT", false)])?;
        let node = self.node()?;
        self.expect(&["AFTER"])?;
        Ok(Declaration::Injection { manager, whole_node, node, after: self.time(true)? })
    }
}
