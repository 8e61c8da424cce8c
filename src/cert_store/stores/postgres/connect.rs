//! From a URL to a pool.

use std::net::IpAddr;
use std::time::Duration;

use deadpool_postgres::{Manager, Pool, Runtime};
use percent_encoding::percent_decode_str;
use rustls::{ClientConfig, RootCertStore};
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::BoxError;
use crate::pki::{Reader, tls_provider};

const POOL_SIZE: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(5);
/// After this long, data that the server has not taken fails its connection, and a quiet connection is probed.
const SILENCE: Duration = Duration::from_secs(30);

/// It reads the roots from the file system.
pub(super) fn pool(url: &str) -> Result<Pool, BoxError> {
    let (mut config, root_file) = parse(url)?;
    config.keepalives_idle(SILENCE).tcp_user_timeout(SILENCE);
    let mut roots = RootCertStore::empty();
    if let Some(path) = root_file.filter(|path| path != "system") {
        roots.add_parsable_certificates(
            Reader::new().public_only().read_path(path)?.certificates().map(|root| root.borrowed_der()),
        );
    } else if config.get_ssl_mode() != SslMode::Disable {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    let tls = ClientConfig::builder_with_provider(tls_provider()).with_safe_default_protocol_versions()?;
    let tls = MakeRustlsConnect::new(tls.with_root_certificates(roots).with_no_client_auth());
    let pool = Pool::builder(Manager::new(config, tls)).runtime(Runtime::Tokio1).max_size(POOL_SIZE);
    Ok(pool.wait_timeout(Some(TIMEOUT)).create_timeout(Some(TIMEOUT)).build()?)
}

/// tokio-postgres refuses libpq's `sslrootcert` and `verify-*` modes, so those are taken out first.
fn parse(url: &str) -> Result<(Config, Option<String>), BoxError> {
    let (base, parameters) = url.rsplit_once('?').filter(|(_, rest)| rest.contains('=')).unwrap_or((url, ""));
    let (mut root_file, mut rest) = (None, Vec::new());
    for parameter in parameters.split('&').filter(|parameter| !parameter.is_empty()) {
        match parameter.split_once('=') {
            Some(("sslrootcert", path)) => {
                root_file = Some(percent_decode_str(path).decode_utf8()?.into_owned())
            }
            Some(("sslmode", "verify-ca" | "verify-full")) => rest.push("sslmode=require"),
            _ => rest.push(parameter),
        }
    }
    let mut config: Config =
        if rest.is_empty() { base.parse() } else { format!("{base}?{}", rest.join("&")).parse() }?;
    // Anyone on the path could turn "prefer" into cleartext.
    if config.get_ssl_mode() == SslMode::Prefer {
        let is_local =
            config.get_hosts().iter().all(is_local) && config.get_hostaddrs().iter().all(IpAddr::is_loopback);
        config.ssl_mode(if is_local && root_file.is_none() { SslMode::Disable } else { SslMode::Require });
    }
    Ok((config, root_file))
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|address: IpAddr| address.is_loopback())
        }
        #[cfg(unix)]
        Host::Unix(_) => true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_machine_goes_without_tls_unasked() {
        for (url, mode) in [
            ("postgres://db.example/a", SslMode::Require),
            ("postgres://db.example/a?sslmode=prefer", SslMode::Require),
            ("postgres://localhost,db.example/a", SslMode::Require),
            ("postgres://localhost/a?hostaddr=192.0.2.1", SslMode::Require),
            ("postgres://localhost/a?sslmode=verify-full&connect_timeout=1", SslMode::Require),
            ("postgres://localhost/a?sslrootcert=ca.crt", SslMode::Require),
            ("postgres://db.example/a?sslmode=disable", SslMode::Disable),
            ("postgres://user:a?b@[::1]/a", SslMode::Disable),
        ] {
            assert_eq!(parse(url).unwrap().0.get_ssl_mode(), mode, "{url}");
        }
    }
}
