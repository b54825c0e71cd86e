//! What is acknowledged is kept, whatever happens to the broker or its disk.

use std::{collections::BTreeMap, time::Duration};

use rcode_proto::{Applet, v1};

use crate::{
    applets::{self, RESTART},
    harness::{Outcome, Signal, Site, each, signal, wait_until, worker},
};

#[test]
fn every_acknowledged_publish_and_switch_survives_kills_at_random_moments() {
    let mut site = Site::new();
    let (seed, key, runtime) = (fastrand::u64(..), applets::key(&site, "release"), applets::runtime());
    let (mut random, small) = (fastrand::Rng::with_seed(seed), applets::content(0, RESTART));
    // By the number of the call. The profile may also be that of a call that was cut off.
    let (mut published, mut switched, mut possible) = (BTreeMap::new(), Vec::new(), vec!["calm"]);
    let (mut number, mut kills) = (0, 0);
    while published.len() + switched.len() < 200 || kills < 20 {
        site.start_broker();
        let profile = site.status(None)["environments"][0]["profile"].clone();
        assert!(possible.iter().any(|it| profile == *it), "seed {seed}: {profile} is not among {possible:?}");
        let pid = site.broker.as_ref().unwrap().pid();
        let (fuse, delay) = (number + random.u32(1..20), Duration::from_micros(random.u64(..6000)));
        std::thread::scope(|scope| {
            runtime.block_on(async {
                let mut admin = applets::admin(&site).await;
                while number < u32::MAX {
                    number += 1;
                    if number == fuse {
                        scope.spawn(move || (std::thread::sleep(delay), signal(pid, Signal::KILL)));
                    }
                    if random.bool() {
                        // sled keeps a large value in a file of its own.
                        let source = "#".repeat(if random.u8(..8) == 0 { 600_000 } else { 1000 });
                        let content = v1::AppletContent { version: number, source, ..small.clone() };
                        let file = Applet::seal(&content, Some(&key)).unwrap().file().clone();
                        admin.publish(v1::PublishRequest { file: file.clone(), why: String::new() }).await.ok()?;
                        published.insert(number, file);
                    } else {
                        let profile = ["calm", "storm"][random.usize(..2)];
                        possible.push(profile);
                        let (environment, why) = ("plant".into(), format!("call {number}"));
                        admin
                            .switch_profile(v1::SwitchProfileRequest {
                                environment,
                                profile: Some(profile.into()),
                                why,
                            })
                            .await
                            .ok()?;
                        switched.push(number);
                        possible = vec![profile];
                    }
                }
                Some(())
            })
        });
        assert!(number >= fuse, "seed {seed}: call {number} failed before the kill");
        kills += 1;
    }
    site.start_broker();
    runtime.block_on(async {
        let mut admin = applets::admin(&site).await;
        for (version, file) in &published {
            let request = v1::GetAppletRequest { name: "restart".into(), version: Some(*version), without_file: false };
            assert!(
                admin.get_applet(request).await.is_ok_and(|found| found.get_ref().file == file),
                "seed {seed}: {version}"
            );
        }
    });
    let switches = site.audit("switch");
    assert!(switched.iter().all(|n| switches.iter().any(|entry| entry.ends_with(&format!("call {n}")))), "seed {seed}");
    // One that was cut off is there whole, with its entry, or not at all.
    let listed = site.json("applet list");
    assert!(each(&listed["applets"]).all(|it| it["state"] != "untrusted"), "seed {seed}");
    assert_eq!(each(&listed["applets"]).count(), site.audit("publish").len(), "seed {seed}");
}

