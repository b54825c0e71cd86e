//! The tasks that use the tools, and the applets that declare those.

use std::{
    fmt::Write,
    ops::Range,
    sync::{Arc, LazyLock},
    time::Duration,
};

use rcode_ariel::{NodeId, Program, TaskId};

use crate::{
    applet::Verified,
    layout::{Layout, Placement},
    simulation::{
        scripts::{compile, signed},
        world::ms,
    },
};

/// Redundant tasks, and their members. The last two versions vote only under some applets.
pub(super) const VOTED: TaskId = TaskId(20);
pub(super) const VERSIONS: [TaskId; 5] = [TaskId(21), TaskId(22), TaskId(23), TaskId(24), TaskId(25)];
pub(super) const CHAINED: TaskId = TaskId(30);
pub(super) const REPLICAS: [TaskId; 2] = [TaskId(31), TaskId(32)];
pub(super) const RETRIED: TaskId = TaskId(41);
pub(super) const TEST: TaskId = TaskId(49);
pub(super) const TESTED: TaskId = TaskId(50);
pub(super) const VARIANTS: [TaskId; 3] = [TaskId(51), TaskId(52), TaskId(53)];
pub(super) const TIMEOUT: Duration = Duration::from_millis(300);
/// They send, receive, call, and share a memory and a barrier.
pub(super) const PEERS: [TaskId; 3] = [TaskId(60), TaskId(61), TaskId(62)];
pub(super) const REPORTER: TaskId = TaskId(70);
pub(super) const REPORTED: i64 = 7;
/// Each of its `SIGNALS`, as an error, has the victim stopped, and is then sent to the first peer.
pub(super) const TRIGGER: TaskId = TaskId(80);
pub(super) const VICTIM: TaskId = TaskId(81);
pub(super) const SIGNALS: Range<i64> = 101..109;
/// Watched through its pulse, from another node, and by systemd's protocol.
pub(super) const PULSING: TaskId = TaskId(90);
pub(super) const DISTANT: TaskId = TaskId(91);
pub(super) const DAEMON: TaskId = TaskId(92);
pub(super) const WATCHED: [TaskId; 3] = [PULSING, DISTANT, DAEMON];
/// Where the distant task's watchdog is.
pub(super) const LOOKOUT: NodeId = NodeId(2);

/// Each task is on the node of its last digit, as far as there are nodes.
pub(super) fn layout(nodes: u32, majority: bool) -> Layout {
    let single = [RETRIED, TEST, REPORTER, TRIGGER, VICTIM];
    let place = |task: TaskId| {
        let plain = Placement::plain(NodeId(task.0 % 10 % nodes), ms(300));
        (task, Placement { autostart: task != TEST, has_state: task == RETRIED, ..plain })
    };
    Layout {
        nodes: (0..nodes).map(NodeId).collect(),
        tasks: [&VERSIONS[..], &REPLICAS, &VARIANTS, &PEERS, &WATCHED, &single]
            .concat()
            .into_iter()
            .map(place)
            .collect(),
        lease: majority.then_some(Duration::from_secs(2)),
        hooks: [(1, None), (2, Some(NodeId(1)))].into(),
        join_timeout: Duration::from_secs(60),
        ..Layout::default()
    }
}

/// That of the watchdogs, in a version of the applet.
pub(super) fn period(version: u32) -> Duration {
    ms([160, 240, 400, 160][version as usize % 4])
}

/// The versions differ in their manager, their voters, their periods, and in restarting a member that was late.
pub(super) fn applet(version: u32) -> Arc<Verified> {
    static PROGRAMS: LazyLock<[Arc<Program>; 4]> = LazyLock::new(|| {
        [
            source("DEFINE 1 = MANAGER", 5, "MEDIAN", period(0), true),
            source("", 3, "MAJORITY", period(1), false),
            source("", 5, "PLURALITY", period(2), false),
            source("", 3, "MAJORITY", period(3), true),
        ]
        .map(|source| compile(&source))
    });
    signed(version, 0, &PROGRAMS[version as usize % 4])
}

/// Like [`applet`], but every version takes a majority: of five, or now and then of three.
pub(super) fn majority_applet(version: u32) -> Arc<Verified> {
    static PROGRAMS: LazyLock<[Arc<Program>; 4]> = LazyLock::new(|| {
        [
            source("DEFINE 1 = MANAGER", 5, "MAJORITY", period(0), true),
            source("", 5, "MAJORITY", period(1), true),
            source("", 5, "MAJORITY", period(2), false),
            source("", 3, "MAJORITY", period(3), false),
        ]
        .map(|source| compile(&source))
    });
    signed(version, 0, &PROGRAMS[version as usize % 4])
}

/// Every version takes a plurality of five.
pub(super) fn plurality_applet(version: u32) -> Arc<Verified> {
    static PROGRAM: LazyLock<Arc<Program>> = LazyLock::new(|| compile(&source("", 5, "PLURALITY", period(1), true)));
    signed(version, 0, &PROGRAM)
}

fn source(manager: &str, versions: usize, voting: &str, period: Duration, is_lenient: bool) -> String {
    let period = period.as_millis();
    let (timeout, mut source) =
        (format!("TIMEOUT {} MS", TIMEOUT.as_millis()), format!("{manager}\nN-VERSION TASK 20\n"));
    (1..=versions).for_each(|rank| writeln!(source, "VERSION {rank} IS TASK 2{rank}").unwrap());
    source += &format!(
        "{timeout}
            VOTING ALGORITHM IS {voting}
        END N-VERSION
        REPLICATED TASK 30 IS TASK 31, 32
            METHOD IS PRIMARY-BACKUP
            {timeout}
        END REPLICATED
        RETRY BLOCK TASK 41
            ACCEPTANCE TEST TASK 49
            RETRIES 2
            {timeout}
        END RETRY
        CONSENSUS RECOVERY BLOCK LOGICAL 50
            VARIANT 1 IS TASK 51 ACCEPTANCE TEST TASK 49
            VARIANT 2 IS TASK 52 ACCEPTANCE TEST TASK 49
            VARIANT 3 IS TASK 53 ACCEPTANCE TEST TASK 49
            {timeout}
        END CRB
        DISTRIBUTED MEMORY 1
            TIMEOUT 2 S
        END MEMORY
        BARRIER 1 IS TASK 60, 61, 62
            {timeout}
        END BARRIER
        TASK 96 IS NODE 2
        WATCHDOG 95 WATCHES TASK 90 HEARTBEATS EVERY {period} MS END
        WATCHDOG 96 WATCHES TASK 91 HEARTBEATS EVERY {period} MS END
        WATCHDOG 97 WATCHES TASK 92 HEARTBEATS EVERY {period} MS END
        LOGICAL 6 IS TASK 21, 22, 23, 24, 25, 31, 32, 41, 51, 52, 53, 60, 61, 62, 81, 90, 91, 92 END
        IF [ FAULTY T70 ] THEN REMOVE {REPORTED} T70; REMOVE 257 T70 FI
        IF [ FAULTY T80 ] THEN REMOVE 257 T80 FI\n"
    );
    for code in SIGNALS {
        let actions = format!("STOP T81; SEND {code} T60; START T81; REMOVE {code} T80");
        writeln!(source, "IF [ ERRT(T80) == {code} ] THEN {actions} FI").unwrap();
    }
    if is_lenient {
        source += "IF [ FAULTY G6 ] THEN REMOVE 260 @1; REMOVE 261 @1 FI\n";
    }
    source + "IF [ FAULTY G6 ] THEN RESTART @1 FI"
}
