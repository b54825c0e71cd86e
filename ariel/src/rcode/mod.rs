//! R-code: the compiled form of a script. `docs/rcode.md` describes the bytes.
//!
//! `op` has the instructions and `listing` their text. A [`Program`] has passed the `verifier`, and knows its `needs` and
//! the `bound` on a run.

mod bound;
mod listing;
mod needs;
mod op;
mod verifier;

use std::collections::{BTreeMap, BTreeSet};

pub use bound::Bound;
pub use needs::Feature;
pub(crate) use needs::Needs;
pub use op::Verb;
pub(crate) use op::{Arithmetic, BranchKind, Measure, Op, Operand, Relation, Slot, Status, Warning, letter};
use serde::{Deserialize, Serialize};
pub(crate) use verifier::holds_control;

use crate::{
    GroupId, NodeId, TaskId, Timeouts,
    config::{Alpha, Declaration, DefaultAction},
    limits,
};

/// The version of r-code that the compiler writes.
pub const RCODE_VERSION: u32 = 1;
/// The versions of r-code that RINT runs.
pub const RCODE_VERSIONS: &[u32] = &[1];

const MAGIC: &[u8] = b"RCOD";

/// Why some bytes are not a program.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidProgram {
    /// A later release wrote it.
    #[error("it is r-code version {0}, and this rcode reads up to version {RCODE_VERSION}; upgrade rcode")]
    Version(u32),
    /// It does not decode.
    #[error("its r-code is damaged ({0}); compile the script again")]
    Damaged(&'static str),
    /// It decodes, and the verifier refuses it.
    #[error("its r-code fails verification ({0}); compile the script again")]
    Unsound(String),
    /// One run could take too long.
    #[error(
        "one run could take {} steps and yield {} actions, and the limits are {} and {}",
        .0.steps, .0.actions, limits::RUN_STEPS, limits::RUN_ACTIONS
    )]
    TooCostly(Bound),
}

/// What is encoded, before anything is known about it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Image {
    pub(crate) declarations: Vec<Declaration>,
    pub(crate) slots: u32,
    pub(crate) code: Vec<Op>,
    /// The source line of each instruction.
    pub(crate) lines: Vec<u32>,
}

/// Verified r-code with its declarations. There is no way to make one that skips the verifier.
#[derive(Debug, Clone)]
pub struct Program {
    pub(crate) image: Image,
    groups: BTreeMap<GroupId, Vec<TaskId>>,
    /// The members of all the groups, ascending.
    pub(crate) grouped: Vec<TaskId>,
    alphas: BTreeMap<Option<TaskId>, Alpha>,
    pub(crate) spares: BTreeSet<TaskId>,
    pub(crate) default_action: Option<DefaultAction>,
    pub(crate) needs: Needs,
}

impl Program {
    /// Decodes and verifies `bytes`.
    pub fn decode(bytes: &[u8]) -> Result<Self, InvalidProgram> {
        if bytes.len() > limits::PROGRAM_BYTES {
            return Err(InvalidProgram::Damaged("it is larger than any that the compiler writes"));
        }
        let (version, body) = bytes
            .strip_prefix(MAGIC)
            .and_then(<[u8]>::split_first_chunk)
            .ok_or(InvalidProgram::Damaged("it lacks the header"))?;
        let version = u32::from_le_bytes(*version);
        if !RCODE_VERSIONS.contains(&version) {
            return Err(InvalidProgram::Version(version));
        }
        let image: Image = postcard::from_bytes(body).map_err(|_| InvalidProgram::Damaged("it does not decode"))?;
        // One program has one encoding, so equal programs have equal digests and no bytes can hide in one.
        if image.encode() != bytes {
            return Err(InvalidProgram::Damaged("it has stray bytes"));
        }
        Self::verify(image)
    }

    /// The bytes that [`Program::decode`] reads. The same script always gives the same bytes.
    pub fn encode(&self) -> Vec<u8> {
        self.image.encode()
    }

    pub(crate) fn verify(image: Image) -> Result<Self, InvalidProgram> {
        let mut program = Self {
            groups: BTreeMap::new(),
            grouped: Vec::new(),
            alphas: BTreeMap::new(),
            spares: BTreeSet::new(),
            default_action: None,
            needs: Needs::of(&image),
            image: Image::default(),
        };
        for declaration in &image.declarations {
            match declaration {
                Declaration::Group { id, members, .. } => drop(program.groups.insert(*id, members.clone())),
                Declaration::Alpha { task, alpha } => drop(program.alphas.insert(*task, *alpha)),
                Declaration::DefaultAction(action) => program.default_action = Some(*action),
                Declaration::Redundant(redundant) if redundant.is_group() => {
                    program.groups.insert(GroupId(redundant.id.0), redundant.tasks());
                    program.spares.extend(redundant.spares());
                }
                _ => {}
            }
        }
        program.grouped = Vec::from_iter(program.groups.values().flatten().copied().collect::<BTreeSet<_>>());
        program.image = image;
        verifier::verify(&program).map_err(InvalidProgram::Unsound)?;
        program.bound().within_limits()?;
        Ok(program)
    }

    /// The script's declarations, in its order.
    pub fn declarations(&self) -> &[Declaration] {
        &self.image.declarations
    }

    /// The node that the script makes manager.
    pub fn manager(&self) -> Option<NodeId> {
        self.declarations().iter().find_map(|declaration| match declaration {
            Declaration::Role { node, manager: true } => Some(*node),
            _ => None,
        })
    }

    /// The backbone's time-outs: those that the script gives, and the rest to suit them.
    pub fn timeouts(&self) -> Timeouts {
        Timeouts::of(self.declarations()).unwrap_or_default()
    }

    /// The alpha-count parameters of `task`.
    pub fn alpha(&self, task: TaskId) -> Alpha {
        self.alphas.get(&Some(task)).copied().unwrap_or_else(|| self.default_alpha())
    }

    pub(crate) fn default_alpha(&self) -> Alpha {
        self.alphas.get(&None).copied().unwrap_or_default()
    }

    /// Whether `task` is a spare of a redundant task.
    pub fn is_spare(&self, task: TaskId) -> bool {
        self.spares.contains(&task)
    }

    /// How many instructions it has.
    pub fn instructions(&self) -> usize {
        self.image.code.len()
    }

    /// The most that one run can cost, among the tasks and nodes that the script names.
    pub fn bound(&self) -> Bound {
        bound::of(self, self.needs.tasks.len(), self.needs.nodes.len())
    }

    /// The most that one run can cost in a cluster of this size, if that is within the limits.
    pub(crate) fn bound_in(&self, tasks: usize, nodes: usize) -> Result<Bound, InvalidProgram> {
        bound::of(self, tasks, nodes).within_limits()
    }

    /// The members of a group, ascending; none if it is not declared.
    pub fn group(&self, id: GroupId) -> &[TaskId] {
        self.groups.get(&id).map_or(&[], Vec::as_slice)
    }
}

impl Image {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let header = [MAGIC, &RCODE_VERSION.to_le_bytes()].concat();
        postcard::to_extend(self, header).expect("these types always encode, and a Vec always grows")
    }
}
