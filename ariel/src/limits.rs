//! Every bound of the language. `docs/language.md` states them for users.

/// Bytes in a script, and again in all its headers together.
pub const SOURCE_BYTES: usize = 8 << 20;
/// Bytes in an encoded program.
pub const PROGRAM_BYTES: usize = 7 << 20;
/// Headers read for one script.
pub(crate) const INCLUDES: usize = 256;
/// Headers inside headers.
pub(crate) const INCLUDE_DEPTH: usize = 32;
/// Constants defined by all headers.
pub(crate) const CONSTANTS: usize = 200_000;
/// Bytes of definitions read to work out constants. Each step from a name to its definition counts 64 more.
pub(crate) const CONSTANT_WORK: usize = 128 << 20;
/// Sections inside sections; parentheses or `NOT`s inside each other; and names and signs on a constant's way to its number.
pub(crate) const NESTING: usize = 100;
/// Atoms in a guard, or operands in a `LET`.
pub(crate) const GUARD_ATOMS: usize = 4096;
/// Declarations, list items, atoms and actions in a script.
pub(crate) const ITEMS: usize = 400_000;
/// Tasks that a script declares or names.
pub const TASKS: usize = 65_536;
/// Numbers that all the ranges and groups of a script stand for.
pub(crate) const EXPANDED: usize = 500_000;
/// Bytes in a quoted text.
pub(crate) const TEXT_BYTES: usize = 1024;
/// Arguments of a `CALL` or `WARN`, and members of a redundant task.
pub(crate) const ARGUMENTS: usize = 64;
/// The longest time-out or pause, in seconds: 30 days.
pub(crate) const SECONDS: u64 = 30 * 24 * 3600;
/// Diagnostics of each severity reported for one script.
pub(crate) const DIAGNOSTICS: usize = 100;
/// The variables `a` to `z`.
pub(crate) const VARIABLES: usize = 26;
/// Values on RINT's stack.
pub(crate) const STACK: usize = 256;
/// Steps in one run, at worst. A step is one instruction applied to one entity.
pub(crate) const RUN_STEPS: u64 = 100_000_000;
/// Actions from one run, at worst.
pub(crate) const RUN_ACTIONS: u64 = 1_000_000;
/// Different error codes pending on one entity. Past it the oldest is forgotten.
pub(crate) const PENDING_CODES: usize = 64;
