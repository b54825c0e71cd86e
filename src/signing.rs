//! Signing applets, and checking what is about to be signed.

use std::path::{Path, PathBuf};

use anyhow::{anyhow, ensure};
use rcode_files::durable;
use rcode_proto::{Applet, SigningKey, check_name, v1::AppletContent};

use crate::{
    keys,
    script::{Input, Script, may_replace},
    words::counted,
};

/// A publisher's keys.
pub(crate) struct Signer(Vec<SigningKey>);

impl Signer {
    pub(crate) fn read(paths: &[PathBuf]) -> anyhow::Result<Self> {
        Ok(Self(paths.iter().map(|path| keys::read(path, SigningKey::from_pem)).collect::<Result<_, _>>()?))
    }

    pub(crate) fn countersign(&self, applet: Applet) -> anyhow::Result<Applet> {
        Ok(self.0.iter().try_fold(applet, |applet, key| applet.countersign(key))?)
    }

    pub(crate) fn sign(&self, content: &AppletContent, version: u32) -> anyhow::Result<Applet> {
        self.countersign(Applet::seal(&AppletContent { version, ..content.clone() }, None)?)
    }

    /// Checks that an applet from the broker was signed by one of these keys, or of the `trusted`. A broker that is broken
    /// into must not get content of its own signed.
    pub(crate) fn vet(&self, applet: &Applet, trusted: &[PathBuf]) -> anyhow::Result<()> {
        let mut trusted = keys::read_trusted(trusted)?;
        trusted.extend(self.0.iter().map(SigningKey::public));
        let advice = "so it is not signed again; if you know that key, name its .pub file with --trust";
        applet.verify(&trusted).map_err(|why| anyhow!("the broker's {}: {why}, {advice}", applet.reference()))
    }
}

/// What the script or applet at `path` holds, under `name` or else the file's stem.
pub(crate) fn content_of(path: &Path, name: Option<String>) -> anyhow::Result<AppletContent> {
    let script = Script::load(path, &[])?;
    let name = name.unwrap_or_else(|| path.file_stem().unwrap_or_default().to_string_lossy().into_owned());
    check_name(&name).map_err(|why| anyhow!("{why}; give the applet another with --name"))?;
    Ok(AppletContent { name, ..script.content() })
}

/// The applet at `path`, if it already has a version, and no other `name` or `version` is asked for.
pub(crate) fn versioned(path: &Path, name: Option<&str>, version: Option<u32>) -> anyhow::Result<Option<Applet>> {
    path.metadata().map_err(|error| rcode_files::FileError::io(path, "read", &error))?;
    // A pipe can be read only once.
    let Some(Input::Applet(applet)) = path.is_file().then(|| Input::read(path)).transpose()? else {
        return Ok(None);
    };
    let content = applet.content();
    let is_as_asked = name.is_none_or(|name| name == content.name) && version.is_none_or(|it| it == content.version);
    Ok((content.version > 0 && is_as_asked).then_some(applet))
}

/// Writes an applet for others to sign. Returns a line that says so.
pub(crate) fn write(path: &Path, applet: &Applet) -> anyhow::Result<String> {
    ensure!(may_replace(path), "{}: it is there, and is not an applet; choose another name", path.display());
    durable::replace(path, applet.file(), durable::PUBLIC)?;
    let (signatures, digest) = (counted(applet.signers().len(), "signature"), hex::encode(&applet.digest()[..8]));
    Ok(format!("{} holds {} (digest {digest}), with {signatures}", path.display(), applet.reference()))
}
