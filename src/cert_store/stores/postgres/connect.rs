//! From a URL to a pool.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use deadpool_postgres::{Manager, Pool, Runtime};
use tokio_postgres::Config;
use tokio_postgres::config::{ChannelBinding, Host, SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::passfile;
use super::settings::{Environment, Settings, default_host};
use super::tls::Tls;
use crate::BoxError;

const POOL_SIZE: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(5);

/// A connection ends after 30 s in which the server has taken no data, or has answered none of
/// three probes.
const LIVENESS: [(&str, &str); 4] = [
    ("keepalives_idle", "15"),
    ("keepalives_interval", "5"),
    ("keepalives_retries", "3"),
    ("tcp_user_timeout", "30000"),
];

/// These change nothing here: only bytes and numbers are exchanged, and neither GSSAPI nor
/// compression is offered.
const HARMLESS: [&str; 5] = [
    "client_encoding",
    "gssdelegation",
    "gsslib",
    "krbsrvname",
    "sslcompression",
];

/// It reads the environment and the file system.
pub(super) fn pool(url: &str) -> Result<Pool, BoxError> {
    let (config, tls) = configure(url, &|name| {
        std::env::var(name).ok().filter(|value| !value.is_empty())
    })?;
    let tls = MakeRustlsConnect::new(tls.config(config.get_ssl_mode() != SslMode::Disable)?);
    let pool = Pool::builder(Manager::new(config, tls))
        .runtime(Runtime::Tokio1)
        .max_size(POOL_SIZE);
    Ok(pool
        .wait_timeout(Some(TIMEOUT))
        .create_timeout(Some(TIMEOUT))
        .build()?)
}

fn configure(url: &str, environment: Environment<'_>) -> Result<(Config, Tls), BoxError> {
    let mut settings = Settings::read(url, environment)?;
    let (tls, mode) = (
        Tls::take_from(&mut settings)?,
        take_ssl_mode(&mut settings)?,
    );
    let password = settings.take_password();
    let passfile = settings
        .take("passfile")
        .map(PathBuf::from)
        .or(settings.in_home(".pgpass"));
    translate(&mut settings)?;
    // Its parser knows the rest, and names what it does not.
    let mut config: Config = settings.to_pairs().parse()?;
    match (password, passfile) {
        (Some(password), _) => drop(config.password(&*password)),
        (None, Some(path)) => {
            if let Some(password) = passfile::find(&path, &config)? {
                config.password(&*password);
            }
        }
        (None, None) => {}
    }

    let (hosts, addresses) = (config.get_hosts(), config.get_hostaddrs());
    let is_local = hosts.iter().all(is_local) && addresses.iter().all(IpAddr::is_loopback);
    let is_socket = addresses.is_empty() && !hosts.iter().any(|host| matches!(host, Host::Tcp(_)));
    let is_asked_for = tls.is_asked_for || config.get_channel_binding() == ChannelBinding::Require;
    config.ssl_mode(match mode {
        _ if is_socket => SslMode::Disable,
        SslMode::Prefer if is_local && !is_asked_for => SslMode::Disable,
        // Anyone on the path could turn "prefer" into cleartext.
        SslMode::Prefer => SslMode::Require,
        mode => mode,
    });
    Ok((config, tls))
}

fn take_ssl_mode(settings: &mut Settings<'_>) -> Result<SslMode, BoxError> {
    // `Settings` has read them into `sslmode`.
    ["requiressl", "ssl"]
        .into_iter()
        .for_each(|key| drop(settings.take(key)));
    match settings.take("sslmode").as_deref() {
        None | Some("allow" | "prefer") => Ok(SslMode::Prefer),
        Some("disable") => Ok(SslMode::Disable),
        Some("require" | "verify-ca" | "verify-full") => Ok(SslMode::Require),
        Some(other) => {
            Err(format!("sslmode={other} is unknown; use verify-full or disable").into())
        }
    }
}

/// From libpq's names and defaults to those of tokio-postgres.
fn translate(settings: &mut Settings<'_>) -> Result<(), BoxError> {
    for key in [
        "sslcrl",
        "sslcrldir",
        "requirepeer",
        "require_auth",
        "replication",
    ] {
        if settings.get(key).is_some() {
            return Err(format!(
                "the setting {key} is not supported; remove it, or its PG variable"
            )
            .into());
        }
    }
    if let Some(mode) = settings
        .take("gssencmode")
        .filter(|mode| mode != "disable" && mode != "prefer")
    {
        return Err(format!("gssencmode={mode} is not supported; use sslmode=verify-full").into());
    }
    HARMLESS
        .into_iter()
        .for_each(|key| drop(settings.take(key)));
    for (from, to) in [
        ("keepalives_count", "keepalives_retries"),
        ("fallback_application_name", "application_name"),
    ] {
        settings
            .take(from)
            .inspect(|value| settings.set_default(to, value));
    }
    LIVENESS
        .into_iter()
        .for_each(|(key, value)| settings.set_default(key, value));
    let host = settings
        .get("hostaddr")
        .unwrap_or(default_host())
        .to_owned();
    settings.set_default("host", &host);
    Ok(())
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => {
            name == "localhost"
                || name
                    .parse()
                    .is_ok_and(|address: IpAddr| address.is_loopback())
        }
        #[cfg(unix)]
        Host::Unix(_) => true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Causes;

    fn config(url: &str, variables: &[(&str, &str)]) -> Result<Config, String> {
        let find = |name: &str| Some(variables.iter().find(|(found, _)| *found == name)?.1.into());
        configure(url, &find)
            .map(|(config, _)| config)
            .map_err(|error| Causes(&*error).to_string())
    }

    #[test]
    fn only_this_machine_goes_without_tls_unasked() {
        for (url, mode) in [
            ("postgres://db.example/a", SslMode::Require),
            ("postgres://db.example/a?sslmode=prefer", SslMode::Require),
            ("postgres://db.example/a?sslmode=allow", SslMode::Require),
            ("postgres://localhost,db.example/a", SslMode::Require),
            ("postgres://localhost/a?host=db.example", SslMode::Require),
            (
                "postgres://localhost/a?hostaddr=192.0.2.1",
                SslMode::Require,
            ),
            (
                "postgres://localhost/a?sslmode=verify-full&connect_timeout=1",
                SslMode::Require,
            ),
            (
                "postgres://localhost/a?sslrootcert=ca.crt",
                SslMode::Require,
            ),
            ("postgres://localhost/a?sslcert=own.crt", SslMode::Require),
            ("postgres://localhost/a?ssl=true", SslMode::Require),
            ("postgres://db.example/a?sslmode=disable", SslMode::Disable),
            ("postgres://user:a?b@[::1]/a", SslMode::Disable),
            ("postgres:///a", SslMode::Disable),
        ] {
            assert_eq!(config(url, &[]).unwrap().get_ssl_mode(), mode, "{url}");
        }
    }

    #[test]
    fn the_url_overrules_the_environment_in_each_spelling() {
        for (url, variable, mode) in [
            (
                "postgres://h/a?ssl=true",
                ("PGSSLMODE", "disable"),
                SslMode::Require,
            ),
            (
                "postgres://h/a?requiressl=1",
                ("PGSSLMODE", "disable"),
                SslMode::Require,
            ),
            (
                "postgres://h/a?sslmode=disable",
                ("PGREQUIRESSL", "1"),
                SslMode::Disable,
            ),
            (
                "postgres://localhost/a",
                ("PGREQUIRESSL", "1"),
                SslMode::Require,
            ),
        ] {
            assert_eq!(
                config(url, &[variable]).unwrap().get_ssl_mode(),
                mode,
                "{url}"
            );
        }
    }

    #[test]
    fn a_crl_that_psql_would_enforce_is_refused_by_name() {
        let home = tempfile::tempdir().unwrap();
        std::fs::create_dir(home.path().join(".postgresql")).unwrap();
        for name in ["root.crt", "root.crl"] {
            std::fs::write(home.path().join(".postgresql").join(name), "").unwrap();
        }
        let find = |name: &str| (name == "HOME").then(|| home.path().display().to_string());
        for url in ["postgres://h/a", "postgres://h/a?sslrootcert=ca.crt"] {
            let (_, tls) = configure(url, &find).unwrap();
            assert!(
                tls.config(true)
                    .unwrap_err()
                    .to_string()
                    .contains("root.crl is not supported")
            );
            assert!(tls.config(false).is_ok());
        }
    }

    #[test]
    fn each_spelling_gives_the_same() {
        let expected = config(
            r"host=a,::1 port = '1,' user=u@v password='p/ \'' dbname=d",
            &[],
        )
        .unwrap();
        assert_eq!(
            (expected.get_ports(), expected.get_password()),
            (&[1, 5432][..], Some(&b"p/ '"[..]))
        );
        let variables = [
            ("PGHOST", "a,::1"),
            ("PGPORT", "1,"),
            ("PGUSER", "u@v"),
            ("PGPASSWORD", "p/ '"),
            ("PGDATABASE", "d"),
        ];
        for (url, variables) in [
            (
                "postgresql://u%40v:p/%20'@a:1,[::1]/d",
                &[("PGHOST", "other"), ("PGPORT", "2")][..],
            ),
            (
                "postgres://a,[::1]/d?user=u@v&client_encoding=LATIN1&gssencmode=disable",
                &variables,
            ),
            ("postgres://", &variables),
        ] {
            assert_eq!(config(url, variables).unwrap(), expected, "{url}");
        }
    }

    #[test]
    fn what_is_refused_is_named_and_no_password_is_shown() {
        for (url, variable, expected) in [
            (
                "postgres://u:secret@h?sslcrl=a",
                ("", ""),
                "sslcrl is not supported",
            ),
            (
                "postgres://u:secret@h",
                ("PGGSSENCMODE", "require"),
                "gssencmode=require",
            ),
            (
                "postgres://u:secret@h",
                ("PGREQUIREAUTH", "gss"),
                "require_auth",
            ),
            ("postgres://u:secret@h?sslmode=no", ("", ""), "sslmode=no"),
            (
                "postgres://u:secret@h?colour=red",
                ("", ""),
                "unknown option `colour`",
            ),
            ("postgres://u:secret/h", ("", ""), "`port`"),
            (
                "postgres://h?ssl_max_protocol_version=TLSv1.1",
                ("", ""),
                "leaves neither",
            ),
            ("password='secret", ("", ""), "does not end"),
            (
                "postgre://u:secret@h?a=b",
                ("", ""),
                "expected a postgres:// URL",
            ),
            (
                "service=none",
                ("PGSYSCONFDIR", "/no/such"),
                "the service \"none\"",
            ),
        ] {
            let error = config(url, &[variable]).unwrap_err();
            assert!(
                error.contains(expected) && !error.contains("secret"),
                "{url}: {error}"
            );
        }
    }
}
