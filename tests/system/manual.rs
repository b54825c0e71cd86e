//! The examples in the README and in `docs/` are run, so they cannot go stale.
//!
//! A block marked `ariel` must compile without a warning, and `verify` must find nothing in it, unless its page shows
//! what that finds. A block whose mark is followed by a file name is saved under that name. In a `console` block, each
//! `$ rcode ...` is run among those files, and must print what follows it.

use std::path::{Path, PathBuf};

use crate::harness::{Outcome, RCODE, Site};

fn pages() -> impl Iterator<Item = PathBuf> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let files = root.join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    files.filter(|path| path.extension().is_some_and(|extension| extension == "md")).chain([root.join("README.md")])
}

/// The page without its blocks of code.
fn prose(page: &Path) -> String {
    std::fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| -> String {
        let kept = heading
            .trim_start_matches(['#', ' '])
            .chars()
            .filter(|c| c.is_alphanumeric() || matches!(c, ' ' | '-' | '_'));
        kept.collect::<String>().to_lowercase().replace(' ', "-")
    };
    let mut links = 0;
    for page in pages() {
        let text = prose(&page);
        let targets = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for target in targets.filter(|target| !target.contains("://")) {
            let (file, wanted) = target.split_once('#').unwrap_or((target, ""));
            let file = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let is_wanted = |line: &str| line.starts_with('#') && anchor(line) == wanted;
            let leads = file.exists() && (wanted.is_empty() || prose(&file).lines().any(is_wanted));
            assert!(leads, "{}: {target}", page.display());
            links += 1;
        }
    }
    assert!(links >= 100, "{links} links");
}

#[test]
fn every_key_that_an_error_offers_is_in_its_table() {
    let site = Site::new();
    let (cluster, policy) = ("token_file = \"t\"", "default = \"calm\"");
    for (page, start, table) in [
        ("cluster", cluster, ""),
        ("cluster", cluster, "[tls]"),
        ("cluster", cluster, "[[node]]"),
        ("cluster", cluster, "[[task]]"),
        ("cluster", cluster, "[[task]]\n[task.probe]"),
        ("cluster", cluster, "[[hook]]"),
        ("cluster", cluster, "[[metric]]"),
        ("policies", policy, ""),
        ("policies", policy, "[[profile]]"),
    ] {
        site.write("keys.toml", format!("{start}\n{table}\nzzzzzzzzzzzz = 1\n"));
        let said = site.run(&["check", "keys.toml"]).stderr;
        let offered = said.split_once("use one of ").unwrap_or_else(|| panic!("{table}: {said}")).1;
        let text = prose(&Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("docs/{page}.md")));
        let keys = text.split("| Key |").nth(1).and_then(|rest| rest.split("\n\n").next()).unwrap();
        let prefix = table.rsplit('[').next().unwrap().trim_end_matches(']');
        for key in offered.split('`').skip(1).step_by(2) {
            let key = if prefix.is_empty() { key.to_owned() } else { format!("{prefix}.{key}") };
            assert!(keys.contains(&format!("`{key}`")) || keys.contains(&format!("`{key}.")), "{page}.md lacks {key}");
        }
    }
}

#[test]
fn every_example_compiles_and_verifies_and_every_transcript_is_true() {
    let (mut scripts, mut verified, mut transcripts) = (0, 0, 0);
    for page in pages() {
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
            if mark == "ariel" && !text.contains(&format!("$ rcode verify {name}")) {
                // Declarations alone are a part of a script, and leave recovery to the rest.
                let is_whole = body.lines().any(|line| line.starts_with("IF ") || line.starts_with("DA "));
                site.write("verified.ariel", if is_whole { body.to_owned() } else { format!("{body}DA = RESTART") });
                let outcome = site.run(&["verify", "verified.ariel", "--faults", "4"]);
                assert_eq!(outcome.code, Some(0), "{}:\n{body}\n{}{}", page.display(), outcome.stdout, outcome.stderr);
                verified += 1;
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
    assert!(scripts > verified && verified >= 20 && transcripts >= 5, "{scripts}, {verified}, {transcripts}");
}
