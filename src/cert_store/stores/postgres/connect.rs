//! Makes a pool of connections from a URL or `key=value` text.
//!
//! tokio-postgres knows only some of libpq's settings. The others are taken out and honoured,
//! dropped or refused here, and what is left goes to its parser.

use std::net::IpAddr;
use std::time::Duration;

use deadpool_postgres::{Manager, Pool, Runtime};
use tokio_postgres::Config;
use tokio_postgres::config::{ChannelBinding, Host, SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::passfile;
use super::settings::{Environment, Settings, default_host};
use super::tls::Tls;
use crate::BoxError;

/// The most connections that a store and its clones open.
const POOL_SIZE: usize = 16;
/// How long to wait for a free connection, and how long to wait for a new one.
const TIMEOUT: Duration = Duration::from_secs(5);

/// Defaults that give a dead connection up after 30 s: either the server has taken no data for that
/// long, or it has answered none of three keepalive probes.
const LIVENESS: [(&str, &str); 4] = [
    ("keepalives_idle", "15"),
    ("keepalives_interval", "5"),
    ("keepalives_retries", "3"),
    ("tcp_user_timeout", "30000"),
];

/// Settings that are accepted and ignored. They could change nothing, since only bytes and numbers
/// are exchanged, and neither GSSAPI nor compression is offered.
const HARMLESS: [&str; 5] = [
    "client_encoding",
    "gssdelegation",
    "gsslib",
    "krbsrvname",
    "sslcompression",
];

/// Settings that cannot be honoured, and that are refused because ignoring them would change what
/// the connection is or checks.
const UNSUPPORTED: [&str; 5] = [
    "sslcrl",
    "sslcrldir",
    "requirepeer",
    "require_auth",
    "replication",
];

/// Makes the pool, which connects only when it is used. This reads the environment, and blocks on
/// the file system.
pub(super) fn pool(url: &str) -> Result<Pool, BoxError> {
    let environment = |name: &str| std::env::var(name).ok().filter(|value| !value.is_empty());
    let (config, tls) = configure(url, &environment)?;
    let tls_config = match config.get_ssl_mode() {
        SslMode::Disable => tls.unused_config()?,
        _ => tls.config()?,
    };

    let manager = Manager::new(config, MakeRustlsConnect::new(tls_config));
    let pool = Pool::builder(manager)
        .runtime(Runtime::Tokio1)
        .max_size(POOL_SIZE)
        .wait_timeout(Some(TIMEOUT))
        .create_timeout(Some(TIMEOUT))
        .build()?;
    Ok(pool)
}

/// Reads the settings, and divides them into those for tokio-postgres and those for TLS.
fn configure(url: &str, environment: Environment<'_>) -> Result<(Config, Tls), BoxError> {
    let mut settings = Settings::read(url, environment)?;
    let tls = Tls::take_from(&mut settings)?;
    let requested_mode = take_ssl_mode(&mut settings)?;
    let password = settings.take_password();
    let passfile = settings
        .take_path("passfile")
        .or(settings.in_home(".pgpass"));
    refuse_unsupported(&mut settings)?;
    translate(&mut settings);

    // The parser of tokio-postgres knows the remaining settings, and names any that it does not.
    let mut config: Config = settings.to_pairs().parse()?;
    if let Some(password) = password {
        config.password(&*password);
    } else if let Some(path) = passfile
        && let Some(password) = passfile::find(&path, &config)?
    {
        config.password(&*password);
    }

    config.ssl_mode(effective_ssl_mode(requested_mode, &config, &tls));
    Ok((config, tls))
}

/// Decides whether TLS is used. The result is never `Prefer`, because anyone on the path could turn
/// that into cleartext.
fn effective_ssl_mode(requested: SslMode, config: &Config, tls: &Tls) -> SslMode {
    let hosts = config.get_hosts();
    let addresses = config.get_hostaddrs();

    let uses_tcp = !addresses.is_empty() || hosts.iter().any(|host| matches!(host, Host::Tcp(_)));
    if !uses_tcp {
        return SslMode::Disable;
    }
    if requested != SslMode::Prefer {
        return requested;
    }

    let is_local = hosts.iter().all(is_local) && addresses.iter().all(IpAddr::is_loopback);
    let is_asked_for = tls.is_asked_for || config.get_channel_binding() == ChannelBinding::Require;
    if is_local && !is_asked_for {
        SslMode::Disable
    } else {
        SslMode::Require
    }
}

/// Takes libpq's `sslmode`. The modes that demand TLS are all alike here, since the server is
/// always verified.
fn take_ssl_mode(settings: &mut Settings<'_>) -> Result<SslMode, BoxError> {
    // `Settings` has already turned these older spellings into `sslmode`.
    settings.take("requiressl");
    settings.take("ssl");

    match settings.take("sslmode").as_deref() {
        None | Some("allow" | "prefer") => Ok(SslMode::Prefer),
        Some("disable") => Ok(SslMode::Disable),
        Some("require" | "verify-ca" | "verify-full") => Ok(SslMode::Require),
        Some(other) => {
            Err(format!("sslmode={other} is unknown; use verify-full or disable").into())
        }
    }
}

/// Refuses by name the settings of libpq that cannot be honoured.
fn refuse_unsupported(settings: &mut Settings<'_>) -> Result<(), BoxError> {
    for key in UNSUPPORTED {
        if settings.get(key).is_some() {
            return Err(format!(
                "the setting {key} is not supported; remove it, or its PG variable"
            )
            .into());
        }
    }
    match settings.take("gssencmode").as_deref() {
        None | Some("disable" | "prefer") => Ok(()),
        Some(mode) => {
            Err(format!("gssencmode={mode} is not supported; use sslmode=verify-full").into())
        }
    }
}

/// Turns libpq's names and defaults into those of tokio-postgres.
fn translate(settings: &mut Settings<'_>) {
    for key in HARMLESS {
        settings.take(key);
    }
    for (from, to) in [
        ("keepalives_count", "keepalives_retries"),
        ("fallback_application_name", "application_name"),
    ] {
        if let Some(value) = settings.take(from) {
            settings.set_default(to, &value);
        }
    }
    for (key, value) in LIVENESS {
        settings.set_default(key, value);
    }

    let host = settings
        .get("hostaddr")
        .unwrap_or(default_host())
        .to_owned();
    settings.set_default("host", &host);
}

/// Whether `host` is this machine, as far as that shows without a DNS lookup.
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
            let error = tls.config().unwrap_err().to_string();
            assert!(error.contains("root.crl is not supported"), "{error}");
            tls.unused_config().unwrap();
        }
    }

    #[test]
    fn each_spelling_gives_the_same() {
        let expected = config(
            r"host=a,::1 port = '1,' user=u@v password='p/ \'' dbname=d",
            &[],
        )
        .unwrap();
        assert_eq!(expected.get_ports(), [1, 5432]);
        assert_eq!(expected.get_password(), Some(&b"p/ '"[..]));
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
            assert!(error.contains(expected), "{url}: {error}");
            assert!(!error.contains("secret"), "{url}: {error}");
        }
    }
}
