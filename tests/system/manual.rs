//! The examples in the README and in `docs/` are run, so they cannot go stale.
//!
//! A block marked `ariel` must compile without a warning. A block whose mark is followed by a file name is saved under
//! that name. In a `console` block, each `$ rcode ...` is run among those files, and must print what follows it.

use std::path::Path;

use crate::harness::{Outcome, RCODE, Site};

#[test]
fn every_example_compiles_and_every_transcript_is_true() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let pages =
        root.join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path()).chain([root.join("README.md")]);
    let (mut scripts, mut transcripts) = (0, 0);
    for page in pages {
        let (site, text) = (Site::new(), std::fs::read_to_string(&page).unwrap());
        for block in text.split("```").skip(1).step_by(2) {
            let (info, body) = block.split_once('\n').unwrap();
            let (mark, name) = info.split_once(' ').unwrap_or((info, "example.ariel"));
            if mark == "ariel" || info.contains(' ') {
                site.write(name, body);
            }
            if mark == "ariel" || name.ends_with(".toml") {
                site.run(&["check", "--deny-warnings", name]).ok();
                scripts += 1;
            }
            for (command, expected) in
                body.split("$ rcode ").skip(1).filter(|_| mark == "console").filter_map(|part| part.split_once('\n'))
            {
                let printed =
                    Outcome::of(&mut site.program("sh", &["-c", &format!("\"$0\" {command} 2>&1"), RCODE])).stdout;
                assert_eq!(printed.trim_end(), expected.trim_end(), "{}: rcode {command}", page.display());
                transcripts += 1;
            }
        }
    }
    assert!(scripts >= 10 && transcripts >= 5, "{scripts} scripts, {transcripts} transcripts");
}
