//! Says in words what an atom saw.

use crate::{
    Entity, Record, State,
    rcode::{Measure, Op, Operand, Status, letter},
    rint::View,
    wording::list,
};

pub(super) fn name(operand: Operand, view: View<'_>) -> String {
    match operand {
        Operand::Slot(_) => format!("({})", list(view.members(operand)).unwrap_or_else(|| "nothing".to_owned())),
        _ => operand.to_string(),
    }
}

/// The atom that begins with `op`, its value, and the reason.
pub(super) fn atom(op: &Op, next: Option<&Op>, view: View<'_>) -> Option<String> {
    let (subject, number) = match *op {
        Op::Test(status, operand) => {
            let value = view.test(status, operand);
            return Some(format!(
                "{status} {} is {value}: {}",
                name(operand, view),
                reason(status, operand, value, view)
            ));
        }
        Op::Deadlocked(a, b) => {
            return Some(format!("DEADLOCKED {} {} is {}", name(a, view), name(b, view), view.deadlocked(a, b)));
        }
        Op::Read(measure, operand) => (format!("{measure}({})", name(operand, view)), view.read(measure, operand)),
        Op::Load(variable) => (format!("VAL({})", letter(variable)), view.variables[usize::from(variable)]),
        _ => return None,
    };
    let Some(Op::Compare(relation, other)) = next else { return None };
    let noun = match op {
        Op::Read(Measure::Errn, _) => "count",
        Op::Read(Measure::Errt, _) => "newest code",
        Op::Read(Measure::Phase, _) => "phase",
        _ => "value",
    };
    Some(format!("{subject} {relation} {other} is {}: the {noun} is {number}", relation.holds(number, *other)))
}

/// The members that decide the value, and what is so of each.
fn reason(status: Status, operand: Operand, value: bool, view: View<'_>) -> String {
    let alone = view.members(operand).nth(1).is_none();
    let decides = |(entity, record): &(Entity, &Record)| match status {
        _ if alone => true,
        Status::Running | Status::Started => !view.is(status, *entity, record),
        Status::Transient => record.faulty() && view.is(status, *entity, record) == value,
        _ => view.is(status, *entity, record),
    };
    let facts = view
        .records(operand)
        .filter(decides)
        .map(|(entity, record)| format!("{entity} {}", fact(status, entity, record, view)));
    list(facts)
        .unwrap_or_else(|| if value { "it is true of every member" } else { "it is true of no member" }.to_owned())
}

fn fact(status: Status, entity: Entity, record: &Record, view: View<'_>) -> String {
    let either = |yes: &str, no: &str| if view.is(status, entity, record) { yes } else { no }.to_owned();
    match (status, list(record.pending())) {
        (Status::Transient, Some(_)) => {
            format!(
                "has score {:.2}, {} the threshold {}",
                record.score(),
                either("not above", "above"),
                view.threshold(entity)
            )
        }
        (Status::Faulty | Status::Fired | Status::Running, Some(codes)) => format!("has error {codes} pending"),
        (Status::Faulty | Status::Fired | Status::Transient, None) => "has no pending error".to_owned(),
        (Status::Running | Status::Stopped, _) => format!("is {}", state(record)),
        (Status::Started, _) => either("has been started", "was never started"),
        (Status::Restarted | Status::Rebooted, _) => format!("has a restart count of {}", record.restarts()),
        (Status::Isolated, _) => either("is isolated", "is not isolated"),
        (Status::Reintegrated, _) => either("has come back", "has not come back from isolation or a loss"),
    }
}

pub(super) fn state(record: &Record) -> &'static str {
    match record.state() {
        State::Running if record.dead() => "down",
        State::Running => "running",
        State::Waiting => "waiting",
        State::Stopped => "stopped",
    }
}
