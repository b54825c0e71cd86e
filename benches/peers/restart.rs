//! From SIGKILL until the task's replacement is in `main`, or until its spare has its wake-up.

use std::{os::unix::net::UnixDatagram, thread::sleep, time::Duration};

use rcode_sdk::{Task, wire::monotonic};

use crate::{
    report::{Times, figure, heading, verdict},
    supervisors::Supervisor,
};

const KILLS: usize = 200;
/// Each of supervisord's takes a second.
const SLOW_KILLS: usize = 10;
/// Each supervisor's. With the pause, they come round again in about a second and a half.
const TASKS: usize = 6;
/// Before each kill, so that what the last has set going is over.
const PAUSE: Duration = Duration::from_millis(50);
/// A spare is woken once, so each round has new clusters.
const ROUNDS: usize = 4;
/// Of three nodes.
const MANAGER: u32 = 2;

pub(crate) fn run() {
    let mut times: [Times; 6] = Default::default();
    for _ in 0..ROUNDS {
        let mut supervisors = [
            Supervisor::bare_loop(TASKS),
            Supervisor::runit(TASKS),
            Supervisor::rcode(1, TASKS),
            Supervisor::rcode(3, TASKS),
            with_spares(0, KILLS / ROUNDS),
            with_spares(MANAGER, KILLS / ROUNDS),
        ];
        sleep(Duration::from_secs(2));
        let mut turns = [0, 1, 2, 3, 4, 5];
        for _ in 0..KILLS / ROUNDS {
            fastrand::shuffle(&mut turns);
            for turn in turns {
                sleep(PAUSE);
                times[turn].0.push(supervisors[turn].kill(1));
            }
        }
    }
    let mut supervisord = Supervisor::supervisord(TASKS);
    // At any point of its one-second poll.
    let slow = (0..SLOW_KILLS).map(|_| (sleep(Duration::from_millis(fastrand::u64(..1000))), supervisord.kill(1)).1);
    let ([floor, runit, alone, assistant, spare, nearer], supervisord) = (times, Times::from_iter(slow));
    heading("From SIGKILL until the task's replacement is in main");
    floor.print("a bare vfork-and-wait loop");
    runit.print("runit");
    supervisord.print("supervisord");
    alone.print("rcode, one node");
    assistant.print("rcode, an assistant of three nodes");
    figure("one node, over the bare loop", format!("{:.3}", alone.over(&floor)));
    figure("one node, over supervisord", format!("{:.4}", alone.over(&supervisord)));
    verdict("one node, over runit", alone.over(&runit), 1.25);
    verdict("an assistant, over runit", assistant.over(&runit), 2.0);
    heading("From SIGKILL until a warm spare has its wake-up");
    spare.print("rcode, from one assistant of three nodes to the other");
    nearer.print("rcode, from the manager to an assistant");
    verdict("between assistants, over runit's restart", spare.over(&runit), 0.5);
    verdict("from the manager, over runit's restart", nearer.over(&runit), 0.5);
}

/// Each task on `host` has a warm spare on node 1. As usual, the script stops the one before it wakes the other.
fn with_spares(host: u32, pairs: usize) -> Supervisor {
    let (mut supervisor, program) = (Supervisor::empty(), std::env::current_exe().unwrap());
    let (mut tasks, mut script) = (String::new(), String::new());
    for id in 1..=pairs {
        let (spare, both) = (1000 + id, 2000 + id);
        tasks += &format!("[[task]]\nid = {id}\nnode = {host}\ncommand = [\"./task\"]\n");
        tasks += &format!("[[task]]\nid = {spare}\nnode = 1\ncommand = [{program:?}, \"as\", \"spare\"]\n");
        script += &format!("N-VERSION T{both} VERSION 1 IS T{id}; VERSION 2 IS SPARE T{spare} END\n");
        script += &format!("IF [ FAULTY T{id} ] THEN STOP T{id}; SEND 1 T{spare} FI\n");
    }
    supervisor.site.write("restart.ariel", script);
    supervisor.start_cluster(3, &tasks, "restart.ariel");
    supervisor.await_tasks(pairs)
}

/// Reports as `task.c` does, but when it is woken.
pub(crate) fn be_a_spare() -> anyhow::Result<()> {
    let task = Task::connect()?;
    task.receive(None, None)?;
    let news = [std::process::id().into(), monotonic()].map(u64::to_ne_bytes);
    UnixDatagram::unbound()?.send_to(news.as_flattened(), std::env::var("BENCH_SOCKET")?)?;
    loop {
        std::thread::park();
    }
}
