//! What other programs build on: the SDK, through its C interface, which wraps the Rust one, and the `.proto` files.

use crate::harness::{Build, Outcome, Signal, Site, puppet, signal, spare, task, task_in, worker};

fn await_program(program: &str) -> String {
    format!("until [ -e compiled ]; do sleep 0.02; done; exec ./{program}")
}

#[test]
fn the_c_example_keeps_its_total_through_a_hang_and_the_loss_of_its_node() {
    counter_keeps_its_total(&Build::current());
}

pub(crate) fn counter_keeps_its_total(build: &Build) {
    let mut site =
        Site::running(2, &(task(1, 0, &await_program("counter"), "start_grace = \"30s\"") + &puppet(9, 1, "")));
    build.compile(&site, "sdk/examples/counter.c", "a", "counter");
    site.deploy(
        "STABLE MEMORY 1 CONFIRMATIONS 2 END; WATCHDOG 10 WATCHES T1 HEARTBEATS EVERY 2 S END
         IF [ ERRT(T1) == 22 ] THEN SEND 22 T9; REMOVE ANY T1 ELIF [ FAULTY T1 ] THEN RESTART T1 FI",
    );
    site.write("compiled", "");
    let add = |site: &Site, number: &str| (site.as_task(9, &format!("send 1 {number}")).ok(), site.next_message(9)).1;
    assert_eq!([add(&site, "40"), add(&site, "x"), add(&site, "2")], ["data 1 40", "signal null 22", "data 1 42"]);
    assert_eq!(task_in(&site.status(Some(0)), 1)["phase"], 1);
    signal(site.runs(1)[0], Signal::STOP);
    site.await_run(1, 2);
    site.await_log("node1", "on error 258 of T1");
    site.start_node(0);
    site.await_run(1, 3);
    assert_eq!(add(&site, "-2"), "data 1 40");
}

#[test]
fn every_function_of_the_header_does_what_it_says() {
    every_function_works(&Build::current());
}

pub(crate) fn every_function_works(build: &Build) {
    let servers = (1..=3).map(|id| task(id, id % 2, &await_program("sdk serve"), "start_grace = \"30s\""));
    let site = Site::running(2, &(servers.collect::<String>() + &puppet(9, 0, "")));
    build.compile(&site, "tests/system/sdk.c", "so", "sdk");
    site.deploy(
        "REPLICATED T20 IS T1, T2, T3; VOTING ALGORITHM IS CONSENSUS; END
         WATCHDOG 11 HEARTBEATS EVERY 600 S END; LOGICAL 6 IS T11 END; LOGICAL 5 IS T1, T9 END
         STABLE MEMORY 1 CONFIRMATIONS 2 END; BARRIER 1 IS T1, T9 TIMEOUT 10 MS END
         IF [ PHASE(T9) == 4 AND ERRN(T9) == 1000 ] THEN SEND 1000 T9; REMOVE PHASE T9 FI",
    );
    // The first request comes while the servers are still shell scripts.
    let mut early = site.spawn("call", &mut site.command(&["call", "--node", "node0", "20", "abc"]));
    site.write("compiled", "");
    assert_eq!((early.wait(), site.read("call.log").as_str()), (Some(0), "cba\n"));
    site.begin(9, "./sdk check").outcome().ok();
    site.await_log("node0", "[task 2] this is no answer");
    Outcome::of(&mut site.program("./sdk", &["check"])).fails(1, "this works only inside a task");
}

#[test]
#[ignore = "needs a Python with grpcio-tools, as RCODE_TEST_PYTHON"]
fn the_python_client_feeds_readings_and_switches_a_profile() {
    python_client_works(&Build::current());
}

pub(crate) fn python_client_works(build: &Build) {
    let site = Site::running(1, &(worker(1, 0) + &spare(2, 0)));
    site.edit("policies/plant.toml", "name = \"storm\"", "name = \"storm\"\nwhen = 'emi > 0.7'");
    let (python, root) = (std::env::var("RCODE_TEST_PYTHON").unwrap_or("python3".into()), build.source.display());
    let protos = std::fs::read_dir(format!("{root}/proto/proto/rcode/v1")).unwrap().map(|file| file.unwrap().path());
    let generate =
        ["-m", "grpc_tools.protoc", &format!("-I{root}/proto/proto"), "--python_out=.", "--grpc_python_out=."];
    Outcome::of(site.program(&python, &generate).args(protos)).ok();
    let client = |arguments: &[&str]| {
        let mut command = site.program(&python, &[&format!("{root}/examples/python/client.py")]);
        Outcome::of(command.args(arguments).env("PYTHONPATH", ".").env("no_grpc_proxy", site.ip().to_string()))
    };
    assert_eq!(client(&["feed", "plant", "emi", "0.1", "0.9"]).ok(), "emi = 0.1: calm\nemi = 0.9: storm\n");
    site.await_applet("failover", 1);
    assert_eq!(client(&["switch", "plant", "calm"]).ok(), "node 0 of app runs restart@1\n");
    client(&["switch", "plant", "typhoon"]).fails(1, "NOT_FOUND: environment `plant` has no profile `typhoon`");
}
