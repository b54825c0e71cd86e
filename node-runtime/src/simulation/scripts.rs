//! The simulated cluster's tasks, and the applets that recover them.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use rcode_ariel::{NodeId, Program, TaskId};
use rcode_proto::{Applet, SigningKey, Trust, v1};

use crate::{
    applet::{AppletId, Terms, Verified},
    layout::{Layout, Placement},
    site::Site,
};

/// A singleton and its spare, on the first two nodes. Each replaces the other.
pub(super) const PAIR: [TaskId; 2] = [TaskId(1), TaskId(2)];
/// Its error with [`TRIGGER_CODE`] sets off a plan across nodes, which restarts the witnesses.
pub(super) const TRIGGER: TaskId = TaskId(3);
pub(super) const TRIGGER_CODE: i64 = 5;
pub(super) const WITNESSES: [TaskId; 2] = [TaskId(4), TaskId(5)];

/// The task on `node` that is simply restarted.
pub(super) fn plain(node: NodeId) -> TaskId {
    TaskId(10 + node.0)
}

pub(super) fn layout(nodes: u32, majority: bool) -> Layout {
    let at = |node: u32, autostart| Placement {
        autostart,
        ..Placement::plain(NodeId(node % nodes), Duration::from_millis(300))
    };
    let special = [
        (PAIR[0], at(0, true)),
        (PAIR[1], at(1, false)),
        (TRIGGER, at(0, true)),
        (WITNESSES[0], at(nodes - 1, true)),
        (WITNESSES[1], at(1, true)),
    ];
    Layout {
        nodes: (0..nodes).map(NodeId).collect(),
        tasks: special.into_iter().chain((0..nodes).map(|node| (plain(NodeId(node)), at(node, true)))).collect(),
        lease: majority.then_some(Duration::from_secs(2)),
        join_timeout: Duration::from_secs(60),
        ..Layout::default()
    }
}

/// Version `version` of one applet. The versions differ in their manager, their time-outs, and in having a pause.
pub(super) fn applet(version: u32) -> Arc<Verified> {
    static PROGRAMS: LazyLock<[Arc<Program>; 4]> = LazyLock::new(|| {
        let timeouts = "MIA_SEND_TIMEOUT = 90 MS\nTAIA_SEND_TIMEOUT = 80 MS";
        [(timeouts, ""), ("", ""), ("DEFINE 0 = MANAGER", ""), ("", "PAUSE 1")].map(|(declarations, pause)| {
            let source = format!(
                "{declarations}
                IF [ FAULTY T1 ] THEN STOP T1; START T2; REMOVE ANY T1 FI
                IF [ FAULTY T2 ] THEN STOP T2; START T1; REMOVE ANY T2 FI
                IF [ ERRT(T3) == {TRIGGER_CODE} ] THEN LET a = a + 1; RESTART T4; {pause}; RESTART T5; FI
                IF [ FAULTY T* ] THEN RESTART @1 FI"
            );
            compile(&source)
        })
    });
    // Some take several chunks.
    signed(version, if version.is_multiple_of(3) { 60_000 } else { 0 }, &PROGRAMS[version as usize % 4])
}

pub(super) fn compile(source: &str) -> Arc<Program> {
    let compiled = rcode_ariel::compile("sim".as_ref(), source, &mut |_: &_| Err(String::new()));
    compiled.program.unwrap_or_else(|| panic!("{}", compiled.diagnostics.render(false))).into()
}

/// The publisher's key, and one that is to be revoked.
pub(super) static KEYS: LazyLock<[SigningKey; 2]> = LazyLock::new(|| [(); 2].map(|()| SigningKey::generate().unwrap()));
/// Versions from this one on are signed by the second key.
pub(super) const STOLEN: u32 = 1_000_000;

/// Its file holds only the version and some `padding`: the simulated disk finds the program by the version.
pub(super) fn signed(version: u32, padding: usize, program: &Arc<Program>) -> Arc<Verified> {
    let content = v1::AppletContent { name: "sim".into(), version, source: " ".repeat(padding), ..Default::default() };
    let key = &KEYS[usize::from(version >= STOLEN)];
    let signed = Applet::seal(&content, Some(key)).unwrap();
    Arc::new(Verified { id: AppletId::of(&signed), signed, program: Arc::clone(program), vouchers: vec![key.public()] })
}

/// The cluster file with which every node starts.
pub(super) fn terms(layout: Arc<Layout>) -> Terms {
    let site = Site { environment: "plant".into(), brokers: vec!["old:7400".into()] };
    Terms { layout, trust: Trust::new(KEYS.iter().map(SigningKey::public).collect(), 1).unwrap(), site }
}
