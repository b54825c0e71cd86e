//! Declarations of tools, which are blocks of clauses: watchdogs, and the kinds of redundant task.

use std::collections::BTreeMap;

use super::{
    ast::Sort,
    declarations::IS,
    parser::{Parsed, Parser, Reported},
};
use crate::{
    GroupId, TaskId,
    config::{Alarm, Declaration, Member, Micros, Redundant, Scheme, Voting, Watchdog, metric},
    diagnostic::{Diagnostic, Span},
    limits,
    wording::nearest,
};

/// The clauses that a block has had so far, of those that it may have once.
pub(super) type Seen = BTreeMap<&'static str, Option<Span>>;

impl Parser<'_> {
    /// Reads clauses up to `END`. After a bad one it goes on with the next line, and fails at the end.
    pub(super) fn block(
        &mut self,
        opening: Span,
        closers: &[&str],
        keywords: &[&'static str],
        mut clause: impl FnMut(&mut Self, &'static str, Span) -> Parsed<()>,
    ) -> Parsed<()> {
        let mut outcome = Ok(());
        while !self.eat_end(closers) {
            let start = self.token.span;
            let read = match keywords.iter().find(|keyword| self.at(keyword)) {
                Some(keyword) => {
                    self.advance();
                    self.count_item().and_then(|()| clause(self, keyword, start))
                }
                None if self.eat_symbol(';') || self.eat_symbol(',') => Ok(()),
                None if self.at_end() || self.at("IF") || (self.token.starts_line && self.at_declaration()) => {
                    let error = Diagnostic::error("syntax", opening, "this declaration has no `END`");
                    return Err(self.fail(error.help("close it with `END`")));
                }
                None => {
                    let listed = keywords.iter().map(|keyword| format!("`{keyword}`")).collect::<Vec<_>>().join(", ");
                    Err(self.unexpected(&format!("{listed} or `END`"), &[keywords, &["END"]].concat()))
                }
            };
            if read.is_err() {
                outcome = Err(Reported);
                self.skip_clause(start);
            }
        }
        outcome
    }

    /// The span of a block's heading. After one that is not `sound`, the clauses are still read as the block's own.
    pub(super) fn heading_ends(&mut self, start: Span, sound: bool) -> Span {
        let opening = start.to(self.last);
        if !sound {
            self.skip_clause(start);
        }
        opening
    }

    /// Skips to the next statement, or to an `END` on this line, moving past `start` at least.
    fn skip_clause(&mut self, start: Span) {
        let is_over =
            |parser: &Self| parser.token.starts_line || parser.out.text(parser.last) == ";" || parser.at("END");
        while !self.at_end() && (self.token.span == start || !is_over(self)) {
            self.advance();
        }
    }

    pub(super) fn incomplete(&mut self, opening: Span, lack: &str, help: &str) -> Reported {
        self.fail(Diagnostic::error("declaration", opening, format!("this declaration {lack}")).help(help))
    }

    pub(super) fn watchdog(&mut self, start: Span) -> Parsed<()> {
        let heading = self.watchdog_heading();
        let opening = self.heading_ends(start, heading.is_ok());
        let (mut period, mut on_error, mut alpha, mut seen) = (None, Vec::new(), None, Seen::new());
        self.block(opening, &["WATCHDOG"], &["HEARTBEATS", "ON", "ALPHACOUNT"], |parser, keyword, start| {
            match keyword {
                "HEARTBEATS" => {
                    parser.expect(&["EVERY"])?;
                    period = Some(parser.time(false)?);
                }
                "ALPHACOUNT" => alpha = Some(parser.alpha()?),
                _ => {
                    let alarm = parser.alarm()?;
                    if on_error.len() >= limits::ARGUMENTS {
                        return Err(parser.fail(Diagnostic::limit(start, "ON ERROR clauses", limits::ARGUMENTS)));
                    }
                    on_error.extend(Some(alarm).filter(|alarm| !on_error.contains(alarm)));
                    return Ok(());
                }
            }
            parser.once(seen.entry(keyword).or_default(), start.to(parser.last))
        })?;
        let (id, watches) = heading?;
        let Some(period) = period else {
            return Err(self.incomplete(opening, "has no period", "add `HEARTBEATS EVERY 100 MS`"));
        };
        if on_error.is_empty() {
            on_error.push(Alarm::WarnBackbone);
        }
        let alpha = alpha.map(|alpha| Declaration::Alpha { task: Some(watches.unwrap_or(id)), alpha });
        for declaration in [Declaration::Watchdog(Watchdog { id, watches, period, on_error })].into_iter().chain(alpha)
        {
            self.script.declarations.push((declaration, opening));
        }
        Ok(())
    }

    fn watchdog_heading(&mut self) -> Parsed<(TaskId, Option<TaskId>)> {
        let id = self.task()?;
        if nearest(self.word().as_str(), ["WATCHES"]).is_none() {
            return Ok((id, None));
        }
        self.expect(&["WATCHES"])?;
        Ok((id, Some(self.task()?)))
    }

    fn alarm(&mut self) -> Parsed<Alarm> {
        self.expect(&["ERROR"])?;
        let choices = [("WARN", Alarm::WarnBackbone), ("REBOOT", Alarm::Reboot), ("RESTART", Alarm::Restart)];
        match self.choose("`WARN`, `RESTART` or `REBOOT`", &choices)? {
            Alarm::WarnBackbone if self.eat(&["BACKBONE"]) => Ok(Alarm::WarnBackbone),
            Alarm::WarnBackbone if self.at_sort().is_none() && !self.word().as_str().is_empty() => {
                Err(self.unexpected("`BACKBONE` or a task", &["BACKBONE", "TASK"]))
            }
            Alarm::WarnBackbone => self.task().map(Alarm::WarnTask),
            alarm => Ok(alarm),
        }
    }

    pub(super) fn redundant(&mut self, keyword: &str, start: Span) -> Parsed<()> {
        let (scheme, closers, own): (_, &[&str], &[&'static str]) = match keyword {
            "NVERSION" => (Scheme::NVersion, &["NVERSION"], &["VERSION", "VOTING", "METRIC"]),
            "REPLICATED" => (Scheme::Active, &["REPLICATED"], &["REPLICA", "METHOD", "VOTING", "METRIC"]),
            "RETRY" => (Scheme::Retry(1), &["RETRY", "BLOCK"], &["ACCEPTANCE", "RETRIES"]),
            _ => (
                Scheme::ConsensusRecovery,
                &["CRB", "CONSENSUS", "RECOVERY", "BLOCK"],
                &["VARIANT", "ACCEPTANCE", "VOTING", "METRIC"],
            ),
        };
        self.eat(&["RECOVERY"]);
        self.eat(&["BLOCK"]);
        self.eat_sort(Sort::Group);
        let gaps = self.gaps;
        let id = self.task()?;
        self.script.broken_groups.push(GroupId(id.0));
        let name = self.given_name()?;
        let opening = start.to(self.last);
        if let Some(name) = &name {
            self.declare_name(name, Sort::Task, id.0, opening);
        }
        let mut task = Redundant {
            id,
            name,
            scheme,
            members: Vec::new(),
            voting: Voting::Majority,
            metric: None,
            tolerance: 0.0,
            on_success: None,
            on_error: None,
        };
        let listed = if !task.is_group() {
            vec![id]
        } else if self.eat(IS) {
            self.members()?
        } else {
            Vec::new()
        };
        for (rank, member) in (1..).zip(listed) {
            self.add_member(
                &mut task,
                Member { rank, task: member, spare: false, timeout: None, test: None },
                opening,
            )?;
        }
        let (mut timeout, mut seen) = (None, Seen::new());
        self.block(opening, closers, &[own, &["TIMEOUT", "ON"]].concat(), |parser, keyword, start| {
            match parser.clause(keyword, start, &mut task, &mut timeout)? {
                Some(single) => parser.once(seen.entry(single).or_default(), start.to(parser.last)),
                None => Ok(()),
            }
        })?;
        task.members.sort_by_key(|member| member.rank);
        task.members.iter_mut().for_each(|member| member.timeout = member.timeout.or(timeout));
        if gaps == self.gaps {
            self.check_redundant(&task, &seen, opening)?;
            self.script.broken_groups.pop();
        }
        self.script.declarations.push((Declaration::Redundant(task), opening));
        Ok(())
    }

    /// Reads one clause into `task`. Returns its name if it may stand only once.
    fn clause(
        &mut self,
        keyword: &'static str,
        start: Span,
        task: &mut Redundant,
        timeout: &mut Option<Micros>,
    ) -> Parsed<Option<&'static str>> {
        match keyword {
            "VERSION" | "REPLICA" | "VARIANT" => {
                let gaps = self.gaps;
                let rank = self.id()?;
                self.expect(IS)?;
                let (spare, id) = (self.eat(&["SPARE"]), self.task()?);
                let own = !self.token.starts_line && self.eat(&["TIMEOUT"]);
                let timeout = if own { Some(self.time(false)?) } else { None };
                if gaps == self.gaps {
                    self.add_member(task, Member { rank, task: id, spare, timeout, test: None }, start.to(self.last))?;
                }
                return Ok(None);
            }
            "ACCEPTANCE" => {
                self.expect(&["TEST"])?;
                self.eat(IS);
                let test = self.task()?;
                match task.members.last_mut() {
                    Some(member) if member.test.is_none() => member.test = Some(test),
                    _ if self.out.errors() > 0 => {}
                    _ => {
                        let error = Diagnostic::error("declaration", start.to(self.last), "this test has no variant");
                        return Err(self.fail(error.help("put one `ACCEPTANCE TEST` after each variant")));
                    }
                }
                return Ok(None);
            }
            "TIMEOUT" => *timeout = Some(self.time(false)?),
            "RETRIES" => task.scheme = Scheme::Retry(self.bounded("a number of retries", 1..=1000)?),
            "METRIC" => {
                task.metric = Some(self.text("a metric's name")?);
                if self.eat(&["TOLERANCE"]) {
                    task.tolerance = self.tolerance()?;
                }
            }
            "METHOD" => {
                self.expect(IS)?;
                let methods = [("ACTIVE", Scheme::Active), ("PRIMARYBACKUP", Scheme::PrimaryBackup)];
                task.scheme = self.choose("`ACTIVE` or `PRIMARY-BACKUP`", &methods)?;
            }
            "VOTING" => task.voting = self.voting()?,
            _ if self.choose("`SUCCESS` or `ERROR`", &[("SUCCESS", true), ("ERROR", false)])? => {
                task.on_success = Some(self.task()?);
                return Ok(Some("ON SUCCESS"));
            }
            _ if ["RESTART", "REBOOT", "WARN"].iter().any(|alarm| self.at(alarm)) => {
                let advice =
                    "write `ON ERROR TASK n`; a member's own errors are for the sections, as in `IF [ FAULTY G20 ]`";
                return Err(self.unexpected_with("the task to tell", &[], advice));
            }
            _ => {
                let to: TaskId = self.task()?;
                let code = if self.at_number() && !self.token.starts_line { Some(self.integer()?) } else { None };
                task.on_error = Some((to, code));
            }
        }
        Ok(Some(keyword))
    }

    fn tolerance(&mut self) -> Parsed<f64> {
        let start = self.token.span;
        match self.real()? {
            tolerance if (0.0..=f64::MAX).contains(&tolerance) => Ok(tolerance.abs()),
            tolerance => {
                let error = Diagnostic::error("range", start.to(self.last), format!("{tolerance} is out of range"));
                Err(self.fail(error.help("a tolerance is 0 or more")))
            }
        }
    }

    fn voting(&mut self) -> Parsed<Voting> {
        self.expect(&["ALGORITHM"])?;
        self.expect(IS)?;
        let algorithms = [
            ("MAJORITY", Voting::Majority),
            ("MEDIAN", Voting::Median),
            ("PLURALITY", Voting::Plurality),
            ("WEIGHTED", Voting::WeightedAverage),
            ("WEIGHTEDAVERAGE", Voting::WeightedAverage),
            ("CONSENSUS", Voting::Consensus),
        ];
        let voting =
            self.choose("`MAJORITY`, `MEDIAN`, `PLURALITY`, `WEIGHTED AVERAGE` or `CONSENSUS`", &algorithms)?;
        if voting == Voting::WeightedAverage {
            self.eat(&["AVERAGE"]);
        }
        Ok(voting)
    }

    fn add_member(&mut self, task: &mut Redundant, member: Member, span: Span) -> Parsed<()> {
        let problem = if task.members.len() >= limits::ARGUMENTS {
            return Err(self.fail(Diagnostic::limit(span, "members", limits::ARGUMENTS)));
        } else if task.members.iter().any(|other| other.rank == member.rank) {
            format!("the number {} is taken", member.rank)
        } else if task.members.iter().any(|other| other.task == member.task) {
            format!("{} is a member already", member.task)
        } else {
            task.members.push(member);
            return Ok(());
        };
        Err(self
            .fail(Diagnostic::error("duplicate", span, problem).help("each member has a number and a task of its own")))
    }

    fn check_redundant(&mut self, task: &Redundant, seen: &Seen, opening: Span) -> Parsed<()> {
        let tested = matches!(task.scheme, Scheme::Retry(_) | Scheme::ConsensusRecovery);
        let (lack, help) = if task.members.iter().all(|member| member.spare) {
            ("has no member that starts".to_owned(), "add one that is not a spare, as in `VERSION 1 IS TASK 1`")
        } else if let Some(member) = task.members.iter().find(|member| tested && member.test.is_none()) {
            (format!("has no test for {}", member.task), "add `ACCEPTANCE TEST TASK n` after it")
        } else if !task.is_group() && !seen.contains_key("RETRIES") {
            ("does not say how often to retry".to_owned(), "add `RETRIES 3`")
        } else if task.scheme == Scheme::PrimaryBackup && (seen.contains_key("VOTING") || seen.contains_key("METRIC")) {
            ("has a vote that would never be held".to_owned(), "only the primary answers: remove `VOTING` and `METRIC`")
        } else if task.is_group() && task.members.iter().any(|member| member.task == task.id) {
            (format!("has the number of its member {}", task.id), "give it a number that no task has")
        } else if task.metric.as_deref() == Some(metric::EXACT) && task.tolerance > 0.0 {
            ("has a tolerance for exact bytes".to_owned(), "remove it, or write `METRIC \"number\"`")
        } else if task.voting == Voting::WeightedAverage && task.metric.as_ref().is_some_and(|it| it != metric::NUMBER)
        {
            ("averages what need not be numbers".to_owned(), "write `METRIC \"number\"`, or choose `MEDIAN`")
        } else {
            return Ok(());
        };
        Err(self.incomplete(opening, &lack, help))
    }
}
