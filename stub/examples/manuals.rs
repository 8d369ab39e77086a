//! Writes the man pages and the shell completions under the `share` directory that it is given.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use clap_complete::Shell;

fn main() -> anyhow::Result<()> {
    let share = PathBuf::from(std::env::args_os().nth(1).context("usage: manuals DIRECTORY")?);
    let create = |directory: &str, name: &str| {
        fs::create_dir_all(share.join(directory))?;
        File::create(share.join(directory).join(name))
    };
    create("man/man1", "ferrule.1")?.write_all(man_page()?.as_bytes())?;
    for command in ferrule::command().get_subcommands() {
        let (word, version) = (command.get_name(), env!("CARGO_PKG_VERSION"));
        let command = command.clone().bin_name(format!("ferrule {word}"));
        let page = clap_mangen::Man::new(command.display_name(format!("ferrule-{word}")));
        let mut file = create("man/man1", &format!("ferrule-{word}.1"))?;
        page.source(format!("ferrule {version}")).render(&mut file)?;
    }
    for (shell, directory, name) in [
        (Shell::Bash, "bash-completion/completions", "ferrule"),
        (Shell::Zsh, "zsh/vendor-completions", "_ferrule"),
        (Shell::Fish, "fish/vendor_completions.d", "ferrule.fish"),
    ] {
        let mut file = create(directory, name)?;
        clap_complete::generate(shell, &mut ferrule::command(), "ferrule", &mut file);
    }
    Ok(())
}

fn man_page() -> anyhow::Result<String> {
    let mut page = Vec::new();
    clap_mangen::Man::new(ferrule::command()).render(&mut page)?;
    Ok(String::from_utf8(page)?.replace(".SH EXTRA\nExamples:\n", ".SH EXAMPLES\n"))
}
