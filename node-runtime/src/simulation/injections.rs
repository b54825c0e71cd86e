//! Injected faults keep their mark, whichever node is asked, is struck, or manages; and no other fault has it.

use std::time::Duration;

use rcode_ariel::NodeId;

use super::{
    scripts,
    seeds::seeds,
    tools::{Act, INJECTOR},
    world::{Happening, World, ms},
};
use crate::{
    layout::Layout,
    toolset::{Fault, Input},
};

fn cluster(seed: u64, allows_injection: bool) -> World {
    let layout = Layout { allows_injection, ..scripts::layout(3 + seed as u32 % 3, seed.is_multiple_of(2)) };
    let mut world = World::of(seed, layout, scripts::applet);
    world.settle().unwrap();
    world
}

impl World {
    fn inject(&mut self, through: NodeId, fault: Fault) {
        self.schedule(Duration::ZERO, through, true, Happening::Tool(Act::Hear(Input::Inject(INJECTOR, fault))));
    }

    /// The marks of the incidents that `fault` adds and whose trigger has these `words`.
    fn marks_of(&mut self, words: &str, fault: impl FnOnce(&mut Self)) -> Vec<bool> {
        self.traces = Default::default();
        fault(self);
        self.run_for(ms(6000));
        let marks =
            self.incidents().into_iter().filter(|it| it.trigger.contains(words)).map(|it| it.injected).collect();
        for id in self.ids() {
            if !self.nodes.contains_key(&id) {
                self.boot(id);
            }
        }
        self.settle().unwrap();
        self.run_for(ms(6000));
        marks
    }
}

#[test]
fn an_injected_fault_is_marked_and_the_same_fault_afterwards_is_not() {
    for seed in seeds(40) {
        let mut world = cluster(seed, true);
        (world.network.loss, world.network.duplication) = (0.02, 0.05);
        let [through, any] = [(); 2].map(|()| NodeId(world.random.u32(..3)));
        let victim = if world.random.bool() { world.managers()[0] } else { any };
        let (task, loss) = (scripts::plain(victim), format!("loss of {victim}"));
        let marks = [
            world.marks_of("error", |world| world.inject(through, Fault::Crash(task))),
            world.marks_of("error", |world| assert!(world.fail(task, 1))),
            world.marks_of(&loss, |world| world.inject(through, Fault::Drop(victim, ms(1)))),
            world.marks_of(&loss, |world| world.crash(victim, false)),
            world.marks_of("backbone", |world| world.inject(through, Fault::Backbone(victim))),
            world.marks_of("backbone", |world| world.nodes.get_mut(&victim).unwrap().hung = true),
        ];
        assert_eq!(marks, [[true], [false], [true], [false], [true], [false]], "RCODE_SEEDS={seed}..{}", seed + 1);
        assert_eq!(world.violation, None);
    }
}

#[test]
fn nothing_is_injected_without_leave() {
    let (mut world, node) = (cluster(0, false), NodeId(1));
    for fault in [Fault::Crash(scripts::plain(node)), Fault::Backbone(node), Fault::Drop(node, ms(1))] {
        assert_eq!(world.marks_of("", |world| world.inject(NodeId(0), fault)), [true; 0]);
    }
    assert_eq!(world.log.iter().filter(|line| line.contains("allow_injection")).count(), 3);
}
