//! R-code and declarations as text.

use std::fmt::{self, Display, Write};

use super::{Arithmetic, BranchKind, Measure, Op, Operand, Program, Relation, Status, Verb, letter};
use crate::{
    config::{Alarm, Declaration, DefaultAction, Redundant, Scheme, Voting},
    wording::brief,
};

impl Program {
    /// The declarations, then each instruction beside the line of `source` that it came from.
    pub fn listing(&self, source: &str) -> String {
        let source: Vec<&str> = source.lines().collect();
        let mut listing = String::new();
        for declaration in self.declarations() {
            let _ = writeln!(listing, "{declaration}");
        }
        if !listing.is_empty() && self.instructions() > 0 {
            listing.push('\n');
        }
        let (mut shown, mut selecting) = (0, 0);
        for (at, (op, line)) in self.image.code.iter().zip(&self.image.lines).enumerate() {
            let instruction = format!("{}{}", if at < selecting { "  " } else { "" }, Instruction { op, at });
            if let Op::Select { len, .. } = op {
                selecting = at + 1 + *len as usize;
            }
            let text = line.checked_sub(1).and_then(|index| source.get(index as usize));
            let _ = match text.filter(|_| std::mem::replace(&mut shown, *line) != *line) {
                Some(text) => {
                    writeln!(listing, "{at:04}  {instruction:<36} {line:>4} | {}", brief(text))
                }
                None => writeln!(listing, "{at:04}  {instruction}"),
            };
        }
        listing
    }
}

struct Instruction<'a> {
    op: &'a Op,
    at: usize,
}

impl Display for Instruction<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let after = |len: &u32| self.at + 1 + *len as usize;
        match self.op {
            Op::Test(status, operand) => write!(f, "TEST {status} {operand}"),
            Op::Read(measure, operand) => write!(f, "READ {measure} {operand}"),
            Op::Deadlocked(first, second) => write!(f, "DEADLOCKED {first} {second}"),
            Op::Load(variable) => write!(f, "LOAD {}", letter(*variable)),
            Op::Push(value) => write!(f, "PUSH {value}"),
            Op::Compare(relation, value) => write!(f, "COMPARE {relation} {value}"),
            Op::Not => f.write_str("NOT"),
            Op::And => f.write_str("AND"),
            Op::Or => f.write_str("OR"),
            Op::Compute(Arithmetic::Add) => f.write_str("ADD"),
            Op::Compute(Arithmetic::Subtract) => f.write_str("SUBTRACT"),
            Op::Compute(Arithmetic::Multiply) => f.write_str("MULTIPLY"),
            Op::Compute(Arithmetic::Divide) => f.write_str("DIVIDE"),
            Op::Store(variable) => write!(f, "STORE {}", letter(*variable)),
            Op::JumpUnless { skip } => write!(f, "JUMP-UNLESS {:04}", after(skip)),
            Op::Jump { skip } => write!(f, "JUMP {:04}", after(skip)),
            Op::Enter { kind, len } => write!(f, "ENTER {kind} until {:04}", after(len)),
            Op::Select { into, from, keep, .. } => {
                write!(f, "SELECT s{into} from {from} {}", if *keep { "where" } else { "unless" })
            }
            Op::Hosts { into, of } => write!(f, "HOSTS s{into} of {of}"),
            Op::Act(verb, operand) => write!(f, "{verb} {operand}"),
            Op::SendIds { ids, to } => write!(f, "SEND-IDS {ids} to {to}"),
            Op::Warn(warning) => {
                write!(f, "WARN {}", warning.to)?;
                if let Some((code, about)) = warning.about {
                    write!(f, " of ERR {code} {about}")?;
                }
                warning.arguments.iter().try_for_each(|argument| write!(f, " {argument}"))
            }
            Op::Call { hook, arguments } => {
                write!(f, "CALL {hook}")?;
                arguments.iter().try_for_each(|argument| write!(f, " {argument}"))
            }
            Op::Pause { seconds } => write!(f, "PAUSE {seconds}"),
            Op::LogText(text) => write!(f, "LOG {text:?}"),
            Op::LogValue => f.write_str("LOG-VALUE"),
            Op::LogClock => f.write_str("LOG-CLOCK"),
        }
    }
}

