//! Proves that RINT can run a program: it ends, and never reads what is not there.

use std::collections::BTreeSet;

use super::{Op, Operand, Program};
use crate::{
    GroupId, Timeouts,
    config::{Declaration, Micros, Scheme},
    limits,
};

pub(super) fn verify(program: &Program) -> Result<(), String> {
    let image = &program.image;
    if image.lines.len() != image.code.len() {
        return Err("the line table does not match the code".into());
    }
    if image.slots as usize > image.code.len() {
        return Err("there are more slots than instructions".into());
    }
    if program.needs.tasks.len() > limits::TASKS {
        return Err("it names too many tasks".into());
    }
    let mut groups = BTreeSet::new();
    for (index, declaration) in image.declarations.iter().enumerate() {
        check_declaration(program, declaration, &mut groups).map_err(|why| format!("declaration {index}: {why}"))?;
    }
    Timeouts::of(&image.declarations).map_err(|problem| problem.message)?;
    let mut walk = Walk { program, depth: 0, landings: vec![false; image.code.len() + 1] };
    let mut at = 0;
    while at < image.code.len() {
        at = walk.statement(at).map_err(|why| format!("instruction {at}: {why}"))?;
    }
    if walk.depth != 0 {
        return Err("values are left on the stack at the end".into());
    }
    Ok(())
}

/// One pass in program order. Since jumps go forward, each is seen before the place where it lands.
///
/// The stack must be empty wherever control leaves or arrives, so its depth at an instruction is the same on every path.
struct Walk<'a> {
    program: &'a Program,
    depth: usize,
    landings: Vec<bool>,
}

impl Walk<'_> {
    /// Checks the instruction at `at`, and returns the place of the next.
    fn statement(&mut self, at: usize) -> Result<usize, &'static str> {
        let code = &self.program.image.code;
        let op = &code[at];
        if self.landings[at] && self.depth != 0 {
            return Err("a jump lands where the stack is not empty");
        }
        self.indices(op, false)?;
        if op.pure_effect().is_some() {
            return self.pure(op).map(|()| at + 1);
        }
        if self.depth != usize::from(matches!(op, Op::JumpUnless { .. } | Op::Store(_) | Op::LogValue)) {
            return Err("the stack does not balance");
        }
        self.depth = 0;
        let end_of = |len: u32| (at + 1).checked_add(len as usize).filter(|end| *end <= code.len());
        match *op {
            Op::Jump { skip: len } | Op::JumpUnless { skip: len } | Op::Enter { len, .. } => {
                self.landings[end_of(len).ok_or("it reaches past the end")?] = true;
            }
            Op::Select { len, .. } => {
                let end = end_of(len).ok_or("it reaches past the end")?;
                for (inner, landing) in code[at + 1..end].iter().zip(&self.landings[at + 1..end].to_vec()) {
                    if *landing {
                        return Err("a jump lands inside a selection");
                    }
                    self.indices(inner, true)?;
                    self.pure(inner)?;
                }
                if std::mem::take(&mut self.depth) != 1 {
                    return Err("a selection's condition does not give one value");
                }
                return Ok(end);
            }
            _ => {}
        }
        Ok(at + 1)
    }

    fn pure(&mut self, op: &Op) -> Result<(), &'static str> {
        let (pops, pushes) = op.pure_effect().ok_or("a selection's condition holds an action or a jump")?;
        self.depth = self.depth.checked_sub(pops).ok_or("it pops from an empty stack")? + pushes;
        if self.depth > limits::STACK { Err("the stack grows too deep") } else { Ok(()) }
    }

    fn indices(&self, op: &Op, selecting: bool) -> Result<(), &'static str> {
        let slots = self.program.image.slots;
        for operand in op.operands() {
            match operand {
                Operand::Group(id) if self.program.group(id).is_empty() => return Err("its group is not declared"),
                Operand::Slot(slot) if slot >= slots => return Err("its slot is out of range"),
                Operand::Member if !selecting => return Err("it names a member outside a selection"),
                _ => {}
            }
        }
        match op {
            Op::Load(variable) | Op::Store(variable) if usize::from(*variable) >= limits::VARIABLES => {
                Err("its variable is out of range")
            }
            Op::Select { into, .. } | Op::Hosts { into, .. } if *into >= slots => Err("its slot is out of range"),
            Op::Call { arguments, .. } if arguments.len() > limits::ARGUMENTS => Err("it has too many arguments"),
            Op::Warn(warning) if warning.arguments.len() > limits::ARGUMENTS => Err("it has too many arguments"),
            Op::LogText(text) => check_text(text),
            Op::Pause { seconds } if u64::from(*seconds) > limits::SECONDS => Err("its pause is too long"),
            _ => Ok(()),
        }
    }
}

/// Whether `text` has a character that no text of a script may have.
pub(crate) fn holds_control(text: &str) -> bool {
    text.contains(|c: char| c.is_control() && c != '\t')
}

/// Texts reach logs and terminals, so they are held to what a script could have said.
fn check_text(text: &str) -> Result<(), &'static str> {
    // The name of a task in a range ends in its number.
    if text.len() > limits::TEXT_BYTES + "4294967295".len() {
        return Err("its text is too long");
    }
    if holds_control(text) { Err("its text holds a control character") } else { Ok(()) }
}

