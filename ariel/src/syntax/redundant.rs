//! Declarations of the kinds of redundant task.

use super::{
    ast::Sort,
    block::Seen,
    declarations::IS,
    parser::{Parsed, Parser},
};
use crate::{
    GroupId, TaskId,
    config::{Declaration, Member, Micros, Redundant, Scheme, Voting, metric},
    diagnostic::{Diagnostic, Span},
    limits,
};

impl Parser<'_> {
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
