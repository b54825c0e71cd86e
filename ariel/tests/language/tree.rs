//! A syntax tree of the tests' own, and its text.

use std::fmt::{self, Display};

/// Tasks are 1 to 5, and nodes 0 and 1.
pub(crate) const TASKS: [u32; 5] = [1, 2, 3, 4, 5];
pub(crate) const NODES: [u32; 2] = [0, 1];
/// G0, G1, and G2, which is an N-version task whose spare is T5.
pub(crate) const GROUPS: [&[u32]; 3] = [&[1, 2, 3], &[2, 4], &[4, 5]];
pub(crate) const SPARE: u32 = 5;

const DECLARATIONS: &str = "TASK [1,2] IS NODE 0; TASK [3,5] IS NODE 1
LOGICAL 0 IS T1, T2, T3 END; LOGICAL 1 IS T4, T2 END
N-VERSION LOGICAL 20; VERSION 1 IS T4; VERSION 2 IS SPARE T5; END
ALPHACOUNT 2 IS threshold = 1.0, factor = 0.5 END";

pub(crate) fn host(task: u32) -> u32 {
    u32::from(task > 2)
}

/// The threshold and the factor.
pub(crate) fn alpha(thing: Thing) -> (f64, f64) {
    if thing == Thing::Task(2) { (1.0, 0.5) } else { (3.0, 0.4) }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Thing {
    Task(u32),
    Node(u32),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Subject {
    One(Thing),
    Group(usize),
    AllTasks,
    AllNodes,
}

impl Subject {
    pub(crate) fn is_nodes(self) -> bool {
        matches!(self, Self::One(Thing::Node(_)) | Self::AllNodes)
    }
}

#[derive(Debug, Clone)]
pub(crate) enum Guard {
    Is(&'static str, Subject),
    Compare(&'static str, Subject, &'static str, i64),
    Variable(char, &'static str, i64),
    Deadlocked(u32, u32),
    Not(Box<Guard>),
    /// Operands after the first, each with whether `AND` joins it, as they are written.
    Chain(Box<Guard>, Vec<(bool, Guard)>),
}

impl Guard {
    /// From left to right.
    pub(crate) fn atoms(&self) -> Vec<&Self> {
        match self {
            Self::Not(inner) => inner.atoms(),
            Self::Chain(first, rest) => {
                first.atoms().into_iter().chain(rest.iter().flat_map(|(_, operand)| operand.atoms())).collect()
            }
            atom => vec![atom],
        }
    }

    /// The entity of an atom.
    pub(crate) fn subject(&self) -> Option<Subject> {
        match *self {
            Self::Is(_, subject) | Self::Compare(_, subject, ..) => Some(subject),
            Self::Deadlocked(first, _) => Some(Subject::One(Thing::Task(first))),
            _ => None,
        }
    }

    /// The first group, else the first entity.
    pub(crate) fn main_subject(&self) -> Option<Subject> {
        let subjects: Vec<_> = self.atoms().into_iter().filter_map(Self::subject).collect();
        subjects.iter().find(|subject| !matches!(subject, Subject::One(_))).or(subjects.first()).copied()
    }
}

#[derive(Debug, Clone)]
pub(crate) enum Target {
    Named(Subject),
    /// `@` or `~`, of an atom or the whole guard.
    Members(bool, Option<usize>),
    EntityOf(usize),
    Hosts(Box<Target>),
}

#[derive(Debug, Clone)]
pub(crate) enum Expression {
    Number(i64),
    Variable(char),
    Operation(Box<Expression>, char, Box<Expression>),
}

#[derive(Debug, Clone)]
pub(crate) enum Statement {
    Section(Vec<Branch>),
    Act(&'static str, Target),
    Let(char, Expression),
    Log(char),
    Pause,
}

#[derive(Debug, Clone)]
pub(crate) struct Branch {
    /// None in `ELSE`.
    pub(crate) guard: Option<Guard>,
    /// Where it begins, since every statement has a line of its own.
    pub(crate) line: usize,
    pub(crate) body: Vec<Statement>,
}

#[derive(Debug, Clone)]
pub(crate) struct Script {
    pub(crate) default_action: Option<&'static str>,
    pub(crate) sections: Vec<Statement>,
}

impl Script {
    /// Its text. Each branch learns its line.
    pub(crate) fn print(&mut self) -> String {
        let mut lines: Vec<_> = DECLARATIONS.lines().map(str::to_owned).collect();
        lines.extend(self.default_action.map(|verb| format!("DA = {verb}")));
        print(&mut self.sections, &mut lines);
        lines.join("\n")
    }
}

fn print(statements: &mut [Statement], lines: &mut Vec<String>) {
    for statement in statements {
        let last = match statement {
            Statement::Section(branches) => {
                for (index, branch) in branches.iter_mut().enumerate() {
                    lines.push(match &branch.guard {
                        Some(guard) => format!("{} [ {guard} ] THEN", if index == 0 { "IF" } else { "ELIF" }),
                        None => "ELSE".to_owned(),
                    });
                    branch.line = lines.len();
                    print(&mut branch.body, lines);
                }
                "FI".to_owned()
            }
            Statement::Act(verb, target) => format!("{verb} {target}"),
            Statement::Let(variable, expression) => format!("LET {variable} = {expression}"),
            Statement::Log(variable) => format!("LOG {variable}"),
            Statement::Pause => "PAUSE 1".to_owned(),
        };
        lines.push(last);
    }
}

impl Display for Thing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Task(id) => write!(f, "T{id}"),
            Self::Node(id) => write!(f, "N{id}"),
        }
    }
}

impl Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::One(thing) => thing.fmt(f),
            Self::Group(index) => f.write_str(["G0", "G1", "T20"][*index]),
            Self::AllTasks => f.write_str("T*"),
            Self::AllNodes => f.write_str("N*"),
        }
    }
}