fn check_declaration(
    program: &Program,
    declaration: &Declaration,
    groups: &mut BTreeSet<GroupId>,
) -> Result<(), &'static str> {
    let require = |condition: bool, otherwise| if condition { Ok(()) } else { Err(otherwise) };
    let time = |time: Micros| require((1..=limits::SECONDS * 1_000_000).contains(&time.0), "a time is out of range");
    let mut group = |id| {
        let members = program.group(id);
        require(groups.insert(id), "a group is declared twice")?;
        // The bound counts on it: a selection holds no more than all the tasks.
        require(members.iter().all(|task| program.needs.tasks.contains(task)), "a group holds a group")?;
        require(!members.is_empty() && members.is_sorted_by(|a, b| a < b), "a group is empty or out of order")
    };
    match declaration {
        Declaration::Task { name, .. } => name.as_deref().map_or(Ok(()), check_text),
        Declaration::Group { id, name, .. } => name.as_deref().map_or(Ok(()), check_text).and_then(|()| group(*id)),
        Declaration::Alpha { alpha, .. } => require(
            alpha.threshold.is_finite() && alpha.threshold >= 0.0 && (0.0..=1.0).contains(&alpha.factor),
            "an alpha-count parameter is out of range",
        ),
        Declaration::Timeout { after, .. } => time(*after),
        Declaration::Injection { after, .. } => time(Micros(after.0.max(1))),
        Declaration::Watchdog(watchdog) => time(watchdog.period),
        Declaration::StableMemory { confirmations, .. } => require(*confirmations > 0, "nothing is ever confirmed"),
        Declaration::DistributedMemory { timeout, .. } => timeout.map_or(Ok(()), time),
        Declaration::Barrier(barrier) => {
            require(barrier.members.is_sorted_by(|a, b| a < b), "a barrier is out of order")?;
            require(!barrier.members.is_empty(), "a barrier is empty").and_then(|()| time(barrier.timeout))
        }
        Declaration::Redundant(redundant) => {
            let most = if matches!(redundant.scheme, Scheme::Retry(_)) { 1 } else { limits::ARGUMENTS };
            require((1..=most).contains(&redundant.members.len()), "it has too many members, or none")?;
            redundant.name.iter().chain(&redundant.metric).try_for_each(|text| check_text(text))?;
            require((0.0..=f64::MAX).contains(&redundant.tolerance), "a tolerance is out of range")?;
            redundant.members.iter().filter_map(|member| member.timeout).try_for_each(time)?;
            redundant.group().map_or(Ok(()), group)
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::{
        super::{Image, InvalidProgram, Status, Verb},
        *,
    };
    use crate::TaskId;

    const T1: Operand = Operand::Task(TaskId(1));

    fn refusal(code: Vec<Op>) -> String {
        let image = Image { lines: vec![1; code.len()], slots: 1, code, declarations: Vec::new() };
        Program::decode(&image.encode()).unwrap_err().to_string()
    }

    #[test]
    fn each_kind_of_unsound_code_is_refused() {
        let select = |len| Op::Select { into: 0, from: T1, keep: true, len };
        let cases = [
            (vec![Op::Jump { skip: 1 }], "past the end"),
            (vec![Op::Jump { skip: u32::MAX }], "past the end"),
            (vec![Op::Not], "empty stack"),
            (vec![Op::Push(1)], "left on the stack"),
            (vec![Op::JumpUnless { skip: 0 }], "does not balance"),
            (vec![Op::Push(1), Op::Pause { seconds: 1 }, Op::LogValue], "does not balance"),
            (vec![Op::Jump { skip: 1 }, Op::Push(1), Op::LogValue], "stack is not empty"),
            (vec![Op::Jump { skip: 1 }, select(1), Op::Push(1)], "inside a selection"),
            (vec![select(1), Op::Act(Verb::Stop, T1)], "holds an action"),
            (vec![select(2), select(1), Op::Push(1)], "holds an action"),
            (vec![select(0)], "one value"),
            (vec![Op::Act(Verb::Stop, Operand::Member)], "outside a selection"),
            (vec![Op::Act(Verb::Stop, Operand::Slot(1))], "slot is out of range"),
            (vec![Op::Hosts { into: 1, of: T1 }], "slot is out of range"),
            (vec![Op::Test(Status::Faulty, Operand::Group(GroupId(1))), Op::LogValue], "not declared"),
            (vec![Op::Load(26), Op::LogValue], "variable is out of range"),
            (vec![Op::LogText("two\nlines".into())], "control character"),
            (vec![Op::Push(1); limits::STACK + 1], "too deep"),
        ];
        for (code, reason) in cases {
            let refusal = refusal(code);
            assert!(refusal.contains(reason), "{refusal} does not say {reason}");
        }
    }

    #[test]
    fn a_later_version_and_stray_bytes_are_told_apart() {
        let mut bytes = Image::default().encode();
        assert!(Program::decode(&bytes).is_ok());
        bytes.push(0);
        assert_eq!(Program::decode(&bytes).unwrap_err(), InvalidProgram::Damaged("it has stray bytes"));
        bytes[4] = 9;
        assert_eq!(Program::decode(&bytes).unwrap_err(), InvalidProgram::Version(9));
    }
}