impl Display for Operand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Task(task) => task.fmt(f),
            Self::Node(node) => node.fmt(f),
            Self::Group(group) => group.fmt(f),
            Self::AllTasks => f.write_str("T*"),
            Self::AllNodes => f.write_str("N*"),
            Self::AllGroups => f.write_str("G*"),
            Self::Slot(slot) => write!(f, "s{slot}"),
            Self::Member => f.write_str("member"),
        }
    }
}

impl Display for Verb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::RemovePhase => f.write_str("REMOVE PHASE"),
            Self::RemoveAny => f.write_str("REMOVE ANY"),
            Self::RemoveCode(code) => write!(f, "REMOVE {code}"),
            Self::Send(value) => write!(f, "SEND {value}"),
            _ => keyword(self, f),
        }
    }
}

impl Display for Relation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["==", "!=", ">", ">=", "<", "<="][*self as usize])
    }
}

/// Writes a variant whose name is its keyword.
fn keyword(variant: &impl fmt::Debug, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    f.write_str(&format!("{variant:?}").to_uppercase())
}

macro_rules! display_as_keyword {
    ($($name:ty),*) => {$(
        impl Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                keyword(self, f)
            }
        }
    )*};
}

display_as_keyword!(Status, Measure, BranchKind, DefaultAction);

/// A text in quotes that it does not hold. The lexer lets none hold both kinds.
struct Quoted<'a>(&'a str);

impl Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let quote = if self.0.contains('"') { '\'' } else { '"' };
        write!(f, "{quote}{}{quote}", self.0)
    }
}

/// The ` = "name"` of a declaration that has one.
struct Named<'a>(&'a Option<String>);

impl Display for Named<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|name| write!(f, " = {}", Quoted(name)))
    }
}

/// The declaration in ARIEL, which compiles to the same declaration again.
impl Display for Declaration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NodeCount(count) => write!(f, "NPROCS = {count}"),
            Self::TaskCount { node, count } => write!(f, "NUMTASKS {} = {count}", node.0),
            Self::Role { node, manager } => {
                write!(f, "DEFINE {} = {}", node.0, if *manager { "MANAGER" } else { "ASSISTANT" })
            }
            Self::Timeout { timer, after } => write!(f, "{timer} = {after}"),
            Self::Task { id, name, node, local } => {
                write!(f, "TASK {}{} IS NODE {}", id.0, Named(name), node.0)?;
                local.iter().try_for_each(|local| write!(f, ", TASKID {local}"))
            }
            Self::Alias { task, mailbox, alias } => write!(f, "TASK {} IS MBOX {mailbox}, ALIAS {alias}", task.0),
            Self::Group { id, name, members } => {
                let members: Vec<String> = members.iter().map(ToString::to_string).collect();
                write!(f, "LOGICAL {}{} IS {} END LOGICAL", id.0, Named(name), members.join(", "))
            }
            Self::Alpha { task, alpha } => {
                let task = task.map_or("T*".to_owned(), |task| task.to_string());
                write!(
                    f,
                    "ALPHACOUNT {task} IS threshold = {}, factor = {} END",
                    real(alpha.threshold),
                    real(alpha.factor)
                )
            }
            Self::Watchdog(watchdog) => {
                write!(f, "WATCHDOG {}", watchdog.id.0)?;
                watchdog.watches.iter().try_for_each(|task| write!(f, " WATCHES {task}"))?;
                writeln!(f, "\n  HEARTBEATS EVERY {}", watchdog.period)?;
                for alarm in &watchdog.on_error {
                    match alarm {
                        Alarm::WarnBackbone => writeln!(f, "  ON ERROR WARN BACKBONE"),
                        Alarm::WarnTask(task) => writeln!(f, "  ON ERROR WARN {task}"),
                        Alarm::Reboot => writeln!(f, "  ON ERROR REBOOT"),
                        Alarm::Restart => writeln!(f, "  ON ERROR RESTART"),
                    }?;
                }
                f.write_str("END WATCHDOG")
            }
            Self::Redundant(redundant) => redundant.fmt(f),
            Self::Injection { manager, whole_node, node, after } => {
                let (fault, what) = (if *manager { "M" } else { "B" }, if *whole_node { "NODE" } else { "COMPONENT" });
                write!(f, "INJECT {fault}FAULT ON {what} {} AFTER {after}", node.0)
            }
            Self::DefaultAction(action) => write!(f, "DA = {action}"),
            Self::StableMemory { id, confirmations } => {
                write!(f, "STABLE MEMORY {} CONFIRMATIONS {confirmations} END MEMORY", id.0)
            }
            Self::DistributedMemory { id, timeout } => {
                write!(f, "DISTRIBUTED MEMORY {}", id.0)?;
                timeout.iter().try_for_each(|timeout| write!(f, " TIMEOUT {timeout}"))?;
                f.write_str(" END MEMORY")
            }
            Self::Barrier(barrier) => {
                let members: Vec<_> = barrier.members.iter().map(ToString::to_string).collect();
                let alarm = if barrier.warns_backbone { "\n  ON ERROR WARN BACKBONE" } else { "" };
                let (id, timeout) = (barrier.id.0, barrier.timeout);
                write!(f, "BARRIER {id} IS {}\n  TIMEOUT {timeout}{alarm}\nEND BARRIER", members.join(", "))
            }
        }
    }
}

