//! What a run of RINT yields.

use std::{fmt, sync::Arc};

use crate::{Effect, Entity, Verb};

/// One thing to do, with groups and selections expanded.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Do this to that task or node.
    On(Verb, Entity),
    /// Warn a task.
    #[non_exhaustive]
    Warn {
        /// Whom to warn.
        to: Entity,
        /// The error code to warn of, and whom it concerns.
        about: Option<(i64, Arc<[Entity]>)>,
        /// Numbers to send along.
        arguments: Arc<[i64]>,
    },
    /// Run this hook with these arguments.
    Call(u32, Vec<i64>),
    /// Finish the actions so far, wait this many seconds, and resume the run. It is the last of its list.
    Pause(u32),
    /// Log this text.
    LogText(String),
    /// Log this number.
    LogValue(i64),
    /// Log the time.
    LogClock,
}

/// An action, with where it came from and what it changed.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Step {
    /// What to do.
    pub action: Action,
    /// Its line in the script; none if it is the default action.
    pub line: Option<u32>,
    /// What must happen to the entity's process for the database to be true.
    pub effect: Option<Effect>,
    /// The instruction that yielded it.
    pub(crate) at: usize,
}

/// The outcome of a run, or of its stretch up to a `PAUSE`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Run {
    /// The actions, in order.
    pub steps: Vec<Step>,
    /// The lines of the `LET`s that divided by zero, and so changed nothing.
    pub divided_by_zero: Vec<u32>,
    /// The `Enter` instructions of the branches taken.
    pub(crate) entered: Vec<usize>,
}

impl Action {
    /// A warning without a code or arguments.
    pub fn warning(to: Entity) -> Self {
        Self::Warn { to, about: None, arguments: Arc::default() }
    }
}

/// As `rcode simulate` prints it.
impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::On(Verb::Restart, Entity::Node(node)) => write!(f, "REBOOT {node}"),
            Self::On(verb, entity) => write!(f, "{verb} {entity}"),
            Self::Warn { to, .. } => write!(f, "WARN {to}"),
            Self::Call(hook, arguments) => {
                write!(f, "CALL {hook}")?;
                arguments.iter().try_for_each(|argument| write!(f, " {argument}"))
            }
            Self::Pause(seconds) => write!(f, "PAUSE {seconds}"),
            Self::LogText(text) => write!(f, "LOG \"{text}\""),
            Self::LogValue(value) => write!(f, "LOG {value}"),
            Self::LogClock => f.write_str("LOG CLOCK"),
        }
    }
}
