use std::path::{Path, PathBuf};

use anyhow::ensure;
use rcode_files::durable;
use rcode_proto::v1;
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::{
    admin::{Admin, BrokerArgs, Refused, Why},
    terminal::{headed, remark, say, say_json},
    values::milliseconds,
    words::{date, span},
};

#[derive(clap::Subcommand)]
#[command(after_help = "Examples:\n  rcode token list\n  rcode token rotate node --grace 1d -o node.token")]
pub(crate) enum Command {
    /// List the tokens that are valid
    #[command(after_help = "Example:\n  rcode token list")]
    List {
        /// Print it as JSON
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        broker: BrokerArgs,
    },
    /// Make a token for a person or a program; the audit log knows it by its name
    #[command(after_help = "Example:\n  rcode token create roof-sensor --role sensor -o roof.token")]
    Create {
        /// What it may do: all; look; set readings; or be a node
        #[arg(long, value_parser = ["admin", "read", "sensor", "node"])]
        role: String,
        #[command(flatten)]
        issue: Issue,
    },
    /// Give a token a new secret. The broker's own file of admin, node or read gets it too
    #[command(after_help = "Example:\n  rcode token rotate node --grace 1d -o node.token")]
    Rotate {
        /// How long the old secret goes on working
        #[arg(long, value_name = "TIME", default_value = "0s", value_parser = milliseconds)]
        grace: u64,
        #[command(flatten)]
        issue: Issue,
    },
    /// End a token, and the streams that were opened with it
    #[command(after_help = "Example:\n  rcode token revoke roof-sensor")]
    Revoke {
        /// The token
        name: String,
        #[command(flatten)]
        why: Why,
        #[command(flatten)]
        broker: BrokerArgs,
    },
}

#[derive(clap::Args)]
pub(crate) struct Issue {
    /// The token
    name: String,
    /// Write the secret to this file, with mode 0600 [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    why: Why,
    #[command(flatten)]
    broker: BrokerArgs,
}

impl Command {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::List { json, broker } => list(&broker, json).await,
            Self::Create { role, issue } => issue.run(v1::IssueTokenRequest { role, ..Default::default() }).await,
            Self::Rotate { grace, issue } => {
                issue.run(v1::IssueTokenRequest { rotate: true, grace_ms: grace, ..Default::default() }).await
            }
            Self::Revoke { name, why, broker } => {
                let request = v1::RevokeTokenRequest { name: name.clone(), why: why.why };
                broker.connect().await?.call(async |client| client.revoke_token(request).await).await?;
                say(&format!("token {name} is revoked"))
            }
        }
    }
}

impl Issue {
    async fn run(self, request: v1::IssueTokenRequest) -> anyhow::Result<()> {
        let mut broker = self.broker.connect().await?;
        if let Some(path) = &self.output {
            check_output(path, &self.name, &tokens(&mut broker).await?)?;
        }
        let outcome = match (request.rotate, request.grace_ms) {
            (false, _) => format!("token {} is made, with the role {}", self.name, request.role),
            (true, 0) => format!("token {} is rotated, and its old secret has ended", self.name),
            (true, grace) => format!("token {} is rotated, and its old secret ends in {}", self.name, span(grace)),
        };
        let request = v1::IssueTokenRequest { name: self.name, why: self.why.why, ..request };
        let secret = broker.call(async |client| client.issue_token(request).await).await?.secret;
        match self
            .output
            .map(|path| durable::replace(&path, format!("{secret}\n").as_bytes(), durable::PRIVATE).map(|()| path))
        {
            Some(Ok(path)) => say(&format!("{outcome}; the new secret is in {}", path.display())),
            unwritten => {
                remark(&outcome);
                say(&secret)?;
                Ok(unwritten.transpose().map(drop)?)
            }
        }
    }
}

/// A secret is given only once, so a file that cannot take it must show first. Only the token's own file is replaced.
fn check_output(path: &Path, name: &str, tokens: &[v1::Token]) -> anyhow::Result<()> {
    if !path.exists() {
        durable::replace(path, b"", durable::PRIVATE)?;
        return Ok(std::fs::remove_file(path)?);
    }
    let hash = rcode_files::secret::read_token(path).map(|secret| hex::encode(Sha256::digest(secret)));
    let is_own = hash.is_ok_and(|hash| tokens.iter().any(|it| it.name == name && hash.starts_with(&it.fingerprint)));
    ensure!(
        is_own,
        "{}: it is there, and does not hold token {name}; choose another name, or delete it",
        path.display()
    );
    Ok(())
}

async fn tokens(broker: &mut Admin) -> Result<Vec<v1::Token>, Refused> {
    broker
        .list(async |client, page_token| {
            let page = client.list_tokens(v1::ListTokensRequest { page_token, page_size: 0 }).await?.into_inner();
            Ok((page.tokens, page.next_page_token))
        })
        .await
}

async fn list(broker: &BrokerArgs, as_json: bool) -> anyhow::Result<()> {
    let mut tokens = tokens(&mut broker.connect().await?).await?;
    tokens.sort_by_key(|token| (token.name.clone(), token.issued_unix_ms));
    let rows = tokens.into_iter().map(|it| (date(it.issued_unix_ms), it.ends_unix_ms.and_then(date), it));
    if as_json {
        let rows = rows.map(|(issued, ends, it)| {
            json!({"name": it.name, "role": it.role, "fingerprint": it.fingerprint, "issued": issued, "ends": ends})
        });
        return say_json(&json!({"tokens": Vec::from_iter(rows)}));
    }
    let rows = rows.map(|(issued, ends, it)| {
        [it.name, it.role, it.fingerprint, issued.unwrap_or_default(), ends.unwrap_or("-".into())]
    });
    say(&headed(["TOKEN", "ROLE", "FINGERPRINT", "ISSUED", "ENDS"], rows))
}