/// Without a point, a large one would be read as an integer that is out of range.
fn real(value: f64) -> String {
    if value.fract() == 0.0 { format!("{value:.1}") } else { value.to_string() }
}

impl Display for Redundant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (opening, member_word, closing) = match self.scheme {
            Scheme::NVersion => ("N-VERSION", "VERSION", "N-VERSION"),
            Scheme::Active | Scheme::PrimaryBackup => ("REPLICATED", "REPLICA", "REPLICATED"),
            Scheme::Retry(_) => ("RETRY BLOCK", "", "RETRY"),
            Scheme::ConsensusRecovery => ("CONSENSUS RECOVERY BLOCK", "VARIANT", "CRB"),
        };
        write!(f, "{opening} TASK {}{}", self.id.0, Named(&self.name))?;
        for member in &self.members {
            if self.is_group() {
                let spare = if member.spare { "SPARE " } else { "" };
                write!(f, "\n  {member_word} {} IS {spare}{}", member.rank, member.task)?;
            }
            member.timeout.iter().try_for_each(|timeout| write!(f, " TIMEOUT {timeout}"))?;
            member.test.iter().try_for_each(|test| write!(f, " ACCEPTANCE TEST {test}"))?;
        }
        match (self.scheme, self.voting) {
            (Scheme::Retry(retries), _) => write!(f, "\n  RETRIES {retries}"),
            (Scheme::PrimaryBackup, _) => write!(f, "\n  METHOD IS PRIMARY-BACKUP"),
            (_, Voting::WeightedAverage) => write!(f, "\n  VOTING ALGORITHM IS WEIGHTED AVERAGE"),
            (_, voting) => f.write_str("\n  VOTING ALGORITHM IS ").and_then(|()| keyword(&voting, f)),
        }?;
        self.metric.iter().try_for_each(|metric| write!(f, "\n  METRIC {}", Quoted(metric)))?;
        if self.tolerance > 0.0 {
            write!(f, " TOLERANCE {}", real(self.tolerance))?;
        }
        self.on_success.iter().try_for_each(|task| write!(f, "\n  ON SUCCESS {task}"))?;
        if let Some((task, code)) = self.on_error {
            write!(f, "\n  ON ERROR {task}")?;
            code.iter().try_for_each(|code| write!(f, " {code}"))?;
        }
        write!(f, "\nEND {closing}")
    }
}
