//! TLS, and client certificates.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

use crate::harness::{Signal, Site, worker};

impl Site {
    /// Writes `AUTHORITY.pem`, and for each of the `holders` a `.pem` that it signed and a `.pem.key`.
    pub(crate) fn certify(&self, authority: &str, holders: &[&str]) {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, authority);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        self.write(&format!("{authority}.pem"), issuer.pem());
        for holder in holders {
            let (key, params) =
                (KeyPair::generate().unwrap(), CertificateParams::new([self.ip().to_string()]).unwrap());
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
