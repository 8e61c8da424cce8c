//! libpq's password file.

use std::path::Path;

use tokio_postgres::Config;
use tokio_postgres::config::Host;
use zeroize::Zeroizing;

use crate::BoxError;
use crate::pki::read_text;

const DEFAULT_PORT: u16 = 5432;

/// The password that the file at `path` has for the hosts of `config`.
///
/// tokio-postgres sends its one password to whichever host answers. So it is an error if the hosts
/// differ in their passwords, since one of them could be sent another's.
pub(super) fn find(path: &Path, config: &Config) -> Result<Option<Zeroizing<String>>, BoxError> {
    #[cfg(unix)]
    if is_open_to_others(path) {
        tracing::warn!(
            "{} is ignored, since others can read it; run `chmod 600` on it",
            path.display()
        );
        return Ok(None);
    }
    let text = read_text(path)?;

    // As in libpq, the user defaults to the system's, and the database to the user's name.
    let user = match config.get_user() {
        Some(user) => user.to_owned(),
        None => whoami::username().unwrap_or_default(),
    };
    let database = config.get_dbname().unwrap_or(&user);

    let mut passwords = config.get_hosts().iter().enumerate().map(|(index, host)| {
        let host = name_in_file(host);
        let port = port_of_host(config, index).to_string();
        let mut lines = text.lines().filter(|line| !line.starts_with('#'));
        lines.find_map(|line| password_in(line, [&host, &port, database, &user]))
    });
    let first = passwords.next().flatten();
    if passwords.any(|other| other != first) {
        return Err(format!(
            "{}: the hosts must all have the same password",
            path.display()
        )
        .into());
    }
    Ok(first)
}

/// Whether anyone but its owner has any permission on the file. libpq ignores such a file too.
#[cfg(unix)]
fn is_open_to_others(path: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;

    const GROUP_AND_OTHERS: u32 = 0o077;
    path.metadata()
        .is_ok_and(|file| file.mode() & GROUP_AND_OTHERS != 0)
}

/// The name under which the file lists `host`. The default socket is listed as `localhost`.
fn name_in_file(host: &Host) -> String {
    match host {
        Host::Tcp(name) => name.clone(),
        #[cfg(unix)]
        Host::Unix(dir) if dir == super::settings::default_host() => "localhost".into(),
        #[cfg(unix)]
        Host::Unix(dir) => dir.display().to_string(),
    }
}

/// The port of the host at `index`. A single port applies to every host.
fn port_of_host(config: &Config, index: usize) -> u16 {
    let ports = config.get_ports();
    let port = ports.get(index).or(ports.first());
    port.copied().unwrap_or(DEFAULT_PORT)
}

/// The password in `line`, if its first four fields match `wanted`. A line is
/// `host:port:database:user:password`, and a field of `*` matches anything.
fn password_in(line: &str, wanted: [&str; 4]) -> Option<Zeroizing<String>> {
    let mut chars = line.chars();
    for wanted in wanted {
        let is_any = chars.as_str().starts_with("*:");
        let field = take_field(&mut chars);
        if !is_any && *field != wanted {
            return None;
        }
    }
    let password = take_field(&mut chars);
    if password.is_empty() {
        None
    } else {
        Some(password)
    }
}

/// Reads a field and the colon after it. A backslash escapes the next character.
fn take_field(chars: &mut std::str::Chars<'_>) -> Zeroizing<String> {
    // With room for the whole line, the string never grows and leaves no copy of a password behind.
    let mut field = Zeroizing::new(String::with_capacity(chars.as_str().len()));
    while let Some(c) = chars.next() {
        match c {
            ':' => break,
            '\\' => field.push(chars.next().unwrap_or('\\')),
            _ => field.push(c),
        }
    }
    field
}
