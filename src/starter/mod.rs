//! The files that `rcode init` writes.

use std::{net::SocketAddr, path::Path};

use rcode_files::{
    FileError,
    durable::{self, PRIVATE, PUBLIC},
    secret,
};

const FILES: [(&str, &str); 4] = [
    ("applets/restart.ariel", include_str!("../../applets/restart.ariel")),
    ("applets/failover.ariel", include_str!("../../applets/failover.ariel")),
    ("policies/plant.toml", include_str!("../../policies/plant.toml")),
    (".gitignore", "*.key\n*.token\n/cluster.secret\n/broker/\n/node*/\n"),
];

/// Writes all but the cluster file into `folder`: keys, secret, tokens, applets and a policy.
pub(crate) fn write_common(folder: &Path) -> anyhow::Result<()> {
    for name in ["applets", "policies"] {
        let path = folder.join(name);
        std::fs::create_dir_all(&path).map_err(|error| FileError::io(&path, "make a folder of", &error))?;
    }
    durable::create_folder(&folder.join("broker"))?;
    crate::keys::generate(&folder.join("release"))?;
    // With the tokens made now, broker and node may be started in any order.
    for name in ["cluster.secret", "broker/admin.token", "broker/node.token", "broker/read.token"] {
        durable::create(&folder.join(name), secret::generate()?.as_bytes(), PRIVATE)?;
    }
    Ok(FILES.iter().try_for_each(|(name, text)| durable::create(&folder.join(name), text.as_bytes(), PUBLIC))?)
}

pub(crate) fn write(folder: &Path, broker: SocketAddr, node: SocketAddr) -> anyhow::Result<()> {
    write_common(folder)?;
    let cluster =
        include_str!("cluster.toml").replace("{broker}", &broker.to_string()).replace("{node}", &node.to_string());
    Ok(durable::create(&folder.join("cluster.toml"), cluster.as_bytes(), PUBLIC)?)
}
