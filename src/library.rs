//! The broker's library, as the commands that read it and add to it see it.

use std::path::Path;

use anyhow::{Context, ensure};
use rcode_proto::{Applet, check_name, v1};
use tonic::Code;

use crate::{
    admin::{Admin, BrokerArgs, Refused},
    script::{Input, Script},
};

/// How often the next version is tried for, while other publishers keep taking it first.
const ATTEMPTS: usize = 100;
/// A broker that is broken into must not get the last version signed, above which no node could ever go.
const HIGHEST: u32 = 4_000_000_000;

/// Reads `restart` or `restart@3`.
pub(crate) fn parse_entry(text: &str) -> anyhow::Result<(&str, Option<u32>)> {
    let (name, version) = text.split_once('@').map_or((text, None), |(name, version)| (name, Some(version)));
    Ok((name, version.map(str::parse).transpose().ok().context("a version is a number, as in restart@3")?))
}

/// An applet file or a script; if there is no such file, `NAME` or `NAME@VERSION` in the library, with its record there.
pub(crate) async fn find(text: &str, broker: &BrokerArgs) -> anyhow::Result<(Applet, Option<v1::AppletInfo>)> {
    let path = Path::new(text);
    let looks_like_a_file = path.extension().is_some_and(|extension| extension == "applet" || extension == "ariel");
    if path.is_file() || looks_like_a_file || check_name(text.split('@').next().unwrap_or_default()).is_err() {
        return match Input::read(path)? {
            Input::Applet(applet) => Ok((applet, None)),
            Input::Text(_) => Ok((Applet::seal(&Script::load(path, &[])?.content(), None)?, None)),
        };
    }
    let (name, version) = parse_entry(text)?;
    let mut broker = broker.connect().await.with_context(|| format!("there is no file {text}"))?;
    broker.applet(name, version).await
}

impl Admin {
    /// One version, or the current one.
    pub(crate) async fn applet(
        &mut self,
        name: &str,
        version: Option<u32>,
    ) -> anyhow::Result<(Applet, Option<v1::AppletInfo>)> {
        let request = v1::GetAppletRequest { name: name.to_owned(), version, ..Default::default() };
        let found = self.call(async |client| client.get_applet(request).await).await?;
        let applet = Applet::open(found.file)?;
        let content = applet.content();
        let is_asked = content.name == name && version.is_none_or(|version| version == content.version);
        ensure!(is_asked, "the broker sent {} in its place, so do not trust it", applet.reference());
        Ok((applet, found.info))
    }

    /// The versions of `name`, or with an empty one of all.
    pub(crate) async fn applets(&mut self, name: &str) -> Result<Vec<v1::AppletInfo>, Refused> {
        self.list(async |client, page_token| {
            let request = v1::ListAppletsRequest { name: name.to_owned(), page_token, ..Default::default() };
            client.list_applets(request).await.map(|page| page.into_inner()).map(|it| (it.applets, it.next_page_token))
        })
        .await
    }

    pub(crate) async fn trials(&mut self, name: &str) -> Result<Vec<v1::Trial>, Refused> {
        self.list(async |client, page_token| {
            let request = v1::ListTrialsRequest { name: name.to_owned(), page_token, ..Default::default() };
            client.list_trials(request).await.map(|page| page.into_inner()).map(|it| (it.trials, it.next_page_token))
        })
        .await
    }

    /// Returns a line that says what came of it.
    pub(crate) async fn publish(&mut self, applet: &Applet, why: &str) -> anyhow::Result<String> {
        let request = v1::PublishRequest { file: applet.file().clone(), why: why.to_owned() };
        Ok(match self.call(async |client| client.publish(request).await).await?.was_there {
            true => format!("{} was published before, so nothing changes", applet.reference()),
            false => format!("published {}", applet.reference()),
        })
    }

    /// Has `attempt` use the next version of `name`, and the one after if another publisher takes that first.
    pub(crate) async fn with_next_version<T>(
        &mut self,
        name: &str,
        mut attempt: impl AsyncFnMut(&mut Self, u32) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let mut attempts = 1..ATTEMPTS;
        loop {
            let request = v1::NextVersionRequest { name: name.to_owned() };
            let version = self.call(async |client| client.next_version(request).await).await?.version;
            ensure!(
                version <= HIGHEST,
                "the broker says that the next version is {version}; if that is right, pass --version"
            );
            let is_taken = |error: &anyhow::Error| {
                error.downcast_ref::<Refused>().is_some_and(|it| it.code == Code::AlreadyExists)
            };
            match attempt(self, version).await {
                Err(error) if is_taken(&error) && attempts.next().is_some() => {}
                outcome => return outcome,
            }
        }
    }
}
