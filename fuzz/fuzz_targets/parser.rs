//! Any text compiles or is refused with a reason, and what compiles decodes again.
//!
//! The input is a script. After a form feed comes the text of every header, and after another an events file.
//!
//!     cargo fuzz run -s none parser -- -dict=fuzz/ariel.dict -max_total_time=600
#![no_main]

mod shown;

use std::{path::Path, sync::Arc};

use rcode_ariel::{Program, Scenario, Setting, compile, simulate};
use shown::show;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    let mut parts = text.split('\x0c');
    let (script, header, events) = (parts.next().unwrap_or_default(), parts.next(), parts.next().unwrap_or_default());
    let mut includes = |_: &Path| header.map(str::to_owned).ok_or_else(|| "no such file".to_owned());

    let compiled = compile("fuzz.ariel".as_ref(), script, &mut includes);
    show(&compiled.diagnostics);
    assert_eq!(compiled.program.is_some(), compiled.diagnostics.errors() == 0);
    let Some(program) = compiled.program.map(Arc::new) else { return };
    let encoded = program.encode();
    assert_eq!(Program::decode(&encoded).expect("what compiles decodes").encode(), encoded);

    let (scenario, diagnostics) = Scenario::parse("fuzz.events".as_ref(), events, &mut includes, &program);
    show(&diagnostics);
    if let Some(scenario) = scenario.filter(|_| program.bound().steps < 10_000) {
        simulate(&program, &Setting::default(), &scenario, Some(script), |_| Ok::<_, ()>(())).expect("nothing fails");
    }
});
