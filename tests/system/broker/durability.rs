//! What is acknowledged is kept, whatever happens to the broker or its disk.

use std::{collections::BTreeMap, time::Duration};

use rcode_proto::{Applet, v1};

use crate::{
    applets::{self, RESTART},
    harness::{Outcome, Signal, Site, each, signal, wait_until},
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
fn on_a_full_disk_a_publish_is_refused_and_nothing_is_damaged() {
    let mut site = Site::new();
    // The small disk is there only for this process, which keeps it while brokers come and go.
    let mount = "mount -t tmpfs -o size=24m small broker && echo mounted && exec sleep 1000";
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

    // sled writes as it opens.
    site.broker = None;
    assert!(std::fs::write(format!("{disk}/all"), vec![0; 24 << 20]).is_err());
    Outcome::of(&mut command(&site)).fails(1, "the broker's disk is full");
    std::fs::remove_file(format!("{disk}/all")).unwrap();
    start(&mut site);
    assert!(site.rcode("applet diff restart@1 restart@2").ok().contains("the same"));
    assert_eq!(site.status(None)["environments"][0]["profile"], "storm");
}
