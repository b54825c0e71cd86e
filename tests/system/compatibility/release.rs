//! Builds the last release from the history, once for each target folder.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::OnceLock,
};

use crate::harness::{Build, Outcome};

const COMMIT: &str = include_str!("../../../.ci/last-release").trim_ascii();
/// The release gets this build's features, so that it needs the same dependencies.
const FEATURES: &str = if cfg!(feature = "etcd") { "etcd" } else { "default" };
/// What is kept of cargo's output.
const PRODUCTS: [&str; 4] = ["rcode", "examples/mail-sorter", "deps/librcode_c.a", "deps/librcode_c.so"];

/// The release in the folder that `RCODE_TEST_RELEASE` names, or else in `target/tmp`, where it is built if need be.
pub(super) fn build() -> &'static Build {
    static RELEASE: OnceLock<Result<Build, String>> = OnceLock::new();
    let release = RELEASE.get_or_init(|| {
        if let Some(folder) = std::env::var_os("RCODE_TEST_RELEASE") {
            return open(Path::new(&folder));
        }
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("release-{FEATURES}"));
        open(&folder).or_else(|_| make(COMMIT, &folder).and_then(|()| open(&folder)))
    });
    release.as_ref().unwrap_or_else(|error| panic!("{error}"))
}

fn open(folder: &Path) -> Result<Build, String> {
    match folder.canonicalize() {
        Ok(folder) if fs::read_to_string(folder.join("commit")).is_ok_and(|commit| commit == COMMIT) => {
            Ok(Build { source: folder.join("source"), output: folder.join("output") })
        }
        _ => Err(format!("{} holds no build of {COMMIT}; unset RCODE_TEST_RELEASE to have one made", folder.display())),
    }
}

fn make(commit: &str, folder: &Path) -> Result<(), String> {
    let _ = fs::remove_dir_all(folder);
    let (source, target, output) = (folder.join("source"), folder.join("target"), folder.join("output"));
    fs::create_dir_all(&source).unwrap();
    extract(commit, &source)?;
    copy_dependencies(&target.join("debug"))?;

    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--locked", "--bin", "rcode", "--example", "mail-sorter"]);
    if cfg!(feature = "etcd") {
        cargo.args(["--features", "etcd"]);
    }
    // In a folder that this build uses too, the release's crates would take the place of today's.
    cargo.env("CARGO_TARGET_DIR", &target).env("CARGO_BUILD_BUILD_DIR", &target);
    succeed(cargo.env("CARGO_INCREMENTAL", "0").current_dir(&source))?;

    for product in PRODUCTS {
        fs::create_dir_all(output.join(product).parent().unwrap()).unwrap();
        fs::rename(target.join("debug").join(product), output.join(product)).unwrap();
    }
    fs::remove_dir_all(target).unwrap();
    // Last, so that a build which was cut short is begun again.
    fs::write(folder.join("commit"), commit).unwrap();
    Ok(())
}

fn extract(commit: &str, into: &Path) -> Result<(), String> {
    let archive = into.with_extension("tar");
    let mut git = Command::new("git");
    git.args(["archive", commit, "--output"]).arg(&archive).current_dir(Build::current().source);
    succeed(&mut git).map_err(|error| {
        format!(
            "the last release, {commit}, is not in this checkout's history; clone the whole repository, or run \
             `git fetch --unshallow`\n{error}"
        )
    })?;
    succeed(Command::new("tar").arg("-xf").arg(&archive).current_dir(into))?;
    fs::remove_file(archive).unwrap();
    Ok(())
}

/// Spares cargo the dependencies that have not changed. Our own crates are left out: cargo knows them by name and file
/// times alone, and would take today's for the release's.
fn copy_dependencies(to: &Path) -> Result<(), String> {
    for part in [".fingerprint", "build", "deps"] {
        let Ok(entries) = Build::current().output.join(part).read_dir() else { continue };
        let is_wanted = |path: &PathBuf| {
            let is_test_program = part == "deps" && path.extension().is_none();
            !is_test_program && !path.file_name().unwrap().to_string_lossy().contains("rcode")
        };
        let wanted: Vec<_> = entries.map(|entry| entry.unwrap().path()).filter(is_wanted).collect();
        fs::create_dir_all(to.join(part)).unwrap();
        for paths in wanted.chunks(1000) {
            succeed(Command::new("cp").args(["-a", "--reflink=auto"]).args(paths).arg(to.join(part)))?;
        }
    }
    Ok(())
}

fn succeed(command: &mut Command) -> Result<(), String> {
    let Outcome { code, stderr, .. } = Outcome::of(command);
    if code == Some(0) { Ok(()) } else { Err(format!("{} failed: {stderr}", command.get_program().display())) }
}

#[test]
#[ignore = "needs git"]
fn a_release_that_the_history_lacks_is_an_error() {
    let folder = tempfile::tempdir().unwrap();
    let error = make(&"1".repeat(40), folder.path()).unwrap_err();
    assert!(error.contains("is not in this checkout's history"), "{error}");
    assert!(open(folder.path()).is_err());
}
