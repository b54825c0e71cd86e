use super::*;

const T1: TaskId = TaskId(1);

fn host(oneshot: bool) -> Host {
    let placement = Placement { oneshot, ..Placement::plain(NodeId(0), Duration::from_secs(5)) };
    let layout = Layout { nodes: [NodeId(0)].into(), tasks: [(T1, placement)].into(), ..Layout::default() };
    Host::new(&layout, NodeId(0), Incarnation(7))
}

fn seen(host: &Host) -> Observation {
    host.observations().next().unwrap().1.clone()
}

fn relaunch(host: &Host) -> Order {
    Order { goal: Goal::Run { replaces: Some(seen(host).run) }, ..Order::default() }
}

fn commands(host: &mut Host) -> Vec<Command> {
    host.take_outputs()
        .into_iter()
        .filter_map(|output| if let Output::Keeper(_, command) = output { Some(command) } else { None })
        .collect()
}

fn end(host: &mut Host, code: i64, now: Time) {
    host.event(T1, Event::Ended(Failure { code, text: String::new() }), now);
    host.event(T1, Event::Cleared, now);
}

#[test]
fn short_runs_back_off_and_a_run_of_a_second_restarts_at_once() {
    let (mut host, mut now) = (host(false), Time(0));
    host.order(T1, relaunch(&host), now);
    let mut waits = Vec::new();
    for lifetime in [0, 999, 0, 0, 0, 0, 0, 0, 1000, 0] {
        assert_eq!(commands(&mut host), [Command::Start]);
        now = now + Duration::from_millis(lifetime);
        end(&mut host, 1, now);
        host.order(T1, relaunch(&host), now);
        let start = host.next_deadline().filter(|_| host.spawning.is_empty()).unwrap_or(now);
        waits.push((start - now).as_millis());
        now = start;
        host.tick(now);
    }
    assert_eq!(waits, [50, 100, 200, 400, 800, 1600, 3200, 3200, 0, 50]);
    assert_eq!((seen(&host).failures, seen(&host).good), (10, 1));
}

#[test]
fn an_order_heard_twice_restarts_once_and_its_stop_is_no_failure() {
    let (mut host, later) = (host(false), Time(2_000_000));
    host.order(T1, relaunch(&host), Time(0));
    let order = relaunch(&host);
    host.order(T1, order, later);
    host.order(T1, order, later);
    end(&mut host, 143, later);
    host.order(T1, order, later);
    assert_eq!(commands(&mut host), [Command::Start, Command::Terminate, Command::Start]);
    assert_eq!(seen(&host).failures, 0);
}

#[test]
fn many_tasks_start_a_few_at_a_time_and_stuck_ones_give_up_their_turn() {
    let placement = Placement::plain(NodeId(0), Duration::from_secs(5));
    let tasks = (0..20).map(|id| (TaskId(id), placement)).collect();
    let layout = Layout { nodes: [NodeId(0)].into(), tasks, ..Layout::default() };
    let mut host = Host::new(&layout, NodeId(0), Incarnation(7));
    (0..20).for_each(|id| {
        host.order(TaskId(id), Order { goal: Goal::Run { replaces: None }, ..Order::default() }, Time(0))
    });
    assert_eq!(commands(&mut host).len(), 4);
    host.event(TaskId(0), Event::Started { pid: 1 }, Time(1));
    assert_eq!(commands(&mut host).len(), 1);
    host.tick(Time(0) + SLOW_SPAWN);
    assert_eq!(commands(&mut host).len(), 3);
    host.close(Time(0) + SLOW_SPAWN);
    assert_eq!(commands(&mut host), [Command::Terminate; 4]);
    host.tick(Time(0) + SLOW_SPAWN + CLOSING_PACE);
    assert_eq!(commands(&mut host), [Command::Terminate; 4]);
}

#[test]
fn only_a_one_shot_task_may_exit_with_0() {
    for (oneshot, code, condition) in [
        (true, code::EXITED, Condition::Finished),
        (true, 1, Condition::Failed),
        (false, code::EXITED, Condition::Failed),
    ] {
        let mut host = host(oneshot);
        host.order(T1, relaunch(&host), Time(0));
        end(&mut host, code, Time(1));
        assert_eq!(seen(&host).condition, condition);
    }
}
