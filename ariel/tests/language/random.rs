//! Random scripts that are valid, and random events. The ranges are small, so that guards often hold.

use fastrand::Rng;

use crate::tree::{Branch, Event, Expression, GROUPS, Guard, Script, Statement, Subject, TASKS, Target, Thing};

const CODES: [i64; 5] = [0, 1, 2, 257, 258];

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

pub(crate) fn script(rng: &mut Rng) -> Script {
    let default_action = pick(rng, &[None, None, Some("RESTART"), Some("STOP")]);
    Script { default_action, sections: (0..rng.usize(1..4)).map(|_| section(rng, 2)).collect() }
}

fn section(rng: &mut Rng, depth: usize) -> Statement {
    let guards: Vec<_> = (0..rng.usize(1..4)).map(|_| guard(rng, 2)).collect();
    let otherwise = guards.last().filter(|_| rng.bool()).map(|last| (None, last));
    let branch = |(guard, innermost)| {
        let body = (0..rng.usize(..4)).map(|_| statement(rng, innermost, depth)).collect();
        Branch { guard, line: 0, body }
    };
    Statement::Section(guards.iter().map(|guard| (Some(guard.clone()), guard)).chain(otherwise).map(branch).collect())
}

fn subject(rng: &mut Rng) -> Subject {
    match rng.u8(..10) {
        0..4 => Subject::One(Thing::Task(pick(rng, &TASKS))),
        4..7 => Subject::Group(rng.usize(..GROUPS.len())),
        7 => Subject::AllTasks,
        _ => pick(rng, &[Subject::One(Thing::Node(0)), Subject::One(Thing::Node(1)), Subject::AllNodes]),
    }
}

fn guard(rng: &mut Rng, depth: usize) -> Guard {
    let (subject, sign) = (subject(rng), pick(rng, &["==", "!=", "<", "<=", ">", ">="]));
    let common = ["FAULTY", "FAULTY", "TRANSIENT", "RUNNING", "ISOLATED", "STOPPED", "REINTEGRATED"];
    match rng.u8(..if depth == 0 { 12 } else { 20 }) {
        0..5 => Guard::Is(pick(rng, &common), subject),
        5 | 6 if subject.is_nodes() => Guard::Is("REBOOTED", subject),
        5 | 6 => Guard::Is(pick(rng, &["STARTED", "RESTARTED", "FIRED"]), subject),
        7 => Guard::Compare("ERRN", subject, sign, rng.i64(0..4)),
        8 => Guard::Compare("ERRT", subject, sign, pick(rng, &CODES)),
        9 => Guard::Compare("PHASE", Subject::One(Thing::Task(pick(rng, &TASKS))), sign, rng.i64(-1..3)),
        10 => Guard::Variable(rng.char('a'..='b'), sign, rng.i64(-1..3)),
        11 => Guard::Deadlocked(rng.u32(1..3), rng.u32(2..4)),
        12..15 => Guard::Not(guard(rng, depth - 1).into()),
        _ => {
            let rest = (0..rng.usize(1..3)).map(|_| (rng.bool(), guard(rng, depth - 1))).collect();
            Guard::Chain(guard(rng, depth - 1).into(), rest)
        }
    }
}

fn statement(rng: &mut Rng, innermost: &Guard, depth: usize) -> Statement {
    match rng.u8(..14) {
        0..3 if depth > 0 => section(rng, depth - 1),
        3 => Statement::Let(rng.char('a'..='b'), expression(rng, 2)),
        4 => Statement::Log(rng.char('a'..='b')),
        5 => Statement::Pause,
        _ => action(rng, innermost),
    }
}

fn action(rng: &mut Rng, innermost: &Guard) -> Statement {
    let atoms = innermost.atoms();
    let index = rng.usize(..atoms.len());
    let (mut target, mut within) = match (rng.u8(..5), atoms[index].subject(), innermost.main_subject()) {
        (0, Some(subject), _) => (Target::Members(rng.bool(), Some(index)), subject),
        (1, Some(subject), _) => (Target::EntityOf(index), subject),
        (2, _, Some(subject)) => (Target::Members(rng.bool(), None), subject),
        _ => {
            let subject = subject(rng);
            (Target::Named(subject), subject)
        }
    };
    let mut everything =
        !matches!(target, Target::Members(..)) && matches!(within, Subject::AllTasks | Subject::AllNodes);
    if !matches!(target, Target::Named(_)) && !within.is_nodes() && rng.u8(..6) == 0 {
        (target, within, everything) = (Target::Hosts(target.into()), Subject::AllNodes, false);
    }
    let mut verbs = vec!["START", "RESTART", "RESTART", "ISOLATE", "ENABLE", "REMOVE ANY", "REMOVE 1", "CLEAR"];
    verbs.extend((!everything).then_some("STOP"));
    verbs.extend(["SEND 4", "WARN", "REMOVE PHASE"].into_iter().filter(|_| !within.is_nodes()));
    Statement::Act(pick(rng, &verbs), target)
}

fn expression(rng: &mut Rng, depth: usize) -> Expression {
    match rng.u8(..if depth == 0 { 2 } else { 5 }) {
        0 => Expression::Number(pick(rng, &[0, 1, 1, 2, -1, i64::MAX, i64::MIN])),
        1 => Expression::Variable(rng.char('a'..='b')),
        _ => {
            let (left, right) = (expression(rng, depth - 1), expression(rng, depth - 1));
            Expression::Operation(left.into(), pick(rng, &['+', '-', '*', '/']), right.into())
        }
    }
}

/// The lines of an events file.
pub(crate) fn bursts(rng: &mut Rng) -> Vec<Vec<Event>> {
    (0..25).map(|_| (0..rng.usize(1..4)).map(|_| event(rng)).collect()).collect()
}

fn event(rng: &mut Rng) -> Event {
    let task = pick(rng, &TASKS);
    match rng.u8(..20) {
        0..8 => Event::Error(task, pick(rng, &CODES)),
        8 | 9 => Event::Crash(task, pick(rng, &CODES)),
        10..13 => Event::Good(task),
        13 | 14 => Event::Phase(task, rng.i64(-1..3)),
        15 => Event::Waiting(task),
        16 => Event::Deadlock(rng.u32(1..3), rng.u32(2..4)),
        17 => Event::Down(rng.u32(..2)),
        _ => Event::Up(rng.u32(..2)),
    }
}
