//! Programs that were built with the release's SDK, or generated from its `.proto` files, against this build.

use std::{fs, os::unix::fs::symlink};

use super::{Version::New, old_site, release};
use crate::{
    harness::Signal,
    library::{SLOW_BEAT, await_full_throughput, strike},
    sdk,
};

#[test]
#[ignore = "builds the last release"]
fn the_c_example_keeps_its_total() {
    sdk::counter_keeps_its_total(release::build());
}

#[test]
#[ignore = "builds the last release"]
fn every_function_of_the_c_library_works() {
    sdk::every_function_works(release::build());
}

#[test]
#[ignore = "builds the last release"]
fn the_mail_sorter_returns_to_full_throughput() {
    let (mut site, release) = (old_site(), release::build());
    let source = |path: &str| fs::read_to_string(release.source.join(path)).unwrap();
    symlink(release.output.join("examples/mail-sorter"), site.path("mail-sorter")).unwrap();
    site.write("policies/examples.toml", source("policies/examples.toml"));
    site.write("mail-sorter.ariel", source("applets/mail-sorter.ariel") + SLOW_BEAT);
    site.write("cluster.toml", source("examples/mail-sorter/cluster.toml"));
    for (port, address) in (7600..).zip([&site.broker_address].into_iter().chain(&site.addresses[..3])) {
        site.edit("cluster.toml", &format!("127.0.0.1:{port}"), &address.to_string());
    }
    New.on(&mut site).start_broker();
    site.publish("mail-sorter.ariel").ok();
    site.start_cluster(3, "mail-sorter");
    await_full_throughput(&site, [11, 12, 13]);
    for (task, fault) in [(12, Signal::KILL), (13, Signal::STOP), (1, Signal::KILL)] {
        strike(&site, task, fault);
        await_full_throughput(&site, [11, 12, 13]);
    }
}

#[test]
#[ignore = "builds the last release, and needs a Python with grpcio-tools, as RCODE_TEST_PYTHON"]
fn the_python_client_feeds_readings_and_switches_a_profile() {
    sdk::python_client_works(release::build());
}
