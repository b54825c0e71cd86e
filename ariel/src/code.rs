//! The error codes that rcode itself gives. A failed process has its exit status, or 128 and its signal.

/// A task that should have gone on running exited with status 0.
pub const EXITED: i64 = 256;
/// A node went down; it is the code of its tasks' errors too.
pub(crate) const NODE_DOWN: i64 = 257;
/// A watchdog missed a heartbeat. `FIRED` looks for this code.
pub const WATCHDOG: i64 = 258;
/// The node lost hold of the task's process, or could not make one.
pub const LOST: i64 = 259;
/// Its answer lost a vote, or could not take part in one.
pub const OUTVOTED: i64 = 260;
/// It did not answer within its time-out.
pub const LATE: i64 = 261;
/// Its answer failed the acceptance test.
pub const REJECTED: i64 = 262;
/// It had not come to a barrier at the time-out.
pub const MISSING: i64 = 263;
