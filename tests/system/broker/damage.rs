//! A damaged store is refused, with the way to restore it, and a crash is never taken for damage.

use std::fs;

use serde_json::Value;

use super::with_broker;
use crate::{
    applets::RESTART,
    harness::{Outcome, Site, wait_for, wait_until},
};

const DB: &str = "broker/store/db";
const MARK: &str = "broker/store.mark";

impl Site {
    fn copy(&self, from: &str, to: &str) {
        Outcome::of(&mut self.program("sh", &["-c", "rm -rf $1 && cp -a $0 $1", from, to])).ok();
    }

    fn stop_broker(&mut self) {
        assert_eq!(self.broker.take().unwrap().stop(), Some(0));
    }

    fn flip(&self, file: &str, at: usize, bit: u8) {
        let mut bytes = fs::read(self.path(file)).unwrap();
        bytes[at] ^= 1 << bit;
        self.write(file, bytes);
    }

    fn truncate(&self, file: &str, length: u64) {
        fs::File::options().write(true).open(self.path(file)).unwrap().set_len(length).unwrap();
    }

    /// The files in `folder` whose names begin so.
    fn files(&self, folder: &str, start: &str) -> Vec<String> {
        let names = self.path(folder).read_dir().unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
        names.filter(|name| name.starts_with(start)).map(|name| format!("{folder}/{name}")).collect()
    }

    /// Starts the broker. If that refuses, as it should refuse damage, the error is what it said.
    #[track_caller]
    fn try_broker(&mut self) -> Result<(), String> {
        self.broker = None;
        self.write("broker.log", "");
        let mut broker = self.spawn("broker", &mut self.broker_command());
        let exit = wait_for("it serves, or refuses to", || match broker.0.try_wait().unwrap() {
            None => self.read("broker.log").contains("listening on").then_some(None),
            exit => Some(exit),
        });
        let Some(exit) = exit else {
            self.broker = Some(broker);
            return Ok(());
        };
        let said = self.read("broker.log");
        let is_clear =
            said.contains("error: broker: the store is damaged: ") && said.contains("`rcode import` a backup");
        assert!(exit.code() == Some(1) && is_clear && !said.contains("panicked"), "{exit}: {said}");
        Err(said)
    }

    fn facts(&self) -> [Value; 4] {
        let environment = self.status(None)["environments"][0].take();
        let readings = environment["readings"][0]["value"].clone();
        [self.json("applet list"), self.json("token list"), environment["reason"].clone(), readings]
    }
}

/// A store with several segments, blobs and a snapshot, which is copied to `whole`; and what it shows.
fn used() -> (Site, [Value; 4]) {
    let mut site = with_broker();
    site.rcode("token create gone --role admin -o gone.token").ok();
    for (n, lines) in [0, 4000, 30_000, 0, 4000, 3000, 4000, 5000, 4000, 0, 4000, 5000, 4000, 0].into_iter().enumerate()
    {
        site.write("script.ariel", format!("# {n}\n{RESTART}{}", "# padding\n".repeat(lines)));
        site.rcode(&format!("publish script.ariel --key release.key --name a{n}")).ok();
        if n == 3 {
            site.start_broker();
        }
    }
    for line in ["profile switch plant storm", "token revoke gone", "export all.backup", "reading set plant emi 0.5"] {
        site.rcode(line).ok();
    }
    let facts = site.facts();
    site.stop_broker();
    site.copy("broker", "whole");
    (site, facts)
}

