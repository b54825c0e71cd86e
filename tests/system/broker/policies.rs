//! Policies, as editors and deployment tools save them.

use std::{fs, io::Write, os::unix::fs::symlink};

use crate::harness::{Site, wait_until};

/// Valid as a whole, and also without its last profile.
fn policy(default: &str) -> String {
    let profile = |name: &str| format!("[[profile]]\nname = \"{name}\"\napplets = {{ app = [\"restart\"] }}\n");
    format!(
        "environment = \"plant\"\ndefault = \"{default}\"\n{}{}when = \"emi > 0.7\"\nleave_after = \"30s\"\n",
        profile(default),
        profile("last")
    )
}

fn await_profile(site: &Site, name: &str) -> serde_json::Value {
    site.await_status(None, &format!("profile {name}"), |status| status["environments"][0]["profile"] == name)
}

fn loads(site: &Site) -> usize {
    site.read("broker.log").matches("loaded plant.toml").count()
}

/// Returns after a scan that began after this call.
fn await_scan(site: &Site, number: u32) {
    site.write(&format!("policies/marker{number}.toml"), policy("x").replace("plant", &format!("z{number}")));
    site.await_log("broker", &format!("loaded marker{number}.toml"));
}

#[test]
fn each_whole_version_loads_once_however_it_is_saved() {
    let mut site = Site::new();
    site.start_broker();
    let path = site.path("policies/plant.toml");

    site.write("policies/.plant.toml.swp", policy("renamed"));
    fs::rename(site.path("policies/.plant.toml.swp"), &path).unwrap();
    await_profile(&site, "renamed");

    let whole = policy("halves");
    let (first, second) = whole.split_at(whole.rfind("[[profile]]").unwrap());
    let mut file = fs::File::create(&path).unwrap();
    file.write_all(first.as_bytes()).unwrap();
    await_scan(&site, 1);
    await_profile(&site, "renamed");
    file.write_all(second.as_bytes()).unwrap();
    drop(file);
    assert_eq!(await_profile(&site, "halves")["environments"][0]["profiles"][1], "last");

    // As Kubernetes updates a ConfigMap.
    for version in ["first", "second"] {
        site.write(&format!("policies/..{version}/plant.toml"), policy(version));
        symlink(format!("..{version}"), site.path("policies/..data_tmp")).unwrap();
        fs::rename(site.path("policies/..data_tmp"), site.path("policies/..data")).unwrap();
        if version == "first" {
            symlink("..data/plant.toml", site.path("policies/link")).unwrap();
            fs::rename(site.path("policies/link"), &path).unwrap();
        }
        await_profile(&site, version);
    }

    site.write("policies/plant.toml", policy("second"));
    await_scan(&site, 2);
    assert_eq!(loads(&site), 5);
}

#[test]
fn a_broken_policy_leaves_the_last_good_one_also_across_a_restart() {
    let mut site = Site::new();
    site.start_broker();
    site.edit("policies/plant.toml", "default =", "defualt =");
    for _ in 0..2 {
        let status = site.await_status(None, "the problem shows", |status| status["problems"][0].is_string());
        let expected = "policies/plant.toml:3:1: unknown key `defualt`; did you mean `default`? (its last good version stays in force)";
        assert!(status["problems"][0] == expected && status["environments"][0]["profile"] == "calm", "{status}");
        site.start_broker();
    }
    site.write("policies/plant.toml", policy("mended"));
    await_profile(&site, "mended");
    site.run(&["reading", "set", "plant", "emi", "0"]).ok();
    assert!(site.status(None)["problems"][0].is_null());
}

#[test]
fn a_pin_outlives_its_profile_being_absent_and_ends_with_auto() {
    let mut site = Site::new();
    site.start_broker();
    let original = site.read("policies/plant.toml");
    assert_eq!(site.switch("storm").ok(), "plant is pinned to profile storm\nno node of it is connected\n");
    site.write("policies/plant.toml", policy("other"));
    assert!(
        await_profile(&site, "other")["problems"][0]
            .to_string()
            .contains("pinned to profile `storm`, which its policy no longer has")
    );
    site.write("policies/plant.toml", original);
    await_profile(&site, "storm");
    assert_eq!(site.run(&["profile", "auto", "plant"]).ok(), "plant is unpinned, and on profile calm\n");
    site.start_broker();
    assert_eq!(await_profile(&site, "calm")["environments"][0]["pinned"], false);
}

#[test]
fn a_switch_sees_the_policy_that_was_saved_just_before_it_whatever_the_case_of_its_name() {
    let mut site = Site::new();
    site.start_broker();
    fs::remove_file(site.path("policies/plant.toml")).unwrap();
    site.write("policies/PLANT.TOML", policy("new"));
    site.switch("last").ok();
}

#[test]
fn a_folder_that_is_replaced_whole_is_followed() {
    let mut site = Site::new();
    site.start_broker();
    fs::rename(site.path("policies"), site.path("old")).unwrap();
    site.await_status(None, "it is missed", |status| {
        status["problems"][0].is_string() && status["environments"][0]["profile"] == "calm"
    });
    site.write("new/plant.toml", policy("new"));
    fs::rename(site.path("new"), site.path("policies")).unwrap();
    await_profile(&site, "new");
    fs::remove_file(site.path("policies/plant.toml")).unwrap();
    wait_until("the environment is gone", || site.status(None)["environments"] == serde_json::json!([]));
}
