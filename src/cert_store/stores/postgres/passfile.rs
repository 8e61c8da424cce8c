//! libpq's password file.

use std::path::Path;

use tokio_postgres::Config;
use tokio_postgres::config::Host;
use zeroize::Zeroizing;

use crate::BoxError;
use crate::pki::read_text;

/// The password for the servers of `config`.
pub(super) fn find(path: &Path, config: &Config) -> Result<Option<Zeroizing<String>>, BoxError> {
    #[cfg(unix)]
    if path
        .metadata()
        .is_ok_and(|file| std::os::unix::fs::MetadataExt::mode(&file) & 0o077 != 0)
    {
        tracing::warn!(
            "{} is ignored, since others can read it; run `chmod 600` on it",
            path.display()
        );
        return Ok(None);
    }
    let text = read_text(path)?;
    let user = config
        .get_user()
        .map(str::to_owned)
        .or(whoami::username().ok())
        .unwrap_or_default();
    let mut found = config.get_hosts().iter().enumerate().map(|(index, host)| {
        let host = match host {
            Host::Tcp(name) => name.clone(),
            #[cfg(unix)]
            Host::Unix(dir) if dir == super::settings::default_host() => "localhost".into(),
            #[cfg(unix)]
            Host::Unix(dir) => dir.display().to_string(),
        };
        let port = config
            .get_ports()
            .get(index)
            .or(config.get_ports().first())
            .unwrap_or(&5432)
            .to_string();
        let wanted = [&*host, &port, config.get_dbname().unwrap_or(&user), &user];
        text.lines()
            .filter(|line| !line.starts_with('#'))
            .find_map(|line| password_in(line, wanted))
    });
    let first = found.next().flatten();
    // One password goes to whichever server answers, and none may get another's.
    match found.all(|other| other == first) {
        true => Ok(first),
        false => Err(format!(
            "{}: the hosts must all have the same password",
            path.display()
        )
        .into()),
    }
}

/// `host:port:database:user:password`, where `*` matches anything and a backslash escapes.
fn password_in(line: &str, wanted: [&str; 4]) -> Option<Zeroizing<String>> {
    let mut chars = line.chars();
    for wanted in wanted {
        let is_any = chars.as_str().starts_with("*:");
        if *field(&mut chars) != wanted && !is_any {
            return None;
        }
    }
    Some(field(&mut chars)).filter(|password| !password.is_empty())
}

fn field(chars: &mut std::str::Chars<'_>) -> Zeroizing<String> {
    let mut field = Zeroizing::new(String::with_capacity(chars.as_str().len()));
    while let Some(c) = chars.next().filter(|c| *c != ':') {
        field.push(if c == '\\' {
            chars.next().unwrap_or(c)
        } else {
            c
        });
    }
    field
}
