//! TLS, and client certificates.

use std::time::{Duration, SystemTime};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

use crate::harness::{Outcome, Signal, Site, wait_until, worker};

impl Site {
    /// Writes `AUTHORITY.pem`, and for each of the `holders` a `.pem` that it signed and a `.pem.key`.
    pub(crate) fn certify(&self, authority: &str, holders: &[&str]) {
        self.certify_for(authority, holders, 1000);
    }

    /// The holders' certificates end in so many `days`.
    fn certify_for(&self, authority: &str, holders: &[&str], days: u64) {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, authority);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        self.write(&format!("{authority}.pem"), issuer.pem());
        for holder in holders {
            let (key, mut params) =
                (KeyPair::generate().unwrap(), CertificateParams::new([self.ip().to_string()]).unwrap());
            params.not_after =
                (SystemTime::now() + Duration::from_secs(days * 86_400) - Duration::from_secs(60)).into();
            self.write(&format!("{holder}.pem"), params.signed_by(&key, &issuer).unwrap().pem());
            self.write(&format!("{holder}.pem.key"), key.serialize_pem());
        }
    }
}

const SERVER: [&str; 4] = ["--tls-cert", "broker.pem", "--tls-key", "broker.pem.key"];

#[test]
fn nodes_and_commands_speak_tls_and_show_certificates_where_they_are_asked_for() {
    let mut site = Site::new();
    site.certify("ca", &["broker", "client"]);
    site.certify("other", &["stranger"]);
    site.configure(
        1,
        &format!("tls = {{ ca = 'ca.pem', cert = 'client.pem', key = 'client.pem.key' }}\n{}", worker(1, 0)),
    );
    site.edit("cluster.toml", "http:", "https:");
    site.start_broker_with(&[&SERVER[..], &["--client-ca", "ca.pem"]].concat());
    // One that never says a word holds up nobody.
    let _silent = std::net::TcpStream::connect(site.broker_address).unwrap();
    site.start_node(0);
    let run = |line: &str| site.rcode(&format!("{line} --broker https://{}", site.broker_address));
    run("publish applets/restart.ariel --key release.key --tls-ca ca.pem --tls-cert client.pem --tls-key client.pem.key").ok();
    site.await_status(Some(0), "the applet comes", |status| status["nodes"][0]["applet"] == "restart");
    for (options, message) in [
        ("--tls-ca ca.pem", "client certificate"),
        ("--tls-ca ca.pem --tls-cert stranger.pem --tls-key stranger.pem.key", "client certificate"),
        ("--tls-ca other.pem", "from an authority that is not trusted"),
        ("--tls-ca client.pem.key", "client.pem.key: it holds no certificate"),
        ("--tls-ca ca.pem --tls-cert client.pem --tls-key broker.pem.key", "it is not the key of client.pem"),
    ] {
        run(&format!("status {options}")).fails(1, message);
    }
    site.rcode("status").fails(1, "https://");
    site.broker = None;
    site.await_log("node0", "no broker");
    assert!(!site.read("node0.log").contains("close_notify"), "the TLS library's words are not for users");
}

#[test]
fn a_renewed_certificate_is_taken_up_on_sighup() {
    let mut site = super::with_broker();
    site.certify("old", &["broker"]);
    let status = |site: &Site, ca: &str| {
        site.rcode(&format!("status --broker https://{} --tls-ca {ca}.pem", site.broker_address))
    };
    status(&site, "old").fails(1, "it does not speak TLS");
    site.start_broker_with(&SERVER);
    site.certify("new", &["broker"]);
    status(&site, "old").ok();
    site.broker.as_ref().unwrap().signal(Signal::HUP);
    site.await_log("broker", "reloaded the keys and the certificates");
    status(&site, "new").ok();
    status(&site, "old").fails(1, "not trusted");
}

/// The days that the metrics at `address` give the certificate in `file`.
fn days_left(site: &Site, address: &str, token_file: &str, file: &str) -> f64 {
    let bearer = format!("authorization: Bearer {}", site.read(token_file).trim());
    let url = format!("https://{address}/metrics");
    let metrics =
        Outcome::of(&mut site.program("curl", &["-sS", "--noproxy", "*", "--cacert", "ca.pem", "-H", &bearer, &url]))
            .ok();
    let mut lines = metrics.lines().filter(|line| line.starts_with("rcode_certificate_expiry_timestamp_seconds{"));
    let expiry: f64 = lines.find(|line| line.contains(file)).unwrap().rsplit(' ').next().unwrap().parse().unwrap();
    ((expiry - SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64()) / 86_400.0).round()
}

/// A broker and a node, each with metrics, whose certificates all end in a week.
fn expiring() -> Site {
    let mut site = Site::new();
    site.certify_for("ca", &["broker", "client", "metrics"], 7);
    site.configure(1, "tls = { ca = 'ca.pem', cert = 'client.pem', key = 'client.pem.key' }");
    site.edit("cluster.toml", "http:", "https:");
    site.start_broker_with(&[&SERVER[..], &["--http", &site.addresses[6].to_string()]].concat());
    let metrics =
        ["--http", &site.addresses[5].to_string(), "--tls-cert", "metrics.pem", "--tls-key", "metrics.pem.key"];
    site.nodes.insert(0, site.spawn("node0", site.node_command(0).args(metrics)));
    site.await_log("node0", "connected to the broker");
    site
}

#[test]
fn a_certificate_that_ends_soon_is_warned_of_and_one_that_has_ended_is_refused() {
    let site = expiring();
    let status = || site.rcode(&format!("status --broker https://{} --tls-ca ca.pem", site.broker_address)).ok();
    let hang_up = || site.broker.iter().chain(site.nodes.values()).for_each(|daemon| daemon.signal(Signal::HUP));
    let warnings = ["broker", "client", "metrics"].map(|name| format!("{name}.pem: the certificate expires at"));
    wait_until("status warns of all", || warnings.iter().all(|warning| status().contains(warning)));

    site.certify_for("other", &["broker", "client", "metrics"], 0);
    hang_up();
    site.await_log("broker", "nothing has changed: broker.pem: the certificate expired at");
    site.await_log("node0", "the metrics keep their certificate: metrics.pem: the certificate expired at");
    site.await_status(Some(0), "the reload is refused", |status| status.to_string().contains("is not reloaded"));
    assert!(status().contains("the reload is refused"));
    site.rcode("check cluster.toml").fails(1, "client.pem: the certificate expired at");

    site.certify("ca", &["broker", "client", "metrics"]);
    hang_up();
    site.await_log("broker", "reloaded the keys and the certificates");
    site.await_status(Some(0), "the warnings go", |status| !status.to_string().contains("the certificate ex"));
    wait_until("the broker's go too", || !status().contains("the certificate ex"));
}

#[test]
#[ignore = "needs curl"]
fn metrics_say_when_each_certificate_ends() {
    let site = expiring();
    let [node, broker] = [5, 6].map(|index| site.addresses[index].to_string());
    assert_eq!(days_left(&site, &broker, "broker/admin.token", "broker.pem"), 7.0);
    assert_eq!(days_left(&site, &node, "node0/metrics.token", "client.pem"), 7.0);
    assert_eq!(days_left(&site, &node, "node0/metrics.token", "metrics.pem"), 7.0);
}
