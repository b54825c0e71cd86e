//! A node beside the simplest ways to do the same. `docs/performance.md` has the method.
//!
//! `cargo bench --bench peers` runs all parts, and `cargo bench --bench peers -- restart idle` those two. This program
//! is also some of its own tasks.

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../../tests/system/harness/mod.rs"]
mod harness;
#[path = "../report/mod.rs"]
mod report;

mod idle;
mod restart;
mod scale;
mod sorter;
mod supervisors;
mod timeouts;

fn main() -> anyhow::Result<()> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        ["as", "spare"] => return restart::be_a_spare(),
        ["as", ref role @ ..] => return sorter::play(role),
        _ => {}
    }
    let parts: [(&str, fn()); 5] = [
        ("restart", restart::run),
        ("idle", idle::run),
        ("scale", scale::run),
        ("timeouts", timeouts::run),
        ("sorter", sorter::run),
    ];
    parts.into_iter().filter(|(name, _)| report::is_chosen(name)).for_each(|(_, run)| run());
    Ok(())
}