#[test]
#[ignore = "needs root, for a mount namespace"]
fn on_a_full_disk_changes_are_refused_and_the_broker_starts_and_serves() {
    let mut site = Site::new();
    // The small disk is there only for this process, which keeps it while brokers come and go.
    let mount = "mount -t tmpfs -o size=24m,nr_inodes=200 small broker && echo mounted && exec sleep 1000";
    let holder = site.spawn("disk", &mut site.program("unshare", &["-m", "sh", "-c", mount]));
    site.await_log("disk", "mounted");
    let disk = format!("/proc/{}/root{}", holder.pid(), site.path("broker").display());
    let command = |site: &Site| {
        let mut command =
            site.program("nsenter", &["-t", &holder.pid().to_string(), "-m", "-w", crate::harness::RCODE]);
        command.args(site.broker_command().get_args());
        command
    };
    let start = |site: &mut Site| {
        site.broker = None;
        let starts = site.read("broker.log").matches("listening on").count();
        site.broker = Some(site.spawn("broker", &mut command(site)));
        wait_until("the broker listens", || site.read("broker.log").matches("listening on").count() > starts);
    };
    start(&mut site);
    site.write("broker/admin.token", std::fs::read(format!("{disk}/admin.token")).unwrap());
    site.write("broker/node.token", std::fs::read(format!("{disk}/node.token")).unwrap());
    site.publish("applets/restart.ariel").ok();
    let before = site.json("applet list");

    std::fs::write(format!("{disk}/most"), vec![0; 18 << 20]).unwrap();
    site.publish("applets/restart.ariel").fails(1, "the broker's disk is full");
    site.switch("storm").ok();
    assert!(std::fs::write(format!("{disk}/rest"), vec![0; 18 << 20]).is_err());
    site.publish("applets/failover.ariel").fails(1, "the broker's disk is full");
    site.switch("calm").fails(1, "the broker's disk is full");
    assert_eq!(site.json("applet list"), before);
    site.rcode("export full.backup").ok();
    site.await_status(None, "it shows", |status| status["problems"].to_string().contains("disk is full"));
    ["most", "rest"].into_iter().for_each(|file| std::fs::remove_file(format!("{disk}/{file}")).unwrap());
    assert_eq!(site.publish("applets/restart.ariel").ok(), "published restart@2\n");
    assert!(site.audit("refusal").iter().any(|entry| entry.contains("a switch is refused: the broker's disk is full")));

    // sled keeps this one in a file of its own.
    site.write("large.ariel", format!("{RESTART}{}", "# padding\n".repeat(30_000)));
    site.rcode("publish large.ariel --key release.key --name failover").ok();
    site.configure(1, &worker(1, 0));
    for (is_out_of_inodes, version) in [(false, 3), (true, 4)] {
        site.broker = None;
        site.nodes.clear();
        let _ = std::fs::remove_dir_all(site.path("node0"));
        site.write("broker/read.token", std::fs::read(format!("{disk}/read.token")).unwrap());
        std::fs::remove_file(format!("{disk}/read.token")).unwrap();
        std::fs::create_dir(format!("{disk}/filler")).unwrap();
        let filler = vec![0; if is_out_of_inodes { 0 } else { 1 << 20 }];
        assert!((0..).any(|n| std::fs::write(format!("{disk}/filler/{n}"), &filler).is_err()));
        start(&mut site);
        site.start_node(0);
        let problems = site.await_applet("failover", 1)["problems"].to_string();
        assert!(problems.contains("changes are refused: the broker's disk is full"), "{problems}");
        assert!(problems.contains("read.token is not taken up yet"), "{problems}");
        assert!(site.rcode("applet diff restart@1 restart@2").ok().contains("the same"));
        site.rcode("export full.backup").ok();
        site.switch("calm").fails(1, "the broker's disk is full");
        let second = format!(
            "-t {} -m -w {} broker --data broker --policies policies --trust release.pub --listen {}:0",
            holder.pid(),
            crate::harness::RCODE,
            site.ip()
        );
        Outcome::of(&mut site.program("nsenter", &Vec::from_iter(second.split(' '))))
            .fails(1, "another broker is using");

        std::fs::remove_dir_all(format!("{disk}/filler")).unwrap();
        site.await_status(None, "it mends by itself", |status| status["problems"] == serde_json::json!([]));
        site.rcode("status --token-file broker/read.token").fails(1, "was rotated or revoked");
        assert_eq!(site.publish("applets/restart.ariel").ok(), format!("published restart@{version}\n"));
    }
    start(&mut site);
    assert_eq!(each(&site.json("applet list")["applets"]).count(), 5);
}