impl Display for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Is(status, subject) => write!(f, "{status} {subject}"),
            Self::Compare(measure, subject, sign, number) => write!(f, "{measure}({subject}) {sign} {number}"),
            Self::Variable(variable, sign, number) => write!(f, "VAL({variable}) {sign} {number}"),
            Self::Deadlocked(first, second) => write!(f, "DEADLOCKED T{first} T{second}"),
            Self::Not(inner) => write!(f, "NOT {inner}"),
            Self::Chain(first, rest) => {
                write!(f, "({first}")?;
                rest.iter()
                    .try_for_each(|(and, operand)| write!(f, " {} {operand}", if *and { "AND" } else { "OR" }))?;
                f.write_str(")")
            }
        }
    }
}

impl Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Named(subject) => subject.fmt(f),
            Self::Members(keep, atom) => {
                f.write_str(if *keep { "@" } else { "~" })?;
                atom.iter().try_for_each(|index| write!(f, "{}", index + 1))
            }
            Self::EntityOf(index) => write!(f, "${}", index + 1),
            Self::Hosts(selection) => write!(f, "N{selection}"),
        }
    }
}

impl Display for Expression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Variable(variable) => variable.fmt(f),
            Self::Operation(left, sign, right) => write!(f, "({left} {sign} {right})"),
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Event {
    Error(u32, i64),
    Crash(u32, i64),
    Good(u32),
    Phase(u32, i64),
    Waiting(u32),
    Deadlock(u32, u32),
    Down(u32),
    Up(u32),
}

impl Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Error(task, code) => write!(f, "error T{task} {code}"),
            Self::Crash(task, code) => write!(f, "crash T{task} {code}"),
            Self::Good(task) => write!(f, "ok T{task}"),
            Self::Phase(task, phase) => write!(f, "phase T{task} {phase}"),
            Self::Waiting(task) => write!(f, "waiting T{task}"),
            Self::Deadlock(first, second) => write!(f, "deadlock T{first} T{second}"),
            Self::Down(node) => write!(f, "down N{node}"),
            Self::Up(node) => write!(f, "up N{node}"),
        }
    }
}
