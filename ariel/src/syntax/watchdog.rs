//! The declaration of a watchdog.

use super::{
    block::Seen,
    parser::{Parsed, Parser},
};
use crate::{
    TaskId,
    config::{Alarm, Declaration, Watchdog},
    diagnostic::{Diagnostic, Span},
    limits,
    wording::nearest,
};

impl Parser<'_> {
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
}