#[test]
fn a_flipped_bit_in_any_file_is_refused_or_loses_nothing() {
    let (mut site, facts) = used();
    let flips = std::env::var("RCODE_FLIPS").map_or(30, |flips| flips.parse().unwrap());
    let seed = fastrand::u64(..);
    let mut random = fastrand::Rng::with_seed(seed);
    let mut files = [site.files("broker/store/blobs", ""), site.files("broker/store", "snap")].concat();
    files.extend([MARK, "broker/store/conf"].map(str::to_owned));
    let mut refused = 0;
    for _ in 0..flips {
        site.broker = None;
        site.copy("whole", "broker");
        let file = if random.u8(..4) == 0 { random.choice(&files).unwrap() } else { DB };
        let bytes = fs::read(site.path(file)).unwrap();
        // Among the records, and not in the empty space.
        let used: Vec<_> = (0..bytes.len()).step_by(7).filter(|at| bytes[*at] != 0).collect();
        let (at, bit) = (*random.choice(&used).unwrap(), random.u8(..8));
        eprintln!("seed {seed}: bit {bit} of byte {at} in {file}");
        site.flip(file, at, bit);
        match site.try_broker() {
            Ok(()) => assert_eq!(site.facts(), facts),
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 0, "seed {seed}");
}

#[test]
fn each_kind_of_damage_is_refused_every_time_and_each_way_to_restore_works() {
    let (mut site, facts) = used();
    type Damage = fn(&Site);
    let damages: [(&str, Damage); 9] = [
        ("a flipped header", |site| site.flip(DB, 5, 0)),
        ("a cut file", |site| site.truncate(DB, site.path(DB).metadata().unwrap().len() / 2)),
        ("an empty file", |site| site.truncate(DB, 0)),
        ("no file", |site| fs::remove_file(site.path(DB)).unwrap()),
        ("no store", |site| fs::remove_dir_all(site.path("broker/store")).unwrap()),
        ("no blobs", |site| fs::remove_dir_all(site.path("broker/store/blobs")).unwrap()),
        ("a flipped snapshot", |site| site.flip(&site.files("broker/store", "snap")[0], 20, 0)),
        ("an empty mark", |site| site.truncate(MARK, 0)),
        ("a lost reading", |site| {
            let db = fs::read(site.path(DB)).unwrap();
            site.flip(DB, db.windows(9).rposition(|bytes| bytes == b"plant/emi").unwrap(), 0);
        }),
    ];
    for (name, damage) in damages {
        site.copy("whole", "broker");
        damage(&site);
        // sled tidies up as it opens, which must not make the second start a success.
        assert!(site.try_broker().is_err() && site.try_broker().is_err(), "{name}");
    }

    fs::remove_file(site.path(MARK)).unwrap();
    site.try_broker().unwrap();
    site.await_log("broker", "it has no store.mark, so it is taken as it is");
    assert_eq!(site.facts()[..3], facts[..3]);
    site.try_broker().unwrap();
    assert!(!site.read("broker.log").contains("WARN"));

    // The copy is older than what it replaces.
    site.publish("applets/restart.ariel").ok();
    site.stop_broker();
    site.copy("whole", "broker");
    site.try_broker().unwrap();
    assert_eq!(site.facts(), facts);

    site.stop_broker();
    fs::rename(site.path("broker"), site.path("damaged")).unwrap();
    site.try_broker().unwrap();
    site.rcode("import all.backup").ok();
    site.try_broker().unwrap();
    assert_eq!(site.facts()[0], facts[0]);
    site.rcode("status --token-file gone.token").fails(1, "was rotated or revoked");
}

#[test]
fn a_store_may_be_ahead_of_its_mark_and_not_behind_it() {
    let mut site = with_broker();
    site.stop_broker();
    site.copy("broker", "early");
    site.start_broker();
    site.publish("applets/restart.ariel").ok();
    site.broker = None;
    site.copy("broker", "late");

    site.copy("early/store", "broker/store");
    assert!(site.try_broker().unwrap_err().contains("it has lost its last changes, 1 of "));

    // As after a crash between the store and the mark, and one while sled wrote a snapshot.
    site.copy("late", "broker");
    site.copy("early/store.mark", MARK);
    site.write("broker/store/snap.00000000FFFFFFFF.generating", "");
    site.try_broker().unwrap();
    assert!(site.rcode("applet list").ok().contains("restart@1") && !site.read("broker.log").contains("WARN"));

    // A reading is acknowledged before it is synced, and the mark follows by itself.
    let before = fs::read(site.path(MARK)).unwrap();
    site.rcode("reading set plant emi 1").ok();
    wait_until("the mark moves", || fs::read(site.path(MARK)).unwrap() != before);
}

#[test]
fn a_store_from_before_there_were_marks_gets_one_and_says_if_it_has_lost_everything() {
    let mut site = Site::new();
    let stored = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/system/formats/broker-2/broker");
    site.copy(stored, "broker");
    site.try_broker().unwrap();
    assert!(!site.read("broker.log").contains("store"), "{}", site.read("broker.log"));
    site.broker = None;
    site.flip(DB, 5, 0);
    site.try_broker().unwrap_err();

    site.copy(stored, "broker");
    site.files("broker/store", "snap").into_iter().for_each(|file| fs::remove_file(site.path(&file)).unwrap());
    site.flip(DB, 5, 0);
    site.try_broker().unwrap();
    site.await_log("broker", "it was used before, and is empty");
}
