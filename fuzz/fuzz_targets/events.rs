//! Any events file plays or is refused with a reason, and tracing changes no action.
//!
//!     cargo fuzz run -s none events -- -dict=fuzz/events.dict -max_total_time=600
#![no_main]

mod shown;

use std::{
    path::Path,
    sync::{Arc, LazyLock},
};

use rcode_ariel::{Line, Program, Scenario, Setting, compile, simulate};
use shown::show;

/// It reads all that an events file can set, and pauses with a selection in hand.
const SCRIPT: &str = "
TASK [1,2] IS NODE 0; TASK 3 IS NODE 1
N-VERSION TASK 20 VERSION 1 IS TASK 2; VERSION 2 IS SPARE TASK 3 END
DA = RESTART
IF [ TRANSIENT G20 ] THEN RESTART @1; LET a = a TIMES 3 PLUS 1 DIV b
ELIF [ FAULTY T* AND ERRT(T*) > 1 ] THEN STOP @1; PAUSE 1; SEND FAULTY T3; REBOOT N@1; START @1; CLEAR ~1
FI
IF [ FAULTY N* ] THEN STOP @1 ELIF [ REINTEGRATED N* OR REBOOTED N1 ] THEN ENABLE T* FI
IF [ DEADLOCKED T1 T2 OR PHASE(T1) < 0 OR FIRED T1 ] THEN ISOLATE T1 FI
IF [ ERRN(T*) > 2 OR VAL(a) > 9 OR STOPPED T1 OR NOT STARTED T2 ] THEN LOG a; REMOVE ANY T* FI
IF [ ISOLATED T1 AND RESTARTED T2 AND RUNNING T3 ] THEN WARN T3 FI
";

static PROGRAM: LazyLock<Arc<Program>> = LazyLock::new(|| {
    compile("fuzz.ariel".as_ref(), SCRIPT, &mut |_: &Path| Err(String::new())).program.expect("it compiles").into()
});

/// Ranges make worlds of any size, and this much of each is enough.
const LINES: usize = 2000;

fn transcript(scenario: &Scenario, source: Option<&str>) -> Vec<Line> {
    let mut lines = Vec::new();
    let _ = simulate(&PROGRAM, &Setting::default(), scenario, source, |line| {
        lines.extend(Some(line).filter(|line| !matches!(line, Line::Trace(_))));
        if lines.len() < LINES { Ok(()) } else { Err(()) }
    });
    lines
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut includes = |_: &Path| Ok("#define A 1".to_owned());
    let text = String::from_utf8_lossy(bytes);
    let (scenario, diagnostics) = Scenario::parse("fuzz.events".as_ref(), &text, &mut includes, &PROGRAM);
    show(&diagnostics);
    assert_eq!(scenario.is_some(), diagnostics.errors() == 0);
    if let Some(scenario) = scenario {
        assert_eq!(transcript(&scenario, None), transcript(&scenario, Some(SCRIPT)));
    }
});
