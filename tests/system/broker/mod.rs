//! The broker, and the commands that talk to it.

mod access;
mod adapting;
mod audit;
mod backup;
mod clocks;
mod damage;
mod durability;
#[cfg(feature = "etcd")]
mod etcd;
mod grpc;
mod keys;
mod policies;
mod publishing;
mod tls;
mod trials;

use serde_json::Value;

use crate::harness::{Outcome, Site, each};

impl Site {
    /// Runs `rcode` with arguments that hold no blanks.
    pub(crate) fn rcode(&self, line: &str) -> Outcome {
        self.run(&Vec::from_iter(line.split_whitespace()))
    }

    #[track_caller]
    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.rcode(&format!("{line} --json")).ok()).unwrap()
    }

    /// The audit log's entries of one kind, each as `who: what: why`.
    #[track_caller]
    fn audit(&self, kind: &str) -> Vec<String> {
        let line = |entry: &Value| ["who", "what", "why"].map(|field| entry[field].as_str().unwrap()).join(": ");
        each(&self.json(&format!("log --all --kind {kind}"))["entries"]).map(line).collect()
    }

    /// Gives profile storm these `keys`, and the policy those at its `top`.
    fn condition(&self, top: &str, keys: &str) {
        self.edit("policies/plant.toml", "name = \"storm\"", &format!("name = \"storm\"\n{keys}"));
        self.edit("policies/plant.toml", "default =", &format!("{top}\ndefault ="));
    }
}

fn with_broker() -> Site {
    let mut site = Site::new();
    site.start_broker();
    site
}
