use rcode_proto::v1;
use serde_json::json;

use crate::{
    admin::BrokerArgs,
    terminal::{headed, remark, say, say_json},
    words::{counted, date, filled},
};

/// Nodes that a line names; `--json` has them all.
const NAMED: usize = 3;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  rcode log\n  rcode log --kind switch --environment plant --all --json")]
pub(crate) struct Args {
    /// How many of the newest entries to show
    #[arg(short = 'n', long, value_name = "N", default_value = "100")]
    limit: usize,
    /// Show all that are kept
    #[arg(long, conflicts_with = "limit")]
    all: bool,
    /// Only those of this environment
    #[arg(long, value_name = "ENV")]
    environment: Option<String>,
    /// Only those of this kind
    #[arg(long, value_parser = ["publish", "switch", "trial", "policy", "token", "trust", "backup", "assignment", "refusal"])]
    kind: Option<String>,
    /// Print it as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    broker: BrokerArgs,
}

impl Args {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let (limit, mut count, mut expired) = (if self.all { usize::MAX } else { self.limit }, 0, 0);
        let (environment, kind) = (self.environment.unwrap_or_default(), self.kind.unwrap_or_default());
        let request = v1::ListAuditRequest { environment, kind, ..Default::default() };
        let mut broker = self.broker.connect().await?;
        let mut entries = broker
            .list(async |client, page_token| {
                let page =
                    client.list_audit(v1::ListAuditRequest { page_token, ..request.clone() }).await?.into_inner();
                (count, expired) = (count + page.entries.len(), page.expired);
                Ok((page.entries, if count > limit { String::new() } else { page.next_page_token }))
            })
            .await?;
        entries.truncate(limit);
        entries.reverse();
        if self.json {
            return say_json(&json!({"entries": Vec::from_iter(entries.iter().map(entry_json)), "expired": expired}));
        }
        if count > limit {
            remark("there are earlier entries; --all shows them");
        } else if expired > 0 {
            remark(&format!("{expired} earlier entries are no longer kept"));
        }
        if entries.is_empty() {
            return say("the log has no such entry; `rcode status` shows the environments");
        }
        say(&headed(["WHEN", "KIND", "WHO", "WHAT, AND WHY"], entries.iter().map(row)))
    }
}

fn entry_json(entry: &v1::AuditEntry) -> serde_json::Value {
    json!({
        "sequence": entry.sequence, "when": date(entry.unix_ms), "unix_ms": entry.unix_ms, "kind": entry.kind, "who": entry.who,
        "environment": filled(&entry.environment), "what": entry.what, "why": entry.why, "nodes": entry.nodes, "times": entry.times,
    })
}

fn row(entry: &v1::AuditEntry) -> [String; 4] {
    let mut what = entry.what.clone();
    if !entry.nodes.is_empty() {
        let (named, rest) = entry.nodes.split_at(entry.nodes.len().min(NAMED));
        what += &format!(" {} {}", if entry.kind == "refusal" { "by" } else { "to" }, named.join(", "));
        what += &if rest.is_empty() { String::new() } else { format!(" and {}", counted(rest.len(), "other")) };
        what += &format!(" in {}", entry.environment);
    }
    if entry.times > 1 {
        what += &format!(" {} times", entry.times);
    }
    [date(entry.unix_ms).unwrap_or_default(), entry.kind.clone(), entry.who.clone(), format!("{what}: {}", entry.why)]
}
